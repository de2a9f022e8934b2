"""Weighted MMSE, from Shi, Razaviyayn, Luo and He, "An Iteratively Weighted MMSE Approach to Distributed
Sum-Utility Maximization for a MIMO Interfering Broadcast Channel" (2011).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import generic_phases
from torchhybrid.ops.loop import iterate
from torchhybrid.ops.wmmse import Iterate, wmmse_step
from torchhybrid.solvers.base import DIGITAL_ENDS, Solver, Stage, Task
from torchhybrid.solvers.baseband import both_stages
from torchhybrid.solvers.baselines.linear import powered, within_budgets
from torchhybrid.solvers.baselines.zero_forcing import regularised_inverse
from torchhybrid.solvers.joint.users import reduced
from torchhybrid.solvers.monitor import budget_shares


class _Data(NamedTuple):
    channel: Tensor
    weights: Tensor
    budgets: Budgets


class _State(NamedTuple):
    iterate: Iterate
    rise: Tensor


def _start(streams: int, channel: Tensor, weights: Tensor) -> Tensor:
    """Regularised zero-forcing; the powers are uneven, or two users with one channel would stay on a saddle."""
    equal = powered(regularised_inverse(streams, channel, weights), weights, "equal")
    return equal * (1 + 0.02 * generic_phases(1, equal.shape[-1], equal).real)


@dataclass(eq=False, kw_only=True)
class Wmmse(Solver):
    """Digital WMMSE, until an iteration raises the rate by less than the share `tolerance`."""

    lacks = frozenset({"start", "unroll"})
    maximises_rate = True
    iterations: int = 500
    tolerance: float = 1e-6
    check_every: int = 5

    def step(self, data: _Data, state: _State, _: int) -> _State:
        after = wmmse_step(*data, state.iterate)
        return _State(after, (after.rate - state.iterate.rate).mean(1))

    def finished(self, _: _Data, state: _State) -> Tensor:
        return state.rise <= self.tolerance * state.iterate.rate.mean(1)

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        problem, basis = reduced(task.problem)
        first = within_budgets(problem, partial(_start, task.streams))
        data = _Data(problem.by_user(problem.whitened), problem.weights[:, None], problem.budgets)
        state = _State(
            Iterate(first.precoder, task.optimum.multipliers, first.ceiling),
            torch.full_like(first.ceiling[:, 0], torch.inf),
        )

        def measure(latest: _State) -> dict[str, Tensor]:
            usage = problem.budgets.usage(latest.iterate.precoder)
            return {"rate": latest.iterate.rate.mean(1), "change": latest.rise, **budget_shares(usage)}

        observe = task.monitor.observer("precoder", lambda _, state: state, measure) if task.monitor else None
        state, converged = iterate(
            self.step, self.finished, data, state, range(self.iterations), self.check_every, observe
        )
        precoder, multipliers, _ = state.iterate
        found = first._replace(precoder=precoder if basis is None else basis @ precoder, multipliers=multipliers)
        return both_stages(task, DIGITAL_ENDS, found, converged)
