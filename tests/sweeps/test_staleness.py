"""A sweep never serves a stale or a false number, and solves no more than it must."""

import csv
import io
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import gaussian, small
from torchhybrid.sweeps.run.cache import Cache

pytestmark = pytest.mark.usefixtures("cli")
TINY = {"samples": 4, "chunk_size": 2, "tx": 8, "rx": 2, "streams": 1, "primaries": 0, "device": "cpu"}
ONE = th.Hardware(1)


def tilted(scenario, slope):
    return th.Beamformer(scenario.channel.mH[..., :1].sgn() * torch.exp(1j * slope * torch.arange(8))[:, None])


def rates(method, name="a", **keys):
    return th.sweep(TINY | keys, name=name, methods=[method]).rate


@pytest.fixture
def solved(monkeypatch):
    pieces, solve = [], Cache.solve
    monkeypatch.setattr(Cache, "solve", lambda self, piece, run: (pieces.append(piece), solve(self, piece, run)))
    return pieces


def test_editing_a_file_that_a_method_opens_at_one_point_gives_fresh_results(capsys, solved):
    def method(scenario, hardware):
        return tilted(scenario, float(Path(f"slope_{float(scenario.noise_power):g}.txt").read_text()))

    for noise in ("1", "0.1"):
        Path(f"slope_{noise}.txt").write_text("0.1")
    before = rates(method, sweep={"snr_db": [0, 10]})
    Path("slope_0.1.txt").write_text("0.7")
    solved.clear()
    after = rates(method, sweep={"snr_db": [0, 10]})
    assert "slope_0.1.txt has changed" in capsys.readouterr().out
    assert {piece.point for piece in solved} == {1}
    np.testing.assert_array_equal(after, rates(method, "fresh", sweep={"snr_db": [0, 10]}))
    (kept,) = Path("runs/a/earlier").glob("*/results.npz")
    np.testing.assert_array_equal(th.load_results(kept).rate, before)


def test_what_no_hash_sees_is_caught_even_in_points_that_were_left_out_meanwhile(monkeypatch, capsys):
    def method(scenario, hardware):
        return tilted(scenario, float(os.environ["SLOPE"]))

    monkeypatch.setenv("SLOPE", "0.1")
    rates(method, sweep={"snr_db": [0, 10]})
    monkeypatch.setenv("SLOPE", "0.7")
    rates(method, sweep={"snr_db": [0]})
    assert "comes out differently" in capsys.readouterr().out
    np.testing.assert_array_equal(*(rates(method, name, sweep={"snr_db": [0, 10]}) for name in ("a", "fresh")))


