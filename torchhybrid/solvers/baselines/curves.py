"""The curves of the baselines that iterate on one analog stage."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchhybrid.analog.fitting import baseband_step, product
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.rate import information
from torchhybrid.solvers.achieved import achieved_rate
from torchhybrid.solvers.base import Task
from torchhybrid.solvers.monitor import budget_shares


def analog_observer(task: Task, precoder: Tensor | None) -> Callable[..., None] | None:
    """For states (analog, value, change): of the combiner for `precoder` if that is given, else of the precoder."""
    problem = task.problem

    def measure(state: Any) -> dict[str, Tensor]:
        analog, _, change = state
        if precoder is None:
            sent = problem.budgets.saturate(
                product(analog.to(DOUBLE), baseband_step(task.optimum.precoder, analog.to(DOUBLE)))
            )
            rate = information(problem.whitened @ sent) * problem.weights
        else:
            sent, rate = precoder, problem.sum_rate(precoder, analog[:, None].to(DOUBLE))
        achieved = achieved_rate(task, sent) if precoder is None else rate.mean(1)
        return {
            "change": change.abs(),
            "rate": rate.mean(1),
            "achieved": achieved,
            **budget_shares(problem.budgets.usage(sent)),
        }

    group = "precoder" if precoder is None else "combiner"
    return task.monitor.observer(group, lambda _, state: state, measure) if task.monitor else None
