"""The ADMM iteration that Algorithms 1, 2 and 3 share; each adds only its auxiliary step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.factorisation import analog_step, baseband_step, initial_analog, product
from torchhybrid.ops.linalg import DOUBLE, energy, safe_reciprocal
from torchhybrid.ops.loop import detach, iterate
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import combined_rate, information
from torchhybrid.solvers.base import Component, Task
from torchhybrid.solvers.baseband import working_dtype
from torchhybrid.solvers.monitor import budget_shares


def search_steps(task: Task, usual: int) -> int:
    """Newton steps for each projection. Its implicit gradient is exact only at the root."""
    return usual if task.unroll is None else 4


class Tuning(NamedTuple):
    """One iteration's settings: numbers for a classical solver, parameters for an unfolded one."""

    penalty: Tensor | float
    steps: tuple[Tensor | float, ...] = ()
    relaxation: Tensor | float | None = None
    multiplier_step: Tensor | float = 1.0
    softness: Tensor | None = None


class AdmmData(NamedTuple):
    shifters: Shifters
    penalty_unit: Tensor  # [batch, 1, 1, 1]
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
    on_grid: bool


class _Snapshot(NamedTuple):
    hybrid: Tensor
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
        single_precision: iterate in complex64; the last step is exact in any case.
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

    def tuning(self, data: AdmmData, index: int) -> Tuning:
        return Tuning(self.scheduled_penalty(index))

    def scheduled_penalty(self, index: int) -> float:
        return self.penalty * self.growth ** (index / self.iterations)

    def auxiliary_step(
        self, data: AdmmData, state: AdmmState, anchor: Tensor, penalty: Tensor, tuning: Tuning
    ) -> tuple[Tensor, Any]:
        """Minimise the algorithm's own cost plus penalty / 2 · ‖Z - anchor‖²."""
        raise NotImplementedError

    def init(
        self, task: Task, shifters: Shifters, target: Tensor, start: Tensor | None, terms: Any, memory: Any = None
    ) -> tuple[AdmmData, AdmmState]:
        auxiliary = target = target.to(working_dtype(task, self.single_precision))
        if self.random_start and start is None:
            shapes = (
                (shifters.antennas, shifters.chains),
                target.shape[1:],
                (target.shape[1], shifters.chains, task.streams),
            )
            analog, auxiliary, baseband = (draw.to(target.dtype) for draw in task.gaussian(*shapes))
            analog = shifters.project(analog, reach=0)
            auxiliary = auxiliary * energy(auxiliary).rsqrt()[..., None, None]
            baseband = baseband * energy(product(analog, baseband)).rsqrt()[..., None, None]
        else:
            analog = initial_analog(target, shifters) if start is None else shifters.project(start.to(target.dtype), 0)
            baseband = baseband_step(target, analog)
        size = energy(target.detach()).sum(1)
        size = size if self.scale_free else torch.full_like(size, target.shape[1])
        data = AdmmData(shifters, torch.ones_like(size)[:, None, None, None], size, terms)
        hybrid, multiplier = product(analog, baseband), torch.zeros_like(target)
        return data, AdmmState(auxiliary, auxiliary, analog, baseband, hybrid, multiplier, memory, False)

    def step(self, data: AdmmData, state: AdmmState, index: int) -> AdmmState:
        tuning = self.tuning(data, index)
        penalty = data.penalty_unit * tuning.penalty
        offset = state.multiplier * penalty.reciprocal()
        auxiliary, memory = self.auxiliary_step(data, state, state.hybrid - offset, penalty, tuning)
        target = auxiliary + offset
        if tuning.relaxation is not None:
            target = state.hybrid + tuning.relaxation * (target - state.hybrid)
        # Few-bit phases go onto the grid nearest first, so that the rest can make up for them.
        reach = 2 * (index + 1) / self.iterations - 0.5 if self.scale_free else 1
        analog = analog_step(target - state.hybrid, state.analog, state.baseband, data.shifters, reach, tuning.softness)
        baseband = baseband_step(target, analog)
        hybrid = product(analog, baseband)
        multiplier = state.multiplier + (tuning.multiplier_step * penalty) * (auxiliary - hybrid)
        on_grid = data.shifters.bits is None or reach >= 1
        return AdmmState(auxiliary, state.auxiliary, analog, baseband, hybrid, multiplier, memory, on_grid)

    def residuals(self, data: AdmmData, state: AdmmState) -> tuple[Tensor, Tensor]:
        """The primal residual and the change in the auxiliary variable."""
        auxiliary, unit = state.auxiliary.detach(), safe_reciprocal(data.size)
        residual, change = (energy(auxiliary - other.detach()).sum(1) for other in (state.hybrid, state.previous))
        return (residual * unit).sqrt(), (change * unit).sqrt()

    def finished(self, data: AdmmData, state: AdmmState) -> Tensor:
        residual, change = self.residuals(data, state)
        return (residual <= self.residual_tolerance) & (change <= self.change_tolerance) & state.on_grid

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
        channel, jammer, whitened, budgets = task.problem

        def snapshot(data: AdmmData, state: AdmmState) -> _Snapshot:
            return _Snapshot(state.hybrid.to(DOUBLE), *self.residuals(data, state))

        def measure(latest: _Snapshot) -> dict[str, Tensor]:
            if precoder is None:
                rate, usage = information(whitened @ latest.hybrid), budgets.usage(latest.hybrid)
            else:
                rate, usage = (combined_rate(channel @ precoder, latest.hybrid, jammer), budgets.usage(precoder))
            return {"residual": latest.residual, "change": latest.change, "rate": rate.mean(1), **budget_shares(usage)}

        return task.monitor.observer("precoder" if precoder is None else "combiner", snapshot, measure)
