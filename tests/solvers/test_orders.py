"""Orders that must hold in the mean, on seeded draws: at full load, in overload, at 30 dB and beside deep nulls."""

from functools import cache

import pytest
import torch

import torchhybrid as th
from tests.support import small

SLACK = 0.995  # two local optima of one problem differ by about this much, in the mean of a small batch
CELLS = {
    "full load": {"users": 6, "tx": 6, "snr_db": 30, "max_interference": None},
    "overload": {"users": 10, "tx": 6, "snr_db": 30, "max_interference": None},
    "overload beside a primary": {"users": 8, "tx": 8, "snr_db": 20, "max_interference": 0.1, "primary_rx": 2},
    "two antennas each": {"users": 3, "rx": 2, "tx": 12, "snr_db": 30, "max_interference": None},
    "deep null": {"users": 3, "tx": 16, "snr_db": 40, "max_interference": 1e-4, "primary_rx": 4},
}
cells = pytest.mark.parametrize("name", CELLS)


def drawn(name):
    return small(12, **{"rx": 1, "primary_streams": 0} | CELLS[name])


@cache
def mean_rate(name, method="joint", chains=None, power=1.0, users=None, **hardware):
    scenario = drawn(name)
    scenario = scenario.replace(channel=scenario.channel[:, :users], rx_codebook=None, max_power=power)
    design = th.solve(scenario, th.Hardware(1, chains, **hardware), method)
    assert (design.rate <= design.bound * (1 + 1e-9)).all()
    return design.rate.mean()


def assert_rising(rates):
    assert (torch.stack(rates[1:]) >= SLACK * torch.stack(rates[:-1])).all(), rates


@cells
@pytest.mark.parametrize("baseline", ["admm-frobenius", "phased-zf", "hybrid-bd", "two-stage"])
def test_joint_is_at_or_above_every_hybrid_baseline(name, baseline):
    assert_rising([mean_rate(name, baseline), mean_rate(name)])


@cells
@pytest.mark.parametrize("other", ["joint", "wmmse", "zf", "rzf", "bd"])
def test_nothing_is_above_digital(name, other):
    assert_rising([mean_rate(name, other), mean_rate(name, "digital")])


@cells
def test_more_chains_never_cost_rate(name):
    assert_rising([*(mean_rate(name, chains=chains) for chains in (1, 2, 3, 5)), mean_rate(name, "digital")])


@cells
def test_more_bits_never_cost_rate(name):
    assert_rising([mean_rate(name, chains=3, phase_bits=bits) for bits in (1, 3)] + [mean_rate(name, chains=3)])


@cells
@pytest.mark.parametrize("wiring", ["full", "subarray", "digital"])
def test_more_power_never_costs_rate(name, wiring):
    assert_rising([mean_rate(name, chains=3, power=power, connectivity=wiring) for power in (1.0, 10.0)])


@cells
@pytest.mark.parametrize("method", ["joint", "digital"])
def test_more_users_never_cost_rate(name, method):
    total = CELLS[name]["users"]
    assert_rising([mean_rate(name, method, chains=3, users=users) for users in (total // 2, total - 1, None)])


@pytest.mark.parametrize("baseline", ["admm", "admm-frobenius", "omp", "pe-altmin", "mo-altmin", "sohrabi-yu"])
@pytest.mark.parametrize("limit", [None, 1e-4])
def test_joint_leads_on_one_link(baseline, limit):
    scenario = small(12, tx=16, snr_db=30, max_interference=limit)
    assert_rising([th.solve(scenario, th.Hardware(2), name).rate.mean() for name in (baseline, "joint", "digital")])
