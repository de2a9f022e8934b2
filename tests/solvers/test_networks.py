"""Switches, dynamic wiring, and other elements."""

import itertools
import math
from pathlib import Path

import pytest
import torch

import torchhybrid as th
from tests.support import cell, gaussian, quick, small
from torchhybrid.channels import Band, estimate_scenario


def coupled(phase):
    return (0.6 + 0.4 * (phase - 1).sin()) * torch.exp(1j * phase)


LEVELS = [0.2, 1, 1j, -0.5 - 0.5j]
NETWORKS = {
    "switch": ({"element": "switch"}, lambda w: (w == 0) | (w == 1)),
    "levels": ({"element": th.Levels(LEVELS)}, lambda w: (w[..., None] - torch.tensor(LEVELS)).abs().amin(-1) < 1e-6),
    "lorentzian": ({"element": "lorentzian"}, lambda w: ((2 * w - 1j).abs() - 1).abs() < 1e-6),
    "lorentzian bits": ({"element": "lorentzian", "phase_bits": 2}, lambda w: ((2 * w - 1j) ** 4 - 1).abs() < 1e-5),
    "own": ({"element": coupled}, lambda w: (coupled(w.angle()) - w).abs() < 1e-6),
    "dynamic": ({"connectivity": "dynamic"}, lambda w: ((w != 0).sum(-1) == 1) & ((w.abs().sum(-1) - 1).abs() < 1e-6)),
    "dynamic switch": ({"connectivity": "dynamic", "element": "switch"}, lambda w: (w.sum(-1) == 0) | (w.sum(-1) == 1)),
}


def assert_built(design, scenario, hardware, network):
    assert all(NETWORKS[network][1](end.analog).all() for end in (design.precoder, design.combiner))
    verdict = th.evaluate(design, scenario, hardware)
    assert verdict.feasible.all(), verdict.explain()
    torch.testing.assert_close(verdict.rate, design.rate, rtol=1e-4, atol=1e-6)
    assert (design.rate > 0).all()


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("method", ["joint", "admm", "admm-frobenius"])
def test_each_network_is_built_at_both_ends(network, method, dtype):
    scenario, hardware = small(2, band=Band(2), dtype=dtype), th.Hardware(2, 3, **NETWORKS[network][0])
    assert_built(quick(scenario, hardware, method, history=True), scenario, hardware, network)


@pytest.mark.parametrize("network", NETWORKS)
def test_each_serves_fair_users_on_estimated_links(network):
    scenario = estimate_scenario(cell(2), 0.1, outage=0.1).replace(objective="max-min", max_antenna_power=0.2)
    hardware = th.Hardware(1, **NETWORKS[network][0])
    assert_built(quick(scenario, hardware, "joint"), scenario, hardware, network)


@pytest.mark.parametrize("network", NETWORKS)
def test_the_layer_and_complete_take_each(network):
    scenario, hardware = small(2), th.Hardware(2, **NETWORKS[network][0])
    tx = (0.5 + gaussian(2, 12, 2)).requires_grad_()
    design = th.learning.FeasibilityLayer(hardware)(scenario, tx, 0.5 + gaussian(6, 2, seed=1))
    design.rate.sum().backward()
    assert 0 < tx.grad.norm() < torch.inf
    assert_built(design := design.detach(), scenario, hardware, network)
    assert_built(th.complete(scenario, hardware, th.Beamformer(design.precoder.analog)), scenario, hardware, network)
    wrong = th.complete(scenario, hardware, th.Beamformer(design.precoder.analog + 0.01))
    assert not wrong.feasible.any()


def test_an_own_elements_projection_has_its_true_gradient():
    layer, scenario = th.learning.FeasibilityLayer(th.Hardware(1, element=coupled)), small(1, rx=1)
    start = (coupled(3 * gaussian(12, 1).real) * 1.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda tx: layer(scenario, tx).rate, start, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    "objective", ["sum-rate", lambda trial: trial.rate - trial.precoder[:, 0].abs().square().sum(-1) * 20]
)
def test_switches_come_near_an_exhaustive_search(objective):
    scenario = small(6, tx=6, rx=1, primary_rx=1, primary_streams=0, max_interference=1.0).replace(objective=objective)
    hardware = th.Hardware(1, element="switch")
    patterns = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6))[1:], dtype=torch.float64)
    best = th.complete(scenario[:, None][:, [0] * 63], hardware, th.Beamformer(patterns[..., None])).objective.amax(1)
    assert th.solve(scenario, hardware).objective.mean() > 0.95 * best.mean()


