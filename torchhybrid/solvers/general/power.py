"""The power at which a search works. Starts made at a cap that does not bind aim at nulls far deeper than needed."""

from dataclasses import replace

import torch
from torch import Tensor

from torchhybrid.ops.linalg import energy, safe_reciprocal
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.ops.waterfilling import fill
from torchhybrid.solvers.base import Problem, Stage, Stages, Task

OVER_LONE_USERS = 4  # the power that users need together, roughly, over the sum of what each needs alone
LEAST_SHARE = 1e-20  # of the cap


def first_share(task: Task) -> Tensor:
    """[batch], the share of the power budget that the design is expected to use."""
    scenario, problem, antennas = task.goal.scenario, task.problem, task.goal.limits.antennas
    share = torch.ones_like(problem.weights[:, 0]) if antennas is None else antennas.limits.sum((1, 2)).clamp_max(1)
    if scenario.objective == "min-power" and scenario.min_rates is not None:
        gains = energy(problem.by_user(problem.whitened.detach())).mean(1) / task.streams
        snrs = (scenario.min_rates.reshape(gains.shape) * NATS_PER_BIT / task.streams).expm1()
        needed = OVER_LONE_USERS * task.streams * (snrs * safe_reciprocal(gains)).sum(1)
        share = torch.where(needed > 0, share.minimum(needed), share)
    return share.clamp_min(LEAST_SHARE)


def quieter(problem: Problem, share: Tensor) -> Problem:
    """In units where `share` [batch] of the power budget is 1, and is the budget."""
    power, budgets = share[:, None, None], problem.budgets
    amplitude = power.sqrt()[..., None]
    budgets = budgets._replace(
        leaks=budgets.leaks * amplitude[..., None],
        loading=budgets.loading * power,
        grams=budgets.grams * power[..., None, None],
    )
    return problem._replace(
        channel=problem.channel * amplitude,
        whitened=problem.whitened * amplitude,
        budgets=budgets,
        errors=None if problem.errors is None else problem.errors * power[..., None, None],
    )


def turned_down(task: Task, share: Tensor) -> Task:
    """The same goal in those units."""
    problem, power = quieter(task.problem, share), share[:, None, None]
    amplitude = task.goal.amplitude * power.sqrt()[..., None]
    goal = replace(task.goal, amplitude=amplitude, limits=task.goal.limits.in_units_of(power))
    optimum = fill(problem.whitened, problem.budgets, problem.users * task.streams)
    return replace(task, problem=problem, optimum=optimum, goal=goal)


def scaled(stages: Stages, share: Tensor) -> Stages:
    """With `share` [batch] times the power."""
    precoder: Stage = stages.precoder
    return stages._replace(precoder=precoder._replace(baseband=precoder.baseband * share.sqrt()[:, None, None, None]))
