"""The goals that run in the dual uplink, against the general search that they replace."""

import pytest
import torch

import torchhybrid as th
from torchhybrid.learning import FeasibilityLayer
from torchhybrid.solvers.general import solver as general

GOALS = [{"objective": "max-min"}, {"objective": "proportional-fair"}, {"objective": "min-power", "min_rates": 0.5}]


def cell(samples=4, **fields):
    drawn = th.channels.draw_scenario(samples, users=3, rx=1, tx=12, snr_db=10, primary_rx=2, max_interference=0.3)
    return drawn.replace(**fields)


@pytest.mark.parametrize("method", ["digital", "joint"])
@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal["objective"])
def test_the_quick_way_needs_no_general_search_and_is_as_good(goal, method, monkeypatch):
    scenario = cell(**goal, weights=[1.0, 2.0, 1.5])
    with monkeypatch.context() as patch:
        patch.setattr(general.General, "_thoroughly", None)
        design = th.solve(scenario, th.Hardware(1), method)
    monkeypatch.setattr(general, "is_fair_problem", lambda *_: False)
    thorough = th.solve(scenario, th.Hardware(1), method).objective
    assert th.evaluate(design, scenario).feasible.all()
    assert (design.objective - thorough).mean() > -(1e-3 if method == "digital" else 5e-3) * thorough.abs().mean()


@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal["objective"])
def test_its_gradient_matches_finite_differences(goal):
    scenario, step = cell(2, **goal), 0.02

    def value(shift):
        gains = 1 + shift * torch.tensor([1.0, -0.5, 0.7], dtype=torch.float64)[:, None, None]
        moved = scenario.replace(channel=scenario.channel * gains, max_interference=0.3 * (1 + shift))
        return th.solve(moved, th.Hardware(1), "digital", tolerance=1e-8).objective.sum()

    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(value(shift), shift)
    assert float(slope) == pytest.approx(float(value(step) - value(-step)) / (2 * step), rel=0.02)


def test_antenna_limits_lose_nothing_by_their_quick_start(monkeypatch):
    scenario = cell(max_antenna_power=1 / 12)
    design = th.solve(scenario, th.Hardware(1))
    monkeypatch.setattr(general, "is_antenna_problem", lambda *_: False)
    assert th.evaluate(design, scenario).feasible.all()
    assert design.rate.mean() > 0.995 * th.solve(scenario, th.Hardware(1)).rate.mean()


def test_a_layer_with_few_iterations_keeps_the_budgets_and_says_that_it_stopped_short():
    scenario, phases = cell(8), 7 * torch.rand(8, 12, 3, generator=torch.Generator().manual_seed(0))
    brief, whole = (FeasibilityLayer(th.Hardware(1), iterations)(scenario, phases) for iterations in (1, None))
    assert th.evaluate(brief, scenario).feasible.all()
    assert brief.rate.mean() < whole.rate.mean()
    assert (brief.status[brief.rate < 0.99 * whole.rate] == th.Status.OUT_OF_ITERATIONS).all()


@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal["objective"])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_its_curves_lead_to_the_design(goal, backend):
    design = th.solve(cell(2, **goal), th.Hardware(1), history=True, backend=backend)
    objective, rate, residual = (design.history[f"general/{name}"] for name in ("objective", "rate", "residual"))
    assert len(objective) == len(rate) == len(residual) > 15
    torch.testing.assert_close(objective[-2], design.objective, rtol=0.02, atol=0)
    torch.testing.assert_close(rate[-2], design.rate, rtol=0.02, atol=0)