@pytest.mark.parametrize(
    "scenario", [small(4), cell(4), cell(8).replace(objective="max-min")], ids=["link", "users", "fair"]
)
def test_an_ideal_own_element_is_a_shifter_and_dynamic_wiring_never_loses(scenario):
    def objective(**network):
        return th.solve(scenario, th.Hardware(2 - scenario.multiuser, **network)).objective

    assert objective(element=lambda phase: torch.exp(1j * phase)).mean() > 0.995 * objective().mean()
    dynamic, fixed = (objective(connectivity=wiring) for wiring in ("dynamic", "subarray"))
    assert (dynamic >= fixed * (1 - 1e-8)).all()
    assert dynamic.mean() > 1.01 * fixed.mean()


def test_delayers_serve_a_lorentzian_element():
    band = Band(4, carrier=100e9, bandwidth=30e9)
    scenario = small(3, tx=32, rx=1, band=band, model=th.channels.Geometric(1), max_interference=None)
    with_them, without = (
        th.Hardware(1, element="lorentzian", **more) for more in ({"delayers": 8, "max_delay": 2e-10}, {})
    )
    design = th.solve(scenario, with_them)
    assert th.evaluate(design, scenario, with_them).feasible.all()
    assert design.rate.mean() > 1.05 * th.solve(scenario, without).rate.mean()


def test_switches_are_counted_on_or_off_and_in_a_file(tmp_path):
    hardware = th.Hardware(2, connectivity=("full", "dynamic"), element=("switch", "shifter"))
    quick(small(2), hardware, "joint").save(tmp_path / "design.mat")
    design = th.Design.load(tmp_path / "design.mat")[:1]
    model = th.PowerModel(1, chain=0, shifter=1, antenna=0, fixed=0, switch=100)
    watts = design.rate / th.energy_efficiency(design, model) - design.precoder.matrix.abs().square().sum()
    assert float(watts) == pytest.approx(100 * (12 * 2 + 6) + 6)


@pytest.mark.parametrize("chains", [2, 4])
def test_a_trial_shows_the_ends_that_are_returned(chains):
    def calm_converters(trial):
        torch.testing.assert_close(trial.combiner.shape[1:], (6, 2))
        return trial.rate - 200 * trial.baseband.abs().square().sum(-1).amax(-1) * trial.analog.abs().mean((1, 2))

    def least_error(trial):
        return (trial.combiner.mH @ trial.scenario.channel @ trial.precoder).diagonal(dim1=1, dim2=2).real.sum(-1)

    hardware = th.Hardware(2, chains)
    plain = th.solve(small(2), hardware)
    for objective in (calm_converters, least_error):
        design = th.solve(scenario := small(2).replace(objective=objective), hardware, iterations=60)
        torch.testing.assert_close(th.evaluate(design, scenario).objective, design.objective)
        assert (design.objective > th.evaluate(plain, scenario).objective).all()


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"element": lambda phase: phase.sum()}, "shaped like its phases"),
        ({"element": lambda phase: phase.sqrt() + 0j}, "NaN"),
        ({"element": lambda phase: torch.exp(1j * phase.detach())}, "no finite gradient"),
        ({"element": lambda phase: torch.exp(1j * (phase - phase.mean()))}, "each phase apart"),
        ({"element": lambda phase: phase / math.pi + 0j}, "repeat after 2π"),
        ({"element": "swich"}, "Did you mean 'switch'"),
        ({"element": [0, 1, -1]}, "th.Levels"),
        ({"element": "switch", "phase_bits": 2}, "mean nothing"),
        ({"element": "switch", "connectivity": "digital"}, "no use for the element"),
        ({"element": "switch", "delayers": 2, "max_delay": 1e-10}, "can be 0"),
        ({"connectivity": "dynamic", "delayers": 2, "max_delay": 1e-10}, "dynamic wiring"),
    ],
)
def test_bad_networks_name_their_cause(network, words):
    with pytest.raises(ValueError, match=words):
        th.solve(small(1, band=Band(2, carrier=1e11, bandwidth=1e10)), th.Hardware(2, **network))


def test_an_empty_set_and_a_baseline_that_cannot():
    with pytest.raises(ValueError, match="1 to 4096 weights"):
        th.Levels([])
    with pytest.raises(ValueError, match="joint, admm, admm-frobenius"):
        th.solve(small(), th.Hardware(2, element="switch"), "omp")


def test_a_config_names_an_own_element_and_notices_an_edit(cli):
    rates = []
    for weights in ([1, -1], [1, -1, 1j, -1j]):
        Path("mine.py").write_text(f"import torchhybrid as th\nfew = th.Levels({weights})")
        keys = ["tx=8", "rx=2", "streams=1", "primaries=0", "samples=4", "snr_db=0", "methods=[joint]", "curves=false"]
        assert cli("run", "quickstart", *keys, "element=mine.py:few")[0] == 0
        rates.append(th.load_results("runs/quickstart").rate.mean())
    assert rates[0] < rates[1]
