"""Weighted MMSE, from Shi, Razaviyayn, Luo and He, "An Iteratively Weighted MMSE Approach to Distributed
Sum-Utility Maximization for a MIMO Interfering Broadcast Channel" (2011).
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchhybrid.ops.linalg import generic_phases
from torchhybrid.ops.wmmse import Iterate, Progress, WmmseLinks, improve
from torchhybrid.solvers.base import DIGITAL_ENDS, OTHER_NETWORKS, Solver, Stage, Task
from torchhybrid.solvers.baselines.linear import powered, within_budgets
from torchhybrid.solvers.baselines.zero_forcing import regularised_inverse
from torchhybrid.solvers.monitor import budget_shares
from torchhybrid.solvers.uplink.baseband import both_stages
from torchhybrid.solvers.uplink.users import reduced

UNEVENNESS = 0.02  # of the first amplitudes


def _start(streams: int, channel: Tensor, weights: Tensor) -> Tensor:
    """Regularised zero-forcing; the powers are uneven, or two users with one channel would stay on a saddle."""
    equal = powered(regularised_inverse(streams, channel, weights), weights, "equal")
    return equal * (1 + UNEVENNESS * generic_phases(1, equal.shape[-1], equal).real)


@dataclass(eq=False, kw_only=True)
class Wmmse(Solver):
    """Digital WMMSE, until an iteration raises the rate by less than the share `tolerance`."""

    lacks = frozenset({"start", "unroll"})
    maximises_rate, networks = True, OTHER_NETWORKS
    iterations: int = 500
    tolerance: float = 1e-6
    check_every: int = 5

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        problem, basis = reduced(task.problem)
        first = within_budgets(problem, partial(_start, task.streams))
        links = WmmseLinks(problem.by_user(problem.whitened), problem.weights[:, None], problem.budgets)
        start = Iterate(first.precoder, task.optimum.multipliers, first.ceiling)

        def measure(latest: Progress) -> dict[str, Tensor]:
            usage = problem.budgets.usage(latest.iterate.precoder)
            return {"rate": latest.iterate.rate.mean(1), "change": latest.rise, **budget_shares(usage)}

        observe = task.monitor.observer("precoder", lambda _, state: state, measure) if task.monitor else None
        (precoder, multipliers, _), converged = improve(
            links, start, self.iterations, self.tolerance, self.check_every, observe
        )
        found = first._replace(precoder=precoder if basis is None else basis @ precoder, multipliers=multipliers)
        return both_stages(task, DIGITAL_ENDS, found, converged)
