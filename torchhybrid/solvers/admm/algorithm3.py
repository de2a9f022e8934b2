"""Algorithm 3: the feasible precoder nearest to the digital one."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.projection import project
from torchhybrid.solvers.admm.step import Admm, AdmmData, AdmmState, Tuning, search_steps
from torchhybrid.solvers.base import Precoder, Stage, Task
from torchhybrid.solvers.baseband import projected_stage, working_dtype


class _Terms(NamedTuple):
    digital: Tensor
    budgets: Budgets
    search_steps: int | None


@dataclass(eq=False, kw_only=True)
class FrobeniusPrecoder(Admm, Precoder):
    """Algorithm 3, with the options of every ADMM solver."""

    def prepare(self, task: Task) -> tuple[AdmmData, AdmmState]:
        digital, dtype = task.optimum.precoder, working_dtype(task, self.single_precision)
        terms = _Terms(
            digital.to(dtype), task.problem.budgets.to(dtype), search_steps(task, 2) if self.scale_free else None
        )
        weights = torch.zeros_like(task.optimum.prices)
        return self.init(task, task.tx, digital, task.start and task.start.tx, terms, weights)

    def auxiliary_step(
        self, data: AdmmData, state: AdmmState, anchor: Tensor, penalty: Tensor, tuning: Tuning
    ) -> tuple[Tensor, Tensor]:
        """T = Π_S{(F_D - K + δ F_RF F_BB) / (δ + 1)}."""
        blend = anchor + (data.terms.digital - anchor) * (1 + penalty).reciprocal()
        return project(blend, data.terms.budgets, state.memory, data.terms.search_steps)

    def forward(self, task: Task) -> Stage:
        state, converged = self.run(task, *self.prepare(task))
        return projected_stage(task, state.analog, state.hybrid, converged, restore=self.scale_free)
