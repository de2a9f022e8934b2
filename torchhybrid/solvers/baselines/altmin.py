"""PE-AltMin and MO-AltMin, from Yu, Shen, Zhang and Letaief,
"Alternating Minimization Algorithms for Hybrid Precoding in Millimeter Wave MIMO Systems" (2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.factorisation import baseband_step, initial_analog, product, unit_columns
from torchhybrid.ops.linalg import DOUBLE, energy, safe_reciprocal
from torchhybrid.ops.loop import choose, iterate
from torchhybrid.ops.phases import Shifters, unit_modulus
from torchhybrid.ops.projection import orthonormalise
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.base import FEATURES, Combiner, Component, Precoder, Stage, Task
from torchhybrid.solvers.baseband import mmse_stage, projected_stage, realised


class AltMinState(NamedTuple):
    analog: Tensor
    cost: Tensor
    fall: Tensor  # of the cost, in the last iteration


@dataclass(eq=False, kw_only=True)
class AltMin(Component):
    """Fit an orthonormal basis of the digital solution, until the cost falls by under `tolerance`."""

    lacks = frozenset(FEATURES)
    iterations: int = 200
    tolerance: float = 1e-3
    check_every: int = 2

    def step(self, target: Tensor, state: AltMinState, index: int) -> AltMinState:
        raise NotImplementedError

    def fit(self, task: Task, digital: Tensor, shifters: Shifters) -> tuple[Tensor, Tensor]:
        target = orthonormalise(unit_columns(digital[:, 0]))[0].to(task.dtype)
        unknown = torch.full_like(target[:, 0, 0, 0].real, torch.inf)
        state = AltMinState(initial_analog(target, shifters), unknown, unknown)

        def finished(_: Tensor, state: AltMinState) -> Tensor:
            return state.fall.abs() <= self.tolerance

        state, converged = iterate(self.step, finished, target[:, 0], state, range(self.iterations), self.check_every)
        return state.analog.to(DOUBLE), converged


class PhaseExtraction(AltMin):
    def step(self, target: Tensor, state: AltMinState, index: int) -> AltMinState:
        """The best semi-unitary baseband is a Procrustes solution; the best phases then follow."""
        left, _, right = torch.linalg.svd(state.analog.mH @ target, full_matrices=False)
        rotated = target @ (left @ right).mH
        analog = unit_modulus(rotated)
        cost = energy(rotated - analog)
        return AltMinState(analog, cost, state.cost - cost)


@dataclass(eq=False, kw_only=True)
class ManifoldOptimisation(AltMin):
    """`inner_steps` is the number of conjugate-gradient steps on the analog stage for each baseband."""

    inner_steps: int = 10

    def step(self, target: Tensor, state: AltMinState, index: int) -> AltMinState:
        analog = state.analog
        baseband = baseband_step(target[:, None], analog)[:, 0]
        error = analog @ baseband - target
        before = cost = energy(error)
        # A tangent vector at the analog stage is j · analog · (a real matrix), so transport is free.
        gradient = heading = torch.zeros_like(analog.real)
        trust = torch.ones_like(cost)
        for _ in range(self.inner_steps):
            previous, gradient = gradient, (analog.conj() * (error @ baseband.mH)).imag
            polak_ribiere = _dot(gradient, gradient - previous) * safe_reciprocal(_dot(previous, previous))
            heading = polak_ribiere.clamp_min(0)[:, None, None] * heading - gradient
            move = 1j * analog * heading
            length = -trust * _dot(gradient, heading) * safe_reciprocal(energy(move @ baseband))
            trial = unit_modulus(analog + length[:, None, None] * move)
            trial_error = trial @ baseband - target
            trial_cost = energy(trial_error)
            better = trial_cost <= cost
            analog, error = choose(better, trial, analog), choose(better, trial_error, error)
            cost, trust = cost.minimum(trial_cost), torch.where(better, (2 * trust).clamp_max(1), trust / 2)
        return AltMinState(analog, cost, before - cost)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((-2, -1))


class _Transmit(AltMin, Precoder):
    def forward(self, task: Task) -> Stage:
        digital = task.optimum.precoder
        analog, converged = self.fit(task, digital, task.tx)
        return projected_stage(task, analog, product(analog, baseband_step(digital, analog)), converged)


class _Receive(AltMin, Combiner):
    def forward(self, task: Task, precoder: Tensor) -> Stage:
        digital = matched_filter(task.problem.channel @ precoder, task.problem.jammer)[0]
        analog, converged = self.fit(task, digital, task.rx)
        return mmse_stage(task, realised(analog, task.rx), precoder, converged)


class PeAltMinPrecoder(PhaseExtraction, _Transmit):
    """PE-AltMin, then the projection onto the budgets."""


class PeAltMinCombiner(PhaseExtraction, _Receive):
    """PE-AltMin, then the MMSE baseband."""


class MoAltMinPrecoder(ManifoldOptimisation, _Transmit):
    """MO-AltMin, then the projection onto the budgets."""


class MoAltMinCombiner(ManifoldOptimisation, _Receive):
    """MO-AltMin, then the MMSE baseband."""
