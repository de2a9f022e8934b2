"""Facts about the answers that hold apart from the code."""

import math

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import BASELINES, FLEXIBLE, METHODS, assert_keeps_promises, gaussian, quick, small, task_of
from torchhybrid.channels import Band, Geometric, Rayleigh, draw_scenario, estimate_scenario, worst_case_error
from torchhybrid.learning import FeasibilityLayer
from torchhybrid.solvers import AdmmCombiner, AdmmPrecoder, FrobeniusPrecoder, OmpCombiner, Transceiver
from torchhybrid.solvers.admm.algorithm1 import lagrangian_gradient
from torchhybrid.solvers.uplink import objective
from torchhybrid.solvers.uplink.layout import Uplink


def share(design):
    return float(design.rate.mean() / design.bound.mean())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"snr_db": -25},
        {"snr_db": 40},
        {"max_interference": 1e-4},
        {"max_interference": [0.3, 0.05]},
        {"band": Band(2)},
    ],
)
def test_digital_agrees_with_cvxpy(settings):
    scenario, hardware = small(2, tx=6, rx=3, **settings), th.Hardware(3)
    convex = th.solve(scenario, hardware, "cvxpy")
    assert_keeps_promises(convex, scenario, hardware)
    torch.testing.assert_close(convex.rate, th.solve(scenario, hardware, "digital").rate, rtol=1e-4, atol=0)


def test_the_stream_limit_beats_cutting_the_unlimited_solution():
    scenario = small(3, tx=8, rx=4, snr_db=20, model=Rayleigh())
    unlimited, limited = (th.solve(scenario, th.Hardware(2), method) for method in ("cvxpy", "digital"))
    cut = unlimited.precoder.matrix[..., :2]
    cut_rate = th.ops.rate(scenario.channel, cut, torch.eye(4), noise_power=0.01, from_primary=scenario.from_primary)
    assert (cut_rate < limited.rate).all()
    assert (limited.rate < unlimited.rate).all()


def test_the_digital_combiner_is_the_mmse_formula():
    scenario = small(snr_db=7, max_power=3.0)
    design = th.solve(scenario, th.Hardware(2), "digital")
    signal, interference = scenario.channel @ design.precoder.matrix, scenario.from_primary
    covariance = (
        signal @ signal.mH + interference @ interference.mH + scenario.noise_power * torch.eye(6, dtype=torch.float64)
    )
    torch.testing.assert_close(design.combiner.matrix, torch.linalg.solve(covariance, signal))


@pytest.mark.parametrize("method", METHODS)
def test_one_path_has_a_closed_form(method):
    scenario = small(model=Geometric(1), max_interference=None)
    expected = (1 + scenario.channel.abs().square().sum((1, 2))).log2()
    torch.testing.assert_close(quick(scenario, th.Hardware(1), method).rate, expected)


def test_autograd_gives_the_papers_gradient():
    channel, z, hybrid, multiplier = gaussian(5, 8), *(gaussian(8, 3, seed=seed) for seed in (1, 2, 3))
    inverse = torch.linalg.inv(torch.eye(5) + channel @ z @ z.mH @ channel.mH)
    formula = -2 / math.log(2) * channel.mH @ inverse @ channel @ z + multiplier + 10 * (z - hybrid)
    torch.testing.assert_close(
        lagrangian_gradient(z, channel, channel.mH, hybrid - multiplier / 10, torch.tensor(10.0)), formula
    )


def test_a_paper_iteration_of_algorithm_3_is_its_equations():
    scenario = small()
    task, solver = (
        task_of(scenario, th.Hardware(2)),
        FrobeniusPrecoder(penalty=10.0, scale_free=False, random_start=True),
    )
    data, state = solver.prepare(task)
    state = state._replace(multiplier=gaussian(3, 1, 12, 2))
    after = solver.step(data, state, 0)
    blend = (task.optimum.precoder - state.multiplier + 10 * state.hybrid)[:, 0] / 11
    auxiliary = th.ops.project_onto_budgets(blend, to_primary=scenario.to_primary, max_interference=0.3)
    pulled = (state.multiplier[:, 0] + 10 * auxiliary) / 10
    analog = (pulled @ torch.linalg.pinv(state.baseband[:, 0])).sgn()
    multiplier = state.multiplier[:, 0] + 10 * (auxiliary - analog @ torch.linalg.pinv(analog) @ pulled)
    torch.testing.assert_close(after.analog, analog, atol=1e-5, rtol=0)
    torch.testing.assert_close(after.multiplier[:, 0], multiplier, atol=1e-4, rtol=0)


