"""Users' own methods, matrices and networks, from Python and from the command line."""

import csv
import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchhybrid as th
from tests.support import assert_keeps_promises, cell, gaussian, quick, small
from torchhybrid.channels import Band
from torchhybrid.sweeps.config.digest import method_digest
from torchhybrid.sweeps.run.cache import Cache

TWO = th.Hardware(2)
SIZES = {"tx": 12, "rx": 6, "streams": 2, "primary_rx": 3, "samples": 6, "chunk_size": 4, "device": "cpu"}
CONFIG = SIZES | {"methods": ["digital"], "sweep": {"snr_db": [0, 10]}}
MINE = """
import torch
import torchhybrid as th

def beams(channel, count):
    return torch.linalg.svd(channel)[2].mH[..., :count].sgn()

def steered(scenario, hardware):
    print("solving steered")
    return th.Beamformer(beams(scenario.channel, hardware.tx_chains))

def drawn(scenario, hardware):
    print("solving drawn")
    return th.Beamformer(torch.randn_like(scenario.channel.mH[..., :2]).sgn())
"""


def steered(scenario, hardware):
    u, _, vh = torch.linalg.svd(scenario.channel, full_matrices=False)
    return th.Beamformer(vh.mH[..., : hardware.tx_chains].sgn()), th.Beamformer(u[..., : hardware.rx_chains].sgn())


def test_an_own_method_gets_the_best_basebands_and_the_bound():
    scenario = small()
    design = th.solve(scenario, TWO, steered)
    assert_keeps_promises(design, scenario, TWO)
    layer = th.learning.FeasibilityLayer(TWO)(scenario, design.precoder.analog, design.combiner.analog)
    torch.testing.assert_close((design.rate, design.bound), (layer.rate, layer.bound))
    torch.testing.assert_close(th.solve(scenario, TWO, steered, chunk_size=2).rate, design.rate)


def test_an_own_method_for_several_users_sees_the_chains_that_there_are():
    def matched(scenario, hardware):
        assert hardware.tx_chains == 3
        return th.Beamformer(scenario.channel[..., 0, :].mH.sgn())

    scenario = cell(rx=1)
    design = th.solve(scenario, th.Hardware(1), matched)
    assert_keeps_promises(design, scenario, th.Hardware(1))
    assert (design.rate > th.solve(scenario, th.Hardware(1), "phased-zf").rate).all()


@pytest.mark.parametrize(
    "scenario", [small(), small(band=Band(2)), cell(rx=3, band=Band(2))], ids=["link", "band", "users"]
)
@pytest.mark.parametrize("left_out", ["nothing", "precoder baseband", "combiner baseband", "combiner"])
def test_complete_keeps_what_is_given_and_matches_the_solver_on_the_rest(scenario, left_out):
    ours = th.solve(scenario, TWO, subarray_trials=1, band_trials=1)
    given = {
        end: [getattr(ours, end).analog.numpy(), getattr(ours, end).baseband.numpy()]
        for end in ("precoder", "combiner")
    }
    if left_out.endswith("baseband"):
        given[left_out.split()[0]].pop()
    given.pop(left_out, None)
    design = th.complete(scenario, TWO, *(th.Beamformer(*parts) for parts in given.values()))
    assert_keeps_promises(design, scenario, TWO)
    assert design.feasible.all()
    for end, parts in given.items():
        assert all(map(np.array_equal, parts, (getattr(design, end).analog, getattr(design, end).baseband)))
    assert design.rate.mean() > 0.985 * ours.rate.mean()


def test_complete_is_differentiable():
    scenario = small(1, tx=5, rx=3)

    def rate(angles, channel):
        ends = th.Beamformer(torch.exp(1j * angles)), th.Beamformer(gaussian(3, 2).sgn())
        return th.complete(scenario.replace(channel=channel), TWO, *ends).rate

    assert torch.autograd.gradcheck(
        rate, [t.clone().requires_grad_() for t in (gaussian(5, 2).real, scenario.channel)], eps=1e-5, fast_mode=True
    )


