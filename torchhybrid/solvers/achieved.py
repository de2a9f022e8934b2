"""The rate that an iterate really achieves, so that the methods' curves can be compared."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchhybrid.analog.fitting import baseband_step, initial_analog
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.rate import matched_filter
from torchhybrid.ops.wmmse import sum_rate
from torchhybrid.solvers.base import Task
from torchhybrid.solvers.monitor import budget_shares


def achieved_rate(task: Task, precoder: Tensor, combiner: Tensor | None = None) -> Tensor:
    """[batch], with `precoder` scaled into the budgets.

    Until there is a `combiner`, the receiver has the phases of the MMSE filter, from which its own stage begins.
    """
    precoder = task.problem.budgets.shrink(precoder)
    precoder = precoder * task.goal.limits.shrinkage(precoder)
    if combiner is None:
        combiner = matched_filter(*task.problem.reception(precoder))[0]
        if not task.rx.unconstrained(combiner.shape[-1], combiner.shape[1]):
            combiner = task.rx.project(initial_analog(combiner, task.rx))[:, None]
    return task.problem.sum_rate(precoder, combiner).mean(1)


def end_curves(task: Task, iterate: Tensor, realised: Tensor, precoder: Tensor | None) -> dict[str, Tensor]:
    """Of a combiner for `precoder` if that is given, else of a precoder. `realised` is the iterate on the hardware."""
    problem = task.problem
    if precoder is None:
        rate = sum_rate(problem.by_user(problem.whitened), problem.weights[:, None], iterate)
    else:
        rate = problem.sum_rate(precoder, iterate)
    achieved = achieved_rate(task, realised) if precoder is None else achieved_rate(task, precoder, realised)
    usage = problem.budgets.usage(iterate if precoder is None else precoder)
    return {"rate": rate.mean(1), "achieved": achieved, **budget_shares(usage)}


def analog_observer(task: Task, precoder: Tensor | None) -> Callable[..., None] | None:
    """For states (analog, value, change)."""

    def measure(state: Any) -> dict[str, Tensor]:
        matrix = (analog := state[0].to(DOUBLE))[:, None]
        if precoder is None:
            matrix = task.problem.budgets.saturate(matrix @ baseband_step(task.optimum.precoder, analog))
        return {"change": state[2].abs(), **end_curves(task, matrix, matrix, precoder)}

    group = "precoder" if precoder is None else "combiner"
    return task.monitor.observer(group, lambda _, state: state, measure) if task.monitor else None