def test_a_paper_iteration_of_algorithm_2_is_its_equation():
    scenario = small(snr_db=10)
    channel = scenario.channel / scenario.channel.abs().square().mean((1, 2), keepdim=True).sqrt()
    task = task_of(scenario.replace(channel=channel), th.Hardware(2))
    solver = AdmmCombiner(penalty=1.0, scale_free=False, random_start=True)
    data, state = solver.prepare(task, task.optimum.precoder)
    state = state._replace(multiplier=gaussian(3, 1, 6, 2))
    signal, interference, eye = channel @ task.optimum.precoder[:, 0], scenario.from_primary, torch.eye(6).double()
    covariance = signal @ signal.mH + interference @ interference.mH + 0.1 * eye
    expected = torch.linalg.solve(covariance + eye, signal - state.multiplier[:, 0] + state.hybrid[:, 0])
    torch.testing.assert_close(solver.step(data, state, 0).auxiliary[:, 0], expected)


def test_the_inner_tolerance_falls_tenfold_when_both_residuals_reach_it():
    solver = AdmmPrecoder(penalty=10.0, step_size=1e-3, inner_tolerance=1e-2, scale_free=False)
    data, state = solver.prepare(task_of(small(2), th.Hardware(2)))
    state = state._replace(hybrid=state.auxiliary + torch.tensor([0.0, 1.0])[:, None, None, None])
    assert solver.step(data, state, 0).memory.inner_tolerance.tolist() == pytest.approx([1e-3, 1e-2])


def test_the_methods_rank_as_claimed_beside_a_primary():
    scenario = draw_scenario(8, seed=1)
    joint, admm, frobenius, omp = (share(th.solve(scenario, th.Hardware(4), m)) for m in [*FLEXIBLE, "omp"])
    assert 1 > joint > admm > frobenius > omp
    assert joint > 0.96
    assert frobenius > 0.92


def test_fast_joint_beats_strong_baselines_with_no_primary():
    scenario, hardware = draw_scenario(16, max_interference=None), th.Hardware(4)
    shares = [share(th.solve(scenario, hardware, method)) for method in BASELINES[1:]]
    assert share(th.solve(scenario, hardware, preset="fast")) > max(shares)
    assert min(shares) > 0.96


@pytest.mark.parametrize("method", FLEXIBLE)
def test_a_tight_budget_is_met_by_nulling_not_by_silence(method):
    assert share(th.solve(draw_scenario(4, snr_db=10, max_interference=1e-4), th.Hardware(4), method)) > 0.93


@pytest.mark.parametrize("hardware", [th.Hardware(2, 4, 4), th.Hardware(2, 5, 6), th.Hardware(4, 12, 6)])
def test_enough_chains_give_the_digital_optimum(hardware):
    design = th.solve(small(max_interference=[0.3, 0.01]), hardware)
    torch.testing.assert_close(design.rate, design.bound, rtol=1e-7, atol=0)


@pytest.mark.parametrize("bits", [None, 2])
def test_restarts_and_an_earlier_design_never_lose(bits):
    scenario, hardware = small(8), th.Hardware(2, phase_bits=bits)
    first = quick(scenario, hardware, "joint")
    for better in (quick(scenario, hardware, "joint", restarts=3), quick(scenario, hardware, "joint", start=first)):
        assert (better.rate >= first.rate * (1 - 1e-4)).all()
        assert better.rate.mean() > first.rate.mean()


@pytest.mark.parametrize("bits", [1, 2])
def test_optimising_on_the_grid_beats_rounding_once(bits):
    scenario, hardware = draw_scenario(4, tx=32, max_interference=10.0), th.Hardware(3, phase_bits=bits)
    continuous = th.solve(scenario, th.Hardware(3), preset="fast")
    rounded = FeasibilityLayer(hardware)(scenario, continuous.precoder.analog, continuous.combiner.analog)
    assert share(th.solve(scenario, hardware)) > share(rounded) + 0.03