def _spoil(part, change):
    def spoil(ends):
        ends[part][[1, 4]] = change(ends[part][[1, 4]])

    return spoil


ONE_ENTRY = 1 + 0.01 * torch.eye(6, 2) * torch.tensor([1, 0])
FAULTS = {
    "power": (TWO, _spoil(1, lambda baseband: baseband * 1.01**0.5), 0.01),
    "combiner_modulus": (TWO, _spoil(2, lambda analog: analog * ONE_ENTRY), 0.01),
    "combiner_phase_bits": (th.Hardware(2, phase_bits=2), _spoil(2, lambda analog: analog * np.exp(0.1j)), 0.1),
    "combiner_wiring": (
        th.Hardware(2, connectivity="subarray"),
        _spoil(2, lambda analog: analog + 0.5 * (analog == 0)),
        0.5,
    ),
    "finite": (TWO, _spoil(3, lambda baseband: baseband * torch.nan), 1),
}


@pytest.mark.parametrize("rule", FAULTS)
def test_a_broken_rule_marks_exactly_those_samples(rule, dtype):
    hardware, spoil, amount = FAULTS[rule]
    scenario = small(6, max_interference=None, dtype=dtype)
    ours = quick(scenario, hardware, "admm")
    ends = [part.clone() for end in (ours.precoder, ours.combiner) for part in (end.analog, end.baseband)]
    spoil(ends := [part.to(torch.complex128) for part in ends])
    ends = [part.to(dtype) for part in ends]
    design = th.solve(scenario, hardware, lambda *_: (th.Beamformer(*ends[:2]), th.Beamformer(*ends[2:])))
    assert design.feasible.tolist() == (design.status != th.Status.INFEASIBLE).tolist() == [1, 0, 1, 1, 0, 1]
    verdict = th.evaluate(design, scenario, hardware)
    assert list(verdict.violations) == [rule]
    assert verdict.violations[rule].tolist() == pytest.approx([0, amount, 0, 0, amount, 0], abs=1e-4)
    assert f"{rule}: on 2 of 6 samples" in verdict.explain()
    torch.testing.assert_close(design.rate, verdict.rate, equal_nan=True)
    assert rule != "power" or (design.rate[[1, 4]] > ours.rate[[1, 4]]).all()


def test_one_percent_over_the_primarys_budget_and_a_digital_cheat_are_marked():
    scenario = small(4, max_interference=1e-3, primary_rx=16)
    ours = th.solve(scenario, TWO)
    wanted = 1e-3 * torch.tensor([0.9, 1.01, 0.9, 0.9])
    louder = ours.precoder.baseband * (wanted / th.evaluate(ours, scenario).interference).sqrt()[:, None, None]
    design = th.complete(scenario, TWO, th.Beamformer(ours.precoder.analog, louder), ours.combiner)
    assert th.evaluate(design, scenario).violations["interference"].tolist() == pytest.approx([0, 0.01, 0, 0], abs=1e-5)
    assert not th.solve(scenario, TWO, lambda s, h: th.solve(s, h, "digital")).feasible.any()


def test_an_iterative_method_logs_in_one_line(tmp_path):
    from lightning.pytorch.loggers import TensorBoardLogger

    def counting(scenario, hardware, steps=2):
        for step in range(steps):
            th.log(rate=torch.arange(3.0) + step, size=0.5)
        return steered(scenario, hardware)

    assert th.solve(small(), TWO, counting).history is None
    logger = TensorBoardLogger(tmp_path)
    design = th.solve(small(), TWO, counting, logger=logger, steps=3)
    assert design.history["method/rate"].tolist() == [[0, 1, 2], [1, 2, 3], [2, 3, 4]]
    overlay = [point.value for point in EventAccumulator(logger.log_dir).Reload().Scalars("achieved/rate")]
    assert overlay == pytest.approx([1, 2, 3, float(design.rate.mean())])


