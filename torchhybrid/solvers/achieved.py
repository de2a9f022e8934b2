"""The rate that an iterate really achieves, so that the methods' curves can be compared."""

from torch import Tensor

from torchhybrid.analog.fitting import initial_analog
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.base import Task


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