def test_coinciding_analog_columns_act_as_one():
    scenario, column = small(), (gaussian(12, 1), gaussian(6, 1))
    twice = FeasibilityLayer(th.Hardware(2))(scenario, *(phases.expand(-1, 2) for phases in column))
    assert_keeps_promises(twice, scenario, th.Hardware(2))
    torch.testing.assert_close(twice.rate, FeasibilityLayer(th.Hardware(1))(scenario, *column).rate)


def test_a_flat_band_is_the_narrowband_link():
    narrow = small()
    links = [link[:, None].expand(-1, 4, -1, -1) for link in (narrow.channel, narrow.to_primary, narrow.from_primary)]
    wide, single = (
        th.solve(s, th.Hardware(2)) for s in (th.Scenario(*links, max_interference=0.3, wideband=True), narrow)
    )
    torch.testing.assert_close(wide.bound, single.bound)
    torch.testing.assert_close(wide.rate.mean(), single.rate.mean(), rtol=1e-2, atol=0)


def test_any_precoder_pairs_with_any_combiner():
    scenario, hardware = small(), th.Hardware(2)
    mixed = th.solve(scenario, hardware, Transceiver(AdmmPrecoder(iterations=12, check_every=4), OmpCombiner()))
    assert_keeps_promises(mixed, scenario, hardware)
    torch.testing.assert_close(mixed.precoder.matrix, quick(scenario, hardware, "admm").precoder.matrix)


def test_omp_picks_from_the_users_codebook():
    codebook = np.fft.fft(np.eye(12))
    analog = th.solve(small().replace(tx_codebook=codebook), th.Hardware(2), "omp").precoder.analog
    np.testing.assert_allclose(abs(codebook.conj().T @ analog.numpy()).max(1), 12)


def test_status_tells_converged_from_cut_short():
    assert (th.solve(small(), th.Hardware(2), iterations=2000).status == th.Status.CONVERGED).all()
    assert (th.solve(small(), th.Hardware(2), "admm", iterations=2).status == th.Status.OUT_OF_ITERATIONS).all()


class TestRobust:
    @pytest.mark.parametrize("method", METHODS)
    def test_the_worst_error_breaks_only_the_plain_design(self, method, dtype):
        known, hardware = small(dtype=dtype), th.Hardware(2)
        for radius, kept in [(None, False), (0.3, True)]:
            design = quick(known.replace(to_primary_error=radius), hardware, method)
            worst = known.to_primary + worst_case_error(known.to_primary, design.precoder.matrix, 0.3)
            interference = th.evaluate(design, known.replace(to_primary=worst)).interference
            assert bool((interference <= 0.3 * (1 + 1e-6)).all()) == kept

    @pytest.mark.parametrize("method", ["digital", "joint"])
    @pytest.mark.parametrize("radius", [0.0, 0.01, 0.3, 3.0])
    def test_it_is_no_worse_than_turning_the_plain_design_down(self, method, radius):
        scenario, hardware = small(6), th.Hardware(2)
        plain = th.solve(scenario, hardware, method)
        precoder = plain.precoder.matrix
        worst = (scenario.to_primary @ precoder).norm(dim=(1, 2)) + radius * precoder.norm(dim=(1, 2))
        quieter = precoder * (0.3**0.5 / worst).clamp_max(1)[:, None, None]
        fallback = th.ops.rate(scenario.channel, quieter, plain.combiner.matrix, from_primary=scenario.from_primary)
        assert (
            th.solve(scenario.replace(to_primary_error=radius), hardware, method).rate.mean() >= fallback.mean() * 0.999
        )

    def test_the_error_models_own_bound_is_enough(self):
        truth = small(40)
        design = th.solve(estimate_scenario(truth, 0.1, robust=True), th.Hardware(2), "digital")
        assert (th.evaluate(design, truth).interference <= 0.3).all()