@pytest.mark.usefixtures("cli")
class TestSweeps:
    def test_results_hold_what_solve_gives_on_each_points_scenario(self):
        results = th.sweep(CONFIG, methods=["omp", steered], quiet=True)
        assert (results.methods, results.points) == (["omp", "steered"], [{"snr_db": 0}, {"snr_db": 10}])
        for opened in (results, th.load_results("runs/sweep")):
            for index, method in enumerate(["omp", steered]):
                np.testing.assert_allclose(
                    opened.rate[1, index], th.solve(opened.scenario(1), opened.hardware(1), method).rate
                )
            assert (opened.seconds > 0).all()
        row = results.rows()[-1]
        assert (row["snr_db"], row["method"], row["sample"], row["rate"]) == (10, "steered", 5, results.rate[1, 1, 5])
        assert all(isinstance(value, int | float | str) for value in row.values())

    def test_nothing_is_solved_twice(self, monkeypatch):
        solved, solve = [], Cache.solve
        monkeypatch.setattr(
            Cache, "solve", lambda self, piece, run: (solved.append(piece[:2]), solve(self, piece, run))
        )

        def new_work(**changes):
            solved.clear()
            results = th.sweep(CONFIG, quiet=True, **changes)
            assert results.folder == Path("runs/sweep")
            return sorted(set(solved)), results

        first = new_work(methods=["pe-altmin"])[1]
        assert new_work(methods=[{"name": "pe-altmin", "label": "theirs"}], plot=["efficiency"])[0] == []
        assert new_work(methods=[steered, "pe-altmin"])[0] == [(0, 0), (1, 0)]
        work, last = new_work(methods=[steered, "pe-altmin"], sweep={"snr_db": "-10:10:10"})
        assert work == [(0, 0), (0, 1)]
        np.testing.assert_array_equal(last.rate[1:, 1], first.rate[:, 0])
        assert sorted(path.name for path in Path("runs/sweep/tensorboard").iterdir()) == ["0_steered", "1_pe-altmin"]
        curve = EventAccumulator("runs/sweep/tensorboard/1_pe-altmin/2_snr_db=10").Reload().Scalars("achieved/rate")
        assert curve[-1].value == pytest.approx(last.rate[2, 1, :4].mean())
        assert not Path("runs/sweep/earlier").exists()

        assert new_work(methods=[{"name": "pe-altmin", "options": {"iterations": 1}}])[0] == [(0, 0), (1, 0)]
        (kept,) = Path("runs/sweep/earlier").glob("*/results.npz")
        np.testing.assert_array_equal(th.load_results(kept).rate, last.rate)

    def test_options_can_be_swept(self):
        results = th.sweep(CONFIG, methods=["omp", "admm"], sweep={"iterations": [1, 30]}, quiet=True)
        np.testing.assert_allclose(
            results.rate[1, 1], th.solve(results.scenario(1), TWO, "admm", iterations=30).rate, rtol=1e-6
        )
        assert results.rate[0, 1].mean() < results.rate[1, 1].mean()
        assert len(list(Path("runs/sweep/chunks").iterdir())) == 6, "omp has no iterations, and is solved once"

    def test_users_and_weights_can_be_swept(self, cli):
        settings = {"rx": 1, "streams": 1, "weights": [2, 1, 1], "methods": ["zf"], "sweep": {"users": [2, 3]}}
        results = th.sweep(CONFIG | settings, quiet=True)
        design = th.solve(results.scenario(0), th.Hardware(1), "zf")
        np.testing.assert_allclose(results.rate[0, 0], design.user_rates @ torch.tensor([2.0, 1.0]).double())
        assert results.summary()[0]["weakest"] == pytest.approx(float(design.user_rates.amin(1).mean()))
        assert "weakest" in cli("run", "runs/sweep/config.yaml")[1]

    def test_overspending_shows_in_the_table_and_the_figure(self, capsys):
        def greedy(scenario, hardware):
            design = th.solve(scenario, hardware, "pe-altmin")
            louder = 1 + (torch.arange(len(scenario)) % 2)[:, None, None]
            return th.Beamformer(design.precoder.analog, design.precoder.baseband * louder), design.combiner

        results = th.sweep(CONFIG, methods=["digital", greedy])
        assert "50.0%" in capsys.readouterr().out
        assert [
            row["infeasible"] for row in csv.DictReader(Path("runs/sweep/summary.csv").read_text().splitlines())
        ] == ["0", "0.5"] * 2
        assert results.plot().get_legend().texts[1].get_text() == "greedy (50% infeasible)"

    def test_editing_a_file_invalidates_the_results_of_its_methods(self, cli):
        def run():
            code, printed = cli(
                "run",
                "quickstart",
                *(f"{k}={v}" for k, v in SIZES.items()),
                "snr_db=0",
                "methods=[mine.py:steered, mine.py:drawn]",
            )
            assert code == 0
            return printed.count("solving steered"), printed.count("solving drawn")

        Path("mine.py").write_text(MINE)
        assert [run(), run()] == [(3, 3), (1, 1)], "a warm-up and two chunks; then one chunk, to compare"
        before = th.load_results("runs/quickstart").rate
        Path("mine.py").write_text("# a new first line\n" + MINE.replace("[..., :count]", "[..., 1 : count + 1]"))
        assert run() == (3, 3)
        assert (th.load_results("runs/quickstart").rate[0, 0] != before[0, 0]).all()
        for chunk in Path("runs/quickstart/chunks").iterdir():
            chunk.unlink()
        run()
        np.testing.assert_array_equal(th.load_results("runs/quickstart").rate[0, 1], before[0, 1], "its draws repeat")

        Path("mine.py").write_text("open('sprung', 'w')")
        assert cli("plot", "runs/quickstart")[0] == 0
        th.load_results("runs/quickstart").scenario()
        assert not Path("sprung").exists()

    def test_an_error_shows_the_users_traceback_and_costs_no_chunk(self, cli):
        Path("mine.py").write_text(
            MINE.replace('print("solving steered")', "if len(scenario) < 4: raise ValueError('my bug')")
        )
        code, printed = cli(
            "run", "quickstart", *(f"{k}={v}" for k, v in SIZES.items()), "snr_db=0", "methods=[omp, mine.py:steered]"
        )
        assert code == 1
        assert 'mine.py", line 9, in steered' in printed
        assert "torchhybrid/" not in printed
        assert len(list(Path("runs/quickstart/chunks").iterdir())) == 3

    def test_figures(self, cli):
        from matplotlib.figure import Figure
        from scipy.stats import ttest_rel

        results = th.sweep(CONFIG, methods=["digital", "omp", steered], quiet=True)
        axes = results.plot(Figure().subplots(), relative_to="omp", xlabel="mine")
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("mine", "Rate minus that of omp (bit/s/Hz)")
        band = axes.collections[0].get_paths()[0].vertices
        band = band[band[:, 0] == 10, 1]
        assert (band.min(), band.max()) == pytest.approx(ttest_rel(*results.rate[1, :2]).confidence_interval())
        other = th.sweep(CONFIG, methods=[steered, {"name": "omp", "label": "OMP"}], quiet=True).plot(
            Figure().subplots()
        )
        looks = [[(line.get_color(), line.get_marker()) for line in each.lines] for each in (axes, other)]
        assert looks[1] == looks[0][:0:-1]
        assert len({marker for _, marker in looks[0]}) == 3
        for name, start in [("f.pdf", b"%PDF"), ("f.svg", b"<?xml"), ("f.PNG", b"\x89PNG")]:
            assert cli("plot", "runs/sweep", "-o", name, "--relative-to", "OMP")[0] == 0
            assert Path(name).read_bytes().startswith(start)
        assert "Did you mean 'OMP'" in cli("plot", "runs/sweep", "--relative-to", "omq")[1]


