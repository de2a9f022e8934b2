import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchhybrid as th
from tests.support import FLEXIBLE, quick, small
from torchhybrid.solvers import monitor
from torchhybrid.solvers.admm import step as admm
from torchhybrid.sweeps.report.events import EventFile

CURVES = ["residual", "change", "rate", "power", "interference", "converged"]


@pytest.mark.parametrize("method", FLEXIBLE)
def test_tensorboard_holds_the_history_without_being_closed(method, tmp_path):
    logger = TensorBoardLogger(tmp_path)
    design = quick(small(), th.Hardware(2), method, logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    groups = ["precoder", "combiner", *["joint"] * (method == "joint")]
    assert set(design.history) == {f"{group}/{curve}" for group in groups for curve in CURVES}
    for name, history in design.history.items():
        worst = history.amin(1) if name.endswith(("rate", "converged")) else history.amax(1)
        for suffix, expected in [("mean", history.mean(1)), ("worst", worst)]:
            points = events.Scalars(f"{name}/{suffix}")
            assert [point.step for point in points] == list(range(len(history)))
            assert [point.value for point in points] == pytest.approx(expected.tolist(), rel=1e-5)
    torch.testing.assert_close(design.history[f"{groups[-1]}/rate"][-1], design.rate, rtol=1e-3, atol=0)
    assert torch.equal(design.rate, quick(small(), th.Hardware(2), method).rate)


def test_points_arrive_in_blocks_while_the_solve_runs(tmp_path):
    steps_done, flushed_at = [], []

    class Counting(th.solvers.AdmmPrecoder):
        def step(self, data, state, index):
            steps_done.append(index)
            return super().step(data, state, index)

    class Watching(CSVLogger):
        def save(self):
            flushed_at.append(len(steps_done))
            super().save()

    precoder = Counting(iterations=3 * monitor.BLOCK, residual_tolerance=0.0)
    solver = th.solvers.Transceiver(precoder, th.solvers.DigitalCombiner())
    th.solve(small(), th.Hardware(2), solver, logger=Watching(tmp_path))
    assert flushed_at[:-1] == [monitor.BLOCK, 2 * monitor.BLOCK, 3 * monitor.BLOCK]


def test_nothing_is_measured_without_a_logger(monkeypatch):
    monkeypatch.setattr(admm, "end_curves", None)
    assert quick(small(), th.Hardware(2), "admm").history is None
    with pytest.raises(TypeError):
        quick(small(), th.Hardware(2), "admm", history=True)


def test_a_sweeps_event_file_names_the_stages(tmp_path):
    with EventFile(tmp_path) as logger:
        quick(small(), th.Hardware(2), "admm", logger=logger)
    texts = EventAccumulator(str(tmp_path)).Reload().Tensors("stages/text_summary")
    assert [event.tensor_proto.string_val[0] for event in texts] == [b"1: precoder", b"2: combiner"]


def test_history_follows_the_batch_through_chunks_and_early_stops():
    scenario = small(3, max_interference=[0.3, 1.0]).replace(noise_power=torch.tensor([[1.0], [0.01]]))
    # A run of 200 iterations magnifies rounding, which depends on the chunk, up to a billionfold.
    options = {"history": True, "iterations": 60, "residual_tolerance": 0.01, "change_tolerance": 0.01}
    whole, chunked = (
        th.solve(scenario, th.Hardware(2), "admm-frobenius", chunk_size=size, **options).history for size in (6, 2)
    )
    assert len(whole["precoder/converged"].sum(0).unique()) > 1
    assert whole["precoder/interference_1"].shape[1:] == (2, 3)
    assert (whole["precoder/converged"].diff(dim=0) >= 0).all()
    torch.testing.assert_close(chunked, whole)


@pytest.mark.parametrize("method", ["joint", "admm", "pe-altmin", "mo-altmin", "sohrabi-yu", "wmmse", "omp"])
def test_the_first_tag_overlays_every_method_and_a_second_solve_goes_on(method, tmp_path):
    logger = TensorBoardLogger(tmp_path)
    designs = [quick(small(seed=seed), th.Hardware(2), method, logger=logger, log_every=1) for seed in (0, 1)]
    events = EventAccumulator(logger.log_dir).Reload()
    tags = sorted(events.Tags()["scalars"])
    assert tags[0] == "achieved/rate"
    assert (len(tags) > 1) == (method != "omp")
    for tag in set(tags) - {monitor.STAGE}:
        assert [point.step for point in events.Scalars(tag)] == list(range(len(events.Scalars(tag))))
    assert events.Scalars(tags[0])[-1].value == pytest.approx(float(designs[1].rate.mean()))


def test_the_history_plot_lays_the_stages_end_to_end():
    design = quick(small(), th.Hardware(2), "admm", history=True)
    precoder, combiner = th.plots.plot_history(design).lines
    assert combiner.get_xdata()[0] == precoder.get_xdata()[-1] + 1
    assert combiner.get_ydata() == pytest.approx(design.history["combiner/rate"].mean(1).numpy())


def test_progress_shows_a_bar(capsys):
    th.solve(small(), th.Hardware(2), "digital", progress=True, chunk_size=1)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["joint", "admm", "mo-altmin"])
def test_log_every_and_curves_keep_a_part_of_the_history(method):
    whole = quick(small(), th.Hardware(2), method, history="achieved").history
    part = quick(small(), th.Hardware(2), method, history="achieved", log_every=3, curves=["achieved", "rate"]).history
    assert {name.partition("/")[2] for name in part} == {"achieved", "rate"}
    for name in ("precoder/rate", "precoder/achieved"):
        torch.testing.assert_close(part[name], whole[name][::3])


def test_a_summary_writer_gets_the_overlay_at_every_fifth_step_and_each_stage_by_name(tmp_path):
    design = quick(small(), th.Hardware(2), "joint", logger=SummaryWriter(tmp_path))
    events, history = EventAccumulator(str(tmp_path)).Reload(), design.history
    exact = quick(small(), th.Hardware(2), "joint", history="achieved").history
    rates = torch.cat([curve for name, curve in exact.items() if name.endswith("/achieved")]).mean(1)
    *points, last = events.Scalars("achieved/rate")
    assert [point.step for point in points[:3]] == [0, 5, 10]
    assert [point.value for point in points] == pytest.approx([float(rates[point.step]) for point in points], rel=1e-5)
    assert last.value == pytest.approx(float(design.rate.mean()))
    precoder, combiner = len(history["precoder/rate"]), len(history["combiner/rate"])
    for point in events.Scalars(monitor.STAGE):
        assert point.value == 1 + (point.step >= precoder) + (point.step >= precoder + combiner)
    assert [point.step for point in events.Tensors("stages/text_summary")] == [0, precoder, precoder + combiner]
    assert events.Tensors("stages/text_summary")[-1].tensor_proto.string_val == [b"3: joint"]


@pytest.mark.parametrize("users", [None, 2])
def test_both_back_ends_give_the_same_curves(users):
    pytest.importorskip("numba")
    scenario, hardware = small(users=users), th.Hardware(1 if users else 2)
    ours, theirs = (
        quick(scenario, hardware, "joint", history="achieved", backend=b).history for b in ("compiled", "torch")
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"curves": ["rates"]}, "'rate'"), ({"log_every": 0}, "log_every"), ({"logger": "runs"}, "SummaryWriter")],
)
def test_a_bad_way_of_watching_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        th.solve(small(), th.Hardware(2), **options)
