"""Programs and files of every release go on working. `store.py` made each folder, with that release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.released.store import NETWORKS, cell, near_field, scenarios, single_antennas, systems
from tests.support import assert_keeps_promises

pytestmark = pytest.mark.parametrize("release", sorted(Path(__file__).parent.glob("*.*.*")), ids=lambda path: path.name)
HARDWARE = th.Hardware(2, 3)


def needs(path):
    if not path.exists():
        pytest.skip(f"this release could not make {path.name}")
    return path


def test_a_seed_draws_the_same_scenario(release):
    narrow, expected = scenarios()[0], np.load(release / "expected.npz")
    np.testing.assert_allclose(narrow.channel, expected["channel"], atol=1e-12)
    # The phase of a singular vector is the linear algebra library's choice, and no rate depends on it.
    np.testing.assert_allclose(narrow.from_primary.abs(), abs(expected["from_primary"]), atol=1e-10)


@pytest.mark.parametrize(("file", "band"), [("hybrid.npz", 0), ("digital.mat", 0), ("band.mat", 1)])
def test_designs_open_and_score_what_they_stored(release, file, band):
    design = th.Design.load(release / file)
    torch.testing.assert_close(th.evaluate(design, scenarios()[band]).rate, design.rate)
    torch.testing.assert_close(th.solve(scenarios()[band], HARDWARE, "digital").bound, design.bound)


def test_a_checkpoint_keeps_its_rates(release):
    for name, scenario in zip(("narrow", "wide"), scenarios(), strict=True):
        rate = th.solve(scenario, HARDWARE, release / "trained/last.ckpt").rate
        np.testing.assert_allclose(rate, np.load(release / "expected.npz")[name], rtol=1e-4)


def test_pickled_objects_still_work(release):
    scenario, hardware, design, solvers = torch.load(release / "objects.pt", weights_only=False)
    torch.testing.assert_close(th.evaluate(design, scenario.replace(noise_power=1.0)).rate, design.rate)
    assert design.precoder.analog.shape == (3, 10, 10)
    for solver in solvers:
        assert_keeps_promises(th.solve(scenario, hardware, solver), scenario, hardware)


def test_a_stored_config_runs_again_and_leaves_the_old_results_alone(release, cli):
    shutil.copytree(release / "sweep", "sweep")
    before = {path: path.read_bytes() for path in Path("sweep").rglob("*.npz")}
    assert cli("run", "sweep/config.yaml")[0] == 0
    assert before == {path: path.read_bytes() for path in before}
    old, new = np.load("sweep/results.npz"), np.load(max(Path().glob("sweep*")) / "results.npz")
    assert set(old) <= set(new)
    np.testing.assert_allclose(new["rate"], old["rate"], rtol=1e-6)


def test_a_run_folder_opens_whole(release):
    results, stored = th.load_results(release / "sweep"), np.load(release / "sweep/results.npz")
    for name in ("rate", "bound", "power", "interference", "efficiency", "status"):
        np.testing.assert_array_equal(getattr(results, name), stored[name])
    np.testing.assert_allclose(th.solve(results.scenario(1), results.hardware(1), "digital").rate, results.rate[1, 0])
    assert len(results.figure().axes[0].lines) == len(results.methods) == 2


def test_a_stored_training_config_runs(release, cli):
    assert cli("train", release / "trained/config.yaml", "epochs=1", "steps_per_epoch=1")[0] == 0
    assert th.learning.load_solver("trained/last.ckpt").layers == 4


def test_a_program_over_the_public_names(release):
    scenario, old = scenarios()[0], th.Design.load(release / "hybrid.npz")
    assert (HARDWARE.streams, HARDWARE.tx_chains, HARDWARE.rx_chains) == (2, 3, 2)
    design = th.solve(scenario, HARDWARE, "joint", "default", start=old, history=True, memory=5, grid_rounds=3)
    assert (design.rate >= old.rate * (1 - 1e-4)).all()
    assert design.history["joint/rate"].shape[1:] == (3,)
    rebuilt = th.Design(th.Beamformer(old.precoder.analog, old.precoder.baseband), old.combiner, old.rate, old.bound, 0)
    torch.testing.assert_close(th.energy_efficiency(rebuilt, th.PowerModel()), th.energy_efficiency(old))
    layer = th.learning.FeasibilityLayer(HARDWARE)(scenario, old.precoder.analog.angle(), old.combiner.analog)
    links = {"to_primary": scenario.to_primary, "max_interference": 1.0}
    precoder = th.ops.project_onto_budgets(layer.precoder.matrix, **links)
    rate = th.ops.rate(scenario.channel, precoder, layer.combiner.matrix, from_primary=scenario.from_primary)
    torch.testing.assert_close(rate, old.rate)


def test_a_program_for_several_users(release):
    scenario, hardware, pickled, verdict, results = torch.load(needs(release / "users.pt"), weights_only=False)
    old = th.Design.load(release / "users.mat")
    torch.testing.assert_close(th.evaluate(old, cell(), hardware).user_rates, verdict.user_rates)
    assert verdict.feasible.all()
    again = th.solve(scenario[:2], hardware, start=pickled[:2], patience=10, subarray_trials=2)
    assert (again.rate >= 0.99 * old.rate[:2]).all()
    assert len(th.stack([again[0], pickled[2]])) == 2
    torch.testing.assert_close(th.complete(scenario, hardware, old.precoder, old.combiner).rate, old.rate)
    np.testing.assert_array_equal(results.rate, th.load_results(release / "sweep").rate)
    assert len(results.summary()) == len(results.figure().axes[0].lines) * len(results.points)


def test_a_design_with_delayers_and_an_objective(release):
    scenario, hardware, pickled, sensing = torch.load(needs(release / "problems.pt"), weights_only=False)
    old = th.Design.load(release / "delayers.mat")
    torch.testing.assert_close(old.precoder.delays, pickled.precoder.delays, atol=0, rtol=0)
    for links in (scenario, near_field()):
        verdict = th.evaluate(old, links, hardware)
        torch.testing.assert_close(verdict.objective, old.objective)
        assert verdict.feasible.all()
    assert (th.solve(scenario, hardware, start=pickled).objective >= 0.99 * old.objective).all()
    plain = th.solve(single_antennas(), th.Hardware(1), "zf")
    assert (th.evaluate(plain, sensing).objective < plain.rate).all()


def test_a_run_keeps_its_metrics_curves_and_designs(release):
    results = th.load_results(needs(release / "kept"))
    design, scenario = results.design(0, "joint"), results.scenario(0)
    verdict = th.evaluate(design, scenario)
    np.testing.assert_allclose(verdict.user_rates, results.user_rates[0, 0])
    np.testing.assert_allclose(verdict.objective, results.objective[0, 0])
    np.testing.assert_allclose(th.bit_error_rate(design, scenario), results.metrics["ber"][0, 0])
    assert len(results.figure(kind="convergence").axes[0].lines) == len(results.methods) == 2


@pytest.mark.parametrize("network", NETWORKS)
def test_each_kind_of_network_keeps_its_rates(release, network):
    rate = th.solve(single_antennas(), th.Hardware(1), needs(release / network) / "last.ckpt").rate
    np.testing.assert_allclose(rate, np.load(release / "networks.npz")[network], rtol=1e-4)


@pytest.mark.parametrize("name", ["estimated", "surface", "cells"])
def test_a_system_opens_from_its_files_and_its_pickle(release, name):
    scenario, hardware, pickled = torch.load(needs(release / f"systems/{name}.pt"), weights_only=False)
    stored, old = (
        th.Scenario.load(release / f"systems/{name}_scenario.npz"),
        th.Design.load(release / f"systems/{name}.mat"),
    )
    for links in (scenario, stored, systems()[name][0]):
        verdict = th.evaluate(old, links, hardware)
        torch.testing.assert_close(verdict.rate, pickled.rate)
        assert verdict.feasible.all()
    torch.testing.assert_close(th.energy_efficiency(old), th.energy_efficiency(pickled))


def test_a_run_and_a_network_behind_pilots_keep_their_rates(release):
    results = th.load_results(needs(release / "sounded"))
    np.testing.assert_allclose(th.evaluate(results.design(0, "zf"), results.scenario(0)).rate, results.rate[0, 0])
    solver = th.learning.load_solver(release / "piloted/last.ckpt")
    rate = th.solve(single_antennas(), th.Hardware(1), solver).rate.detach()
    np.testing.assert_allclose(rate, np.load(release / "piloted/rate.npy"), rtol=1e-4)