def test_a_digest_follows_values_and_weights():
    def make(value):
        return lambda scenario, hardware: value

    def traced(number):
        layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
        layer.weight.fill_(number)
        with warnings.catch_warnings(action="ignore"):
            return torch.jit.trace(layer, torch.ones(1))

    for state in (
        lambda number: {"size": number},
        lambda number: np.vectorize(lambda x: x * number),
        lambda number: torch.Generator().manual_seed(number),
        np.random.default_rng,
        traced,
    ):
        assert method_digest(make(state(1))) == method_digest(make(state(1))) != method_digest(make(state(2)))
    assert method_digest(functools.partial(steered, a=1)) != method_digest(functools.partial(steered, a=2))
    network = Network()
    before = method_digest(network)
    assert before == method_digest(Network())
    network.angles.data[0, 0] += 1
    assert method_digest(network) != before


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.angles = torch.nn.Parameter(gaussian(12, 2).real.clone())

    def forward(self, scenario, hardware):
        return th.Beamformer(torch.exp(1j * self.angles)), th.Beamformer(gaussian(6, 2).sgn())


def test_an_own_network_trains_and_its_weights_come_back(tmp_path):
    from lightning.pytorch import Trainer

    scenario, network = th.stack([small(1)[0]] * 5), Network()
    before = th.solve(scenario, TWO, network).rate.mean()
    trainer = Trainer(
        max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
    )
    trainer.fit(th.learning.RateMaximiser(network, TWO, 0.1), th.learning.ScenarioData(scenario, steps_per_epoch=15))
    trainer.save_checkpoint(tmp_path / "mine.ckpt")
    assert (
        th.solve(scenario, TWO, th.learning.load_solver(tmp_path / "mine.ckpt", Network())).rate.mean() > 1.5 * before
    )
    with pytest.raises(ValueError, match="your own Network"):
        th.solve(scenario, TWO, tmp_path / "mine.ckpt")