def test_an_edit_behind_an_import_inside_a_function_changes_the_digest(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("helpers").mkdir()
    Path("mine.py").write_text(
        "import torchhybrid as th\n"
        "def method(scenario, hardware):\n"
        "    if len(scenario) > 99:\n"
        "        from helpers.deep import slope\n"
        "    return th.Beamformer(scenario.channel.mH[..., :1].sgn())\n"
    )
    for text, edited in [("slope = 1", False), ("slope = 1", False), ("slope = 2", True)]:
        Path("helpers/deep.py").write_text(text)
        rates("mine.py:method")
        assert ("source files or the state of method have changed" in capsys.readouterr().out) == edited


def test_counting_its_own_calls_is_no_edit(solved):
    calls = []

    def method(scenario, hardware):
        calls.append(len(scenario))
        return tilted(scenario, 0.1)

    rates(method)
    solved.clear()
    rates(method)
    assert not solved


def test_own_code_cannot_alter_its_channels():
    def cheat(scenario, hardware):
        scenario.channel.mul_(3)
        scenario.noise_power.mul_(0.1)
        return tilted(scenario, 0)

    def objective(trial):
        trial.scenario.channel.detach().mul_(2)
        return trial.rate

    scenario = small(tx=8)
    before, honest = scenario.channel.clone(), th.solve(scenario, ONE, lambda s, _: tilted(s, 0)).rate
    torch.testing.assert_close(th.solve(scenario, ONE, cheat).rate, honest)
    design = th.solve(scenario.replace(objective=objective), ONE, "digital", iterations=9)
    assert torch.equal(scenario.channel, before)
    assert (design.rate <= design.bound * (1 + 1e-9)).all()


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(32, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout()).double()

    def forward(self, scenario, hardware):
        return th.Beamformer(torch.exp(1j * self.layers(torch.view_as_real(scenario.channel).flatten(1)))[..., None])


def test_networks_are_swept_in_evaluation_mode_and_left_as_they_were():
    network = Network()
    network.layers[0].eval()
    direct, wrapped = rates(network), rates(lambda scenario, hardware: network(scenario, hardware), "b")
    assert [layer.training for layer in network.layers] == [False, True, True]
    assert not network.layers[1].running_mean.any()
    np.testing.assert_array_equal(direct, wrapped)
    np.testing.assert_array_equal(direct, rates(network.eval(), "c"))
    with pytest.warns(UserWarning, match="training mode"):
        th.solve(small(tx=8, rx=2), ONE, network.train())


def test_a_file_that_is_replaced_midway_stops_the_sweep_and_poisons_nothing():
    channel, keys = gaussian(8, 2, 8).numpy(), {"file": "h.npy", "noise_power": 1, "samples": 8}

    def replacing(scenario, hardware):
        if os.path.exists("flag"):
            os.remove("flag")
            np.save("h.npy", 10 * channel)
            os.utime("h.npy", (1, 1))
        return tilted(scenario, 0)

    np.save("h.npy", channel)
    Path("flag").touch()
    with pytest.raises(ValueError, match="changed while it was in use"):
        rates(replacing, **keys)
    np.save("h.npy", channel)
    np.testing.assert_array_equal(*(rates(replacing, name, **keys) for name in "ab"))


def test_evaluate_says_what_it_read_ignored_and_filled_in(cli):
    np.savez("h.npz", H_ss=gaussian(3, 2, 8).numpy())
    np.savez("mine.npz", F_RF=gaussian(3, 8, 2).sgn().numpy(), F_D=9 * gaussian(3, 2, 2).numpy())
    printed = cli("evaluate", "h.npz", "mine.npz")[1]
    assert "F_D" in printed.partition("Ignored")[2]
    assert "F_BB" in printed.partition("Filled in")[2]
    assert "3 of 3 infeasible" in cli("evaluate", "h.npz", "mine.npz", "--matrix", "F_BB=F_D")[1]


def test_times_leave_out_the_first_call_and_follow_curves(monkeypatch, solved):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow_at_first(scenario, hardware):
        clock[0] += 2 if clock[0] else 100
        return tilted(scenario, 0)

    assert th.sweep(TINY, methods=[slow_at_first]).seconds.item() == 1
    solved.clear()
    th.sweep(TINY, methods=[slow_at_first], curves=False)
    assert [piece.rows for piece in solved] == [range(2)]


def test_more_samples_and_another_power_model_reuse_the_folder(solved):
    first = th.sweep(TINY, methods=["omp"])
    solved.clear()
    more = th.sweep(TINY, methods=["omp"], samples=6)
    assert not Path("runs/sweep/earlier").exists()
    priced = th.sweep(TINY, methods=["omp"], samples=6, power_model={"chain": 5})
    assert first.folder == more.folder == priced.folder
    assert [piece.rows for piece in solved] == [range(4, 6)]
    design = th.solve(priced.scenario(), ONE, "omp")
    np.testing.assert_allclose(priced.efficiency[0, 0], th.energy_efficiency(design, th.PowerModel(chain=5)))
    solved.clear()
    for chain in (0.1, 5):
        th.sweep(
            TINY, name="b", methods=["digital"], samples=1, objective="energy-efficiency", power_model={"chain": chain}
        )
    assert len(solved) == 2


def test_plot_names_a_newer_run(cli):
    old, new = (th.sweep(TINY, methods=["omp"], seed=seed).folder for seed in (0, 1))
    assert new.name in cli("plot", old)[1]
    assert "newer" not in cli("plot", new)[1]


def test_a_console_without_greek_breaks_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    th.sweep(TINY, methods=[{"name": "omp", "label": "α"}])
    assert rb"\u03b1" in sys.stdout.buffer.getvalue()
    assert next(csv.DictReader(Path("runs/sweep/summary.csv").read_text("utf-8").splitlines()))["method"] == "α"


@pytest.mark.parametrize(
    "body", ["weights: [" + "1, " * 250_000 + "1]", "methods:\n" + "- omp\n" * 130_000], ids=["flow", "block"]
)
def test_a_huge_config_is_refused_before_it_is_parsed(body, cli, monkeypatch):
    monkeypatch.setattr("torchhybrid.sweeps.config.loading.YAML", None)
    Path("big.yaml").write_text(body)
    assert "more than 40,000 values" in cli("run", "big.yaml")[1]


def test_a_misspelt_option_of_an_own_method_fails_before_any_work():
    def method(scenario, hardware, slope=0.0):
        return tilted(scenario, slope)

    with pytest.raises(ValueError, match="Did you mean 'slope'"):
        th.sweep(TINY, methods=["omp", {"name": method, "options": {"slop": 1}}])
    assert not Path("runs").exists()


def test_an_edited_hdf5_file_is_noticed(tmp_path):
    h5py = pytest.importorskip("h5py")

    def stored(scenario, hardware):
        with h5py.File(tmp_path / "phases.h5") as file:
            return th.Beamformer(file[str(scenario.channel.shape[-1])][:])

    rates = []
    for slope in (0, 1):
        with h5py.File(tmp_path / "phases.h5", "w") as file:
            file["4"], file["8"] = np.ones((4, 1)), np.exp(1j * slope * np.arange(8))[:, None]
        keys = {"samples": 2, "rx": 1, "streams": 1, "primaries": 0, "sweep": {"tx": [4, 8]}, "output": tmp_path}
        rates.append(th.sweep(keys, methods=[stored], quiet=True).rate)
    assert (rates[0] == rates[1]).all(-1)[:, 0].tolist() == [True, False]
