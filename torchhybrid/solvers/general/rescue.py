"""Other starts for samples that miss a demand, before they are called infeasible."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchhybrid.ops.linalg import safe_reciprocal
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import Stages, Task
from torchhybrid.solvers.general.power import scaled
from torchhybrid.solvers.general.search import better, stage_values

NEAR = 0.5  # of each least rate: from there, another local optimum may meet them all
RESEEDS = 3  # each costs a search of the samples that still miss
BACK_OFF, BACK_OFFS = 0.25, 32  # the factor on the power in each step, and the steps


def _for_objective(objective: str, by_demands: bool, task: Task) -> Task:
    """The task without demands. `by_demands` weighs each user by its least rate."""
    scenario, problem = task.goal.scenario, task.problem
    weights = scenario.weights
    if by_demands and (least := scenario.min_rates) is not None:
        highest = least.amax(-1, keepdim=True)
        weights = torch.where(highest > 0, least * safe_reciprocal(highest), 1)
    elif objective == "max-min" and weights is not None:
        weights = weights + (weights == 0).all(-1, keepdim=True)
    problem = problem._replace(weights=weights) if by_demands and weights is not None else problem
    scenario = scenario.replace(objective=objective, weights=weights, min_rates=None, constraints=None)
    return replace(task, problem=problem, goal=replace(task.goal, source=lambda: scenario))


def _reseeded(goal: Callable[[Task], Task], count: int, task: Task) -> Task:
    return replace(goal(task), seed=(task.seed + count) % 2**63)


def easier_goals(scenario: Scenario, discrete: bool) -> list[Callable[[Task], Task]]:
    """First the least share of the least rates; then the named objectives, whose own designs may meet them.

    A `discrete` search ends where its draws and its rounding take it, so there the first is tried again on other seeds.
    """
    if scenario.min_rates is None:
        return []
    goals = [("max-min", True), ("sum-rate", False), ("proportional-fair", False), ("max-min", False)]
    easier: list[Callable[[Task], Task]] = [
        partial(_for_objective, *goal) for goal in (goals if scenario.users > 1 else goals[1:2])
    ]
    return easier + [partial(_reseeded, easier[0], count) for count in range(1, 1 + RESEEDS * discrete)]


@torch.no_grad()
def worth_rescuing(task: Task, found: Stages, tried: bool) -> Tensor:
    """[batch]: a demand is missed, and the least rates are not beyond the bound, nor far off after one attempt."""
    goal, values = task.goal, stage_values(task, found)
    wanted = goal.miss(values) > 0
    if (least := goal.scenario.min_rates) is None:
        return wanted
    ceiling = task.optimum.ceiling.mean(1) / NATS_PER_BIT
    possible = (least.reshape(task.problem.weights.shape).sum(1) <= ceiling) | goal.limits.band
    return wanted & possible & ((values.demands[:, : goal.least_rates].exp() > NEAR).all(1) | (not tried))


def backed_off(task: Task, found: Stages) -> Stages:
    """The best of the design at ever less power."""
    best, factor = found, torch.full_like(task.problem.weights[:, 0], BACK_OFF)
    for step in range(1, BACK_OFFS + 1):
        best = better(task, scaled(found, factor**step), best)
    return best