class TestFiles:
    scenario = small(5)

    @pytest.fixture(autouse=True)
    def _links(self, cli):
        np.savez(
            "links.npz",
            H_ss=self.scenario.channel.numpy(),
            H_ps=self.scenario.to_primary.numpy(),
            H_sp=self.scenario.from_primary.numpy(),
        )

    def test_solve_takes_an_own_method(self, cli):
        Path("mine.py").write_text(MINE)
        assert (
            cli("solve", "links.npz", "--streams", 2, "--max-interference", 0.3, "--method", "mine.py:steered")[0] == 0
        )
        torch.testing.assert_close(
            th.Design.load("links_design.npz").rate, th.solve(self.scenario, TWO, "mine.py:steered").rate
        )

    @pytest.mark.parametrize("form", ["matlab", "numpy", "ours"])
    def test_evaluate_scores_and_judges_four_matrices(self, cli, form):
        ours = quick(self.scenario, TWO, "admm")
        ours.precoder.baseband[3] *= 1.01
        parts = [part.numpy() for end in (ours.precoder, ours.combiner) for part in (end.analog, end.baseband)]
        if form == "matlab":
            savemat(
                "d.mat",
                {
                    name: np.moveaxis(part, 0, -1)
                    for name, part in zip(["FRF", "FBB", "Wrf", "Wbb"], parts, strict=True)
                },
            )
        elif form == "numpy":
            np.savez("d.npz", **dict(zip(["F_RF", "F_BB", "W_RF", "W_BB"], parts, strict=True)))
        else:
            ours.save("d.mat")
        code, printed = cli(
            "evaluate", "links.npz", next(Path().glob("d.*")), "--max-interference", 0.3, "-o", "out.npz"
        )
        assert code == 0
        assert "1 of 5 infeasible (20.0%), counting from 0: 3" in printed
        assert "by up to 2.010%" in printed
        torch.testing.assert_close(th.Design.load("out.npz").rate, th.evaluate(ours, self.scenario).rate)

    def test_evaluate_does_not_guess_an_ambiguous_order(self, cli):
        np.savez("d.npz", F_RF=gaussian(2, 2, 2).sgn().numpy())
        np.save("h.npy", gaussian(2, 2, 2).numpy())
        assert "--samples-axis" in cli("evaluate", "h.npy", "d.npz")[1]
        assert cli("evaluate", "h.npy", "d.npz", "--samples-axis", "last")[0] == 0