def test_a_band_keeps_both_streams_where_the_fit_to_all_subcarriers_loses_one():
    scenario = draw_scenario(8, band=Band(64), max_interference=0.05, snr_db=15)[3]
    fit = {"warm_iterations": 68, "warm_penalty": 0.15}
    assert th.solve(scenario, th.Hardware(2), band_trials=1, **fit).rate < 13, "the case is a hard one for this fit"
    for options in (fit, {}):
        assert th.solve(scenario, th.Hardware(2), **options).rate > 18.9, "what Algorithms 1 and 2 reach"


def test_the_fast_preset_goes_on_only_for_samples_that_overdraw_a_budget():
    scenario = draw_scenario(48, tx=32, rx=4, snr_db=20, max_interference=1e-3, model=Geometric(24))
    patient, cut = (th.solve(scenario, th.Hardware(1), "joint", "fast", iterations=n).rate for n in (None, 7))
    assert (patient - cut).max() > 0.2
    assert (patient - cut).min() > -0.02
    assert 0 < ((patient - cut).abs() < 1e-3).sum() < 48


def test_restarts_try_other_paths_on_a_band():
    scenario, hardware = draw_scenario(8, tx=32, rx=8, primary_rx=4, band=Band(8)), th.Hardware(2)
    once, often = (
        th.solve(scenario, hardware, iterations=40, warm_iterations=40, band_trials=1, restarts=n).rate for n in (1, 4)
    )
    assert (often / once).max() > 1.001


@pytest.mark.parametrize("streams", [1, 2])
def test_digital_reaches_the_bound_on_parallel_channels_where_streams_tie(streams):
    channel, leak = (torch.diag_embed(gaussian(24, 5, seed=seed)).requires_grad_() for seed in (0, 1))
    design = th.solve(th.Scenario(channel, leak, max_interference=0.5), th.Hardware(streams), "digital", unroll="all")
    torch.testing.assert_close(design.rate, design.bound, rtol=1e-5, atol=0)
    assert torch.autograd.grad(design.rate.sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize(
    ("band", "hardware"),
    [
        (None, th.Hardware(2, phase_bits=1)),
        (None, th.Hardware(2, connectivity="subarray", phase_bits=2)),
        (Band(4), th.Hardware(2, phase_bits=2)),
        (Band(12), th.Hardware(2)),
    ],
    ids=["one bit", "few-bit subarrays", "few-bit band", "band"],
)
def test_joint_is_at_or_above_admm_on_any_hardware(band, hardware):
    scenario = draw_scenario(8, tx=24, rx=8, primary_rx=4, max_interference=3.0, band=band)
    assert share(th.solve(scenario, hardware)) >= share(th.solve(scenario, hardware, "admm"))


def test_annealing_finds_the_best_one_bit_beam_of_a_small_array():
    channel = gaussian(6, 1, 8)
    signs = 1 - 2.0 * (torch.arange(256)[None] >> torch.arange(8)[:, None] & 1)
    best = (1 + (channel[:, 0] @ signs.to(channel.dtype)).abs().amax(1) ** 2 / 8).log2()
    torch.testing.assert_close(th.solve(th.Scenario(channel), th.Hardware(1, phase_bits=1)).rate, best)


def test_a_very_deep_null_is_still_found():
    assert share(th.solve(draw_scenario(4, snr_db=10, max_interference=1e-8), th.Hardware(4))) > 0.93


@pytest.mark.parametrize("users", [None, 2])
@pytest.mark.parametrize("ends", ["both", "tx", "rx"])
def test_the_objectives_gradient_is_autograds(users, ends):
    scenario = small(band=Band(2), max_interference=[0.3, 1.0], users=users).replace(to_primary_error=0.1)
    task = task_of(scenario, th.Hardware(2, 5, 3))
    uplink = Uplink.of(
        task.problem, task.tx if ends != "rx" else None, task.rx if ends != "tx" else None, 2, task.dtype
    )
    count = uplink.layout.phases + 2 * math.prod(uplink.layout.sizes)
    variables = gaussian(3, 1, count).real.clone().requires_grad_()
    at = objective.evaluate_uplink(uplink, variables, torch.tensor([0.5, 0.3, 0.2]).double().expand(3, 2, -1))
    (expected,) = torch.autograd.grad(at.rate.value.sum(), variables)
    torch.testing.assert_close(-2 * objective.packed_gradient(uplink, at), expected)
