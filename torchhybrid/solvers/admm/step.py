"""The ADMM iteration that Algorithms 1, 2 and 3 share; each adds only its auxiliary step.

In Algorithm 1's symbols, with the penalty α:

    Z    = argmin cost(Z) + α/2 ‖Z - (F_RF F_BB - Λ/α)‖²      `auxiliary_step`
    F_RF = Π_F{(Z + Λ/α) pinv(F_BB)}                          `analog_step`
    F_BB = pinv(F_RF) (Z + Λ/α)                               `baseband_step`
    Λ    = Λ + α (Z - F_RF F_BB)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.analog.fitting import analog_step, baseband_step, iteration_start, product
from torchhybrid.analog.network import Network
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import energy, plus, safe_reciprocal
from torchhybrid.ops.loop import detach, iterate
from torchhybrid.ops.projection import project, track_projection
from torchhybrid.solvers.achieved import end_achieved, end_curves
from torchhybrid.solvers.base import Component, Task
from torchhybrid.solvers.monitor import Curves

UNROLLED_NEWTON_STEPS = 4  # the projection's implicit gradient is exact only at the root


class Projection(NamedTuple):
    """Π_S for the iterates, each search starting from the last one's multipliers."""

    budgets: Budgets
    steps: int | None = None
    adjoint: Tensor | None = None  # of the basis; given, with the costs, if one bare Newton step is enough
    costs: Tensor | None = None

    @staticmethod
    def of(task: Task, dtype: torch.dtype, exact: bool) -> "Projection":
        budgets, unrolled = task.problem.budgets.to(dtype), task.unroll is not None
        if exact or unrolled:
            return Projection(budgets, None if exact else UNROLLED_NEWTON_STEPS)
        return Projection(budgets, 1, budgets.basis.mH.contiguous().resolve_conj(), budgets.costs(1))

    def __call__(self, matrix: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        if self.costs is None or self.adjoint is None:
            return project(matrix, self.budgets, multipliers, self.steps)
        return track_projection(matrix, self.budgets.basis, self.adjoint, self.costs, multipliers)


class Tuning(NamedTuple):
    """One iteration's settings: numbers for a classical solver, parameters for an unfolded one."""

    penalty: Tensor | float
    steps: tuple[Tensor | float, ...] = ()
    relaxation: Tensor | None = None
    multiplier_step: Tensor | None = None
    softness: Tensor | None = None


class AdmmData(NamedTuple):
    network: Network
    size: Tensor  # [batch], the squared norm that tolerances refer to
    terms: Any  # what the auxiliary step needs


class AdmmState(NamedTuple):
    auxiliary: Tensor  # Z, G or T [batch, subcarrier, antennas, streams]
    previous: Tensor  # the auxiliary variable one iteration ago
    analog: Tensor
    baseband: Tensor
    hybrid: Tensor  # analog · baseband
    multiplier: Tensor  # Λ, Π or K
    memory: Any  # what the auxiliary step carries over
    realisable: bool  # whether the analog stage is one that the hardware can make


class _Snapshot(NamedTuple):
    hybrid: Tensor
    analog: Tensor
    baseband: Tensor
    residual: Tensor
    change: Tensor


@dataclass(eq=False, kw_only=True)
class Admm(Component):
    """Options common to the three algorithms.

    Args:
        iterations: the most that a sample gets, N_max.
        penalty, growth: the first penalty, and the factor by which it grows over all iterations.
        residual_tolerance, change_tolerance: a sample stops when ‖Z - F_RF F_BB‖ and the change
            in Z are both below these.
        check_every: iterations between stopping checks.
        scale_free: the penalty, steps and tolerances are relative to the sample's own scale.
        random_start: start from random values, not from the digital solution.
        single_precision: iterate in complex64. The last step is exact in any case.
    """

    iterations: int = 200
    penalty: float = 0.7
    growth: float = 30.0
    residual_tolerance: float = 5e-4
    change_tolerance: float = 5e-4
    check_every: int = 10
    scale_free: bool = True
    random_start: bool = False
    single_precision: bool = False

    def dtype(self, task: Task) -> torch.dtype:
        """The precision of the iterations. Gradients through them keep the caller's."""
        return torch.complex64 if self.single_precision and task.unroll is None else task.dtype

    def tuning(self, data: AdmmData, index: int) -> Tuning:
        return Tuning(self.scheduled_penalty(index))

    def scheduled_penalty(self, index: int) -> float:
        return self.penalty * self.growth ** (index / self.iterations)

    def auxiliary_step(
        self, data: AdmmData, state: AdmmState, anchor: Tensor, penalty: Tensor | float, tuning: Tuning
    ) -> tuple[Tensor, Any]:
        """Minimise the algorithm's own cost plus penalty / 2 · ‖Z - anchor‖²."""
        raise NotImplementedError

    def init(
        self, task: Task, network: Network, target: Tensor, start: Tensor | None, terms: Any, memory: Any = None
    ) -> tuple[AdmmData, AdmmState]:
        auxiliary = target = target.to(self.dtype(task)).contiguous()
        if self.random_start and start is None:
            shapes = (
                (network.antennas, network.chains),
                target.shape[1:],
                (target.shape[1], network.chains, target.shape[-1]),
            )
            draws = task.gaussian(*shapes)
            analog, auxiliary, baseband = (draw.to(target.dtype).expand(len(target), *draw.shape[1:]) for draw in draws)
            analog = network.project(analog, reach=0)
            auxiliary = auxiliary * energy(auxiliary).rsqrt()[..., None, None]
            baseband = baseband * energy(product(analog, baseband)).rsqrt()[..., None, None]
        else:
            analog = iteration_start(target, network) if start is None else network.project(start.to(target.dtype), 0)
            baseband = baseband_step(target, analog)
        size = energy(target.detach()).sum(1)
        size = size if self.scale_free else torch.full_like(size, target.shape[1])
        data = AdmmData(network, size, terms)
        hybrid, multiplier = product(analog, baseband), torch.zeros_like(target)
        return data, AdmmState(auxiliary, auxiliary, analog, baseband, hybrid, multiplier, memory, False)

    def step(self, data: AdmmData, state: AdmmState, index: int) -> AdmmState:
        tuning = self.tuning(data, index)
        penalty = tuning.penalty
        anchor = plus(state.hybrid, penalty**-1, state.multiplier, sign=-1)
        auxiliary, memory = self.auxiliary_step(data, state, anchor, penalty, tuning)
        error = auxiliary - anchor  # Z + Λ/α - F_RF F_BB
        if tuning.relaxation is not None:
            error = error * tuning.relaxation
        # Few-bit phases go onto the grid nearest first, so that the rest can make up for them.
        reach = 2 * (index + 1) / self.iterations - 0.5 if self.scale_free else 1
        analog = analog_step(error, state.analog, state.baseband, data.network, reach, tuning.softness)
        baseband = baseband_step(state.hybrid + error, analog)
        hybrid = product(analog, baseband)
        rate = penalty if tuning.multiplier_step is None else tuning.multiplier_step * penalty
        multiplier = plus(state.multiplier, rate, auxiliary - hybrid)
        realisable = data.network.element.bits is None or reach >= 1
        return AdmmState(auxiliary, state.auxiliary, analog, baseband, hybrid, multiplier, memory, realisable)

    def residuals(self, data: AdmmData, state: AdmmState) -> tuple[Tensor, Tensor]:
        """The primal residual and the change in the auxiliary variable."""
        auxiliary, unit = state.auxiliary.detach(), safe_reciprocal(data.size)
        residual, change = (energy(auxiliary - other.detach()).sum(1) for other in (state.hybrid, state.previous))
        return (residual * unit).sqrt(), (change * unit).sqrt()

    def finished(self, data: AdmmData, state: AdmmState) -> Tensor:
        residual, change = self.residuals(data, state)
        return (residual <= self.residual_tolerance) & (change <= self.change_tolerance) & state.realisable

    def run(
        self, task: Task, data: AdmmData, state: AdmmState, precoder: Tensor | None = None
    ) -> tuple[AdmmState, Tensor]:
        """Iterate one end: the combiner for `precoder` if that is given, else the precoder."""
        observe = self._observer(task, precoder)
        if task.unroll is None or task.unroll >= self.iterations:
            return iterate(self.step, self.finished, data, state, range(self.iterations), self.check_every, observe)
        split = self.iterations - task.unroll
        with torch.no_grad():
            state, _ = iterate(self.step, self.finished, data, detach(state), range(split), self.check_every, observe)
        return iterate(self.step, self.finished, data, state, range(split, self.iterations), task.unroll, observe)

    def _observer(self, task: Task, precoder: Tensor | None) -> Callable[..., None] | None:
        if task.monitor is None:
            return None

        def snapshot(data: AdmmData, state: AdmmState) -> _Snapshot:
            return _Snapshot(state.hybrid, state.analog, state.baseband, *self.residuals(data, state))

        def measure(block: Sequence[_Snapshot]) -> Curves:
            residual, change = (torch.stack(curve) for curve in list(zip(*block, strict=True))[-2:])
            iterates = torch.stack([each.hybrid.mT for each in block], 1)
            return {"residual": residual, "change": change, **end_curves(task, iterates, precoder)}

        def achieved(at: _Snapshot) -> Curves:
            network = task.tx if precoder is None else task.rx
            return end_achieved(task, product(network.project(at.analog), at.baseband), precoder)

        return task.monitor.observer("precoder" if precoder is None else "combiner", snapshot, measure, achieved)
