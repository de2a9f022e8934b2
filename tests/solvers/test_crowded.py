"""Choosing users, the bound of a crowded cell, and inputs on which a solver can stall."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import gaussian, small

ONE = th.Hardware(1)


def single_antennas(samples, users, tx, **settings):
    return small(samples, users=users, tx=tx, **{"rx": 1, "snr_db": 30, "max_interference": None} | settings)


def best_zero_forcing(channel):
    """Over every set of users, with water-filling; `channel` is [user, tx] at unit noise and power."""
    best = 0.0
    for size in range(1, min(channel.shape) + 1):
        for rows in itertools.combinations(channel, size):
            floors = np.linalg.inv(np.array(rows) @ np.array(rows).conj().T).diagonal().real
            level = (1 + floors.sum()) / size
            best = max(best, np.log2(level / floors).sum() * (level > floors.max()))
    return best


@pytest.mark.parametrize(("users", "tx"), [(6, 6), (8, 4)])
def test_digital_matches_zero_forcing_on_the_best_of_all_sets(users, tx):
    scenario = single_antennas(12, users, tx)
    best = np.array([best_zero_forcing(channel[:, 0].numpy() * 1e3**0.5) for channel in scenario.channel])
    rate = th.solve(scenario, ONE, "digital").rate.numpy()
    assert rate.mean() >= 0.999 * best.mean()
    assert (rate >= 0.98 * best).all()


def test_one_chain_serves_the_user_whose_phases_gain_most():
    scenario = single_antennas(24, 4, 16, snr_db=10)
    gains = scenario.channel.abs().sum((-2, -1)).square().amax(-1) * 10 / 16
    torch.testing.assert_close(th.solve(scenario, th.Hardware(1, 1)).rate, (1 + gains).log2(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("limit", [None, 0.1])
def test_a_weight_of_zero_never_beats_the_layers_own_choice(limit):
    scenario, layer = single_antennas(16, 4, 16, max_interference=limit), th.learning.FeasibilityLayer(ONE)
    phases = gaussian(16, 16, 4).angle()
    without_one = torch.stack([layer(scenario.replace(weights=weights), phases).rate for weights in 1 - np.eye(4)])
    assert (layer(scenario, phases).rate >= 0.98 * without_one.amax(0)).all()


@pytest.mark.parametrize(("rx", "weights"), [(1, [1.0] * 5), (1, [3.0, 1, 2, 1, 0.5]), (2, [1.0] * 5)])
def test_the_bound_of_a_crowded_cell_is_its_capacity(rx, weights):
    scenario = single_antennas(1, 5, 2, rx=rx, snr_db=5, weights=weights)
    order, channel = np.argsort(weights)[::-1], scenario.channel[0].numpy() * 10**0.25
    covariances = [cp.Variable((rx, rx), hermitian=rx > 1, symmetric=rx == 1) for _ in order]
    heard = itertools.accumulate(channel[u].conj().T @ q @ channel[u] for u, q in zip(order, covariances, strict=True))
    steps = -np.diff(np.array(weights)[order], append=0)
    capacity = cp.Problem(
        cp.Maximize(sum(step * cp.log_det(np.eye(2) + part) for step, part in zip(steps, heard, strict=True) if step)),
        [cp.real(cp.Constant(0j) + sum(cp.trace(q) for q in covariances)) <= 1, *(q >> 0 for q in covariances)],
    ).solve(cp.SCS, eps=1e-7)
    assert 0.99999 <= th.solve(scenario, ONE, "zf").bound * np.log(2) / capacity <= 1.005


@pytest.mark.parametrize("name", ["max_power", "max_interference", "channel"])
def test_that_bound_has_its_gradient(name):
    scenario = single_antennas(4, 8, 4, snr_db=10, max_interference=0.1, primary_rx=2, weights=[2.0] + [1.0] * 7)

    def bound(factor):
        return th.solve(scenario.replace(**{name: getattr(scenario, name) * factor}), ONE, "zf").bound.sum()

    factor = torch.ones((), dtype=torch.float64, requires_grad=True)
    bound(factor).backward()
    assert float(factor.grad) == pytest.approx(float((bound(1.05) - bound(0.95)) / 0.1), rel=0.05)


@pytest.mark.parametrize("error", [0.15, 0.2, 0.215, 0.3])  # ε² P / I from 0.45 to 1.8
@pytest.mark.parametrize(("method", "users"), [("digital", 3), ("digital", None), ("joint", 3), ("joint", None)])
def test_robust_gradients_are_the_rates_derivatives(method, users, error):
    scenario = small(4, users=users, rx=1, tx=16, snr_db=10, primary_rx=4, primary_streams=0, max_interference=0.05)
    options = {"tolerance": 1e-12} if method == "digital" else {"iterations": 400, "tolerance": 1e-7}

    def rate(factors, **start):
        levels = {"max_power": factors[0], "max_interference": 0.05 * factors[1], "to_primary_error": error}
        return th.solve(scenario.replace(**levels), ONE, method, **options, **start)

    factors = torch.ones(2, dtype=torch.float64, requires_grad=True)
    design = rate(factors)
    design.rate.mean().backward()
    start = {"start": design.detach()} if method == "joint" else {}
    steps = 0.01 * torch.eye(2, dtype=torch.float64)
    expected = [(rate(1 + step, **start).rate - rate(1 - step, **start).rate).mean() / 0.02 for step in steps]
    torch.testing.assert_close(factors.grad, torch.stack(expected), rtol=0, atol=0.05 * sum(expected).item())
    assert (design.rate <= design.bound * (1 + 1e-6)).all()


def test_a_robust_precoder_follows_its_split_in_the_gradient():
    scenario, phases = small(3, max_interference=0.05), gaussian(3, 12, 6)

    def power(error):
        layer = th.learning.FeasibilityLayer(th.Hardware(2, 6, connectivity=("full", "digital")))
        return layer(scenario.replace(to_primary_error=error), phases).precoder.matrix[:, :4].abs().square().sum()

    error = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    power(error).backward()
    assert float(error.grad) == pytest.approx(float((power(0.2525) - power(0.2475)) / 0.005), rel=0.03)


@pytest.mark.parametrize("wiring", ["full", ("digital", "full")])
def test_a_paired_precoder_ends_with_the_baseband_for_its_combiners(wiring):
    scenario, hardware = single_antennas(6, 3, 16, rx=4), th.Hardware(1, connectivity=wiring)
    design = th.solve(scenario, hardware, "admm-frobenius")
    analog = None if design.precoder.digital else design.precoder.analog
    best = th.complete(scenario, hardware, th.Beamformer(analog), th.Beamformer(design.combiner.analog))
    assert design.rate.mean() >= 0.999 * best.rate.mean()


@pytest.mark.parametrize("method", ["mo-altmin", "pe-altmin", "sohrabi-yu", "admm", "admm-frobenius", "joint"])
@pytest.mark.parametrize("turned", [False, True], ids=["real", "real but for each antenna's phase"])
def test_real_channels_are_no_saddle(method, turned):
    channel, turns = gaussian(24, 4, 16), gaussian(16, seed=1).sgn() ** turned
    real, nudged = th.Scenario(channel.real * turns), th.Scenario((channel.real + 0.03j * channel.imag) * turns)
    rate = th.evaluate(th.solve(nudged, th.Hardware(2), method), real).rate.mean()
    assert th.solve(real, th.Hardware(2), method).rate.mean() >= 0.98 * rate


@pytest.mark.parametrize("method", ["sic", "sdr-altmin"])
def test_the_subarray_baselines_warn_on_full_wiring(method):
    with pytest.warns(UserWarning, match="published for subarrays"):
        th.solve(small(), th.Hardware(2), method)
    with warnings.catch_warnings(action="error"):
        th.solve(small(), th.Hardware(2, connectivity="subarray"), method)


@pytest.mark.parametrize("users", [None, 4])
def test_converged_is_the_usual_status_and_means_that_little_is_left(users):
    scenario = th.channels.draw_scenario(16, tx=32, rx=1 if users else 8, users=users, primary_rx=8, snr_db=10)
    hardware = th.Hardware(1 if users else 2)
    default, brief, long = (
        th.solve(scenario, hardware, **options) for options in ({}, {"iterations": 3}, {"iterations": 1000})
    )
    assert (default.status == th.Status.CONVERGED).all()
    assert default.rate.mean() >= 0.997 * long.rate.mean()
    assert (brief.status == th.Status.OUT_OF_ITERATIONS).all()
    assert brief.rate.mean() < 0.997 * long.rate.mean()
