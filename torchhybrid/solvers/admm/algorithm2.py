"""Algorithm 2: a hybrid fit to a target, weighted by I + V V^H."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE, adjoint_times, energy, safe_reciprocal, safe_sqrt, spectrum
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import matched_filter, mmse_combiner
from torchhybrid.solvers.admm.step import Admm, AdmmData, AdmmState, Tuning
from torchhybrid.solvers.base import Combiner, Stage, Task
from torchhybrid.solvers.baseband import mmse_stage, realised, working_dtype


class _Terms(NamedTuple):
    target: Tensor
    factor: Tensor  # V, with orthogonal columns
    strengths: Tensor  # their squared norms [batch, subcarrier, columns, 1]
    scale: Tensor  # the weight is (I + V V^H) / scale


@dataclass(eq=False, kw_only=True)
class WeightedFit(Admm):
    def prepare_fit(
        self,
        task: Task,
        shifters: Shifters,
        target: Tensor,
        factor: Tensor,
        start: Tensor | None = None,
        scale: Tensor | None = None,
    ) -> tuple[AdmmData, AdmmState]:
        """With no `scale`, the weight's least eigenvalue is 1."""
        strengths, rotation = spectrum(factor.mH @ factor)
        strengths = strengths.clamp_min(0)[..., None]
        if scale is None:
            scale = 1 + strengths[..., shifters.antennas - 1 : shifters.antennas, :].sum(-2, keepdim=True)
        dtype = working_dtype(task, self.single_precision)
        real = dtype.to_real()
        terms = _Terms(target.to(dtype), (factor @ rotation).to(dtype), strengths.to(real), scale.to(real))
        return self.init(task, shifters, target, start, terms)

    def auxiliary_step(
        self, data: AdmmData, state: AdmmState, anchor: Tensor, penalty: Tensor, tuning: Tuning
    ) -> tuple[Tensor, None]:
        """G = (E + β)⁻¹ (E W_D - Π + β W_RF W_BB) for the weight E, by the Woodbury identity."""
        target, factor, strengths, scale = data.terms
        error, pull = anchor - target, penalty * scale
        if factor.shape[-1]:
            error = error - factor @ (adjoint_times(factor, error) * (1 + pull + strengths).reciprocal())
        return target + error * (pull / (1 + pull)), None


@dataclass(eq=False, kw_only=True)
class AdmmCombiner(WeightedFit, Combiner):
    """Algorithm 2, with the options of every ADMM solver.

    When `scale_free` it fits the span of the MMSE combiner, weighted by the covariance of
    interference plus noise, and ends with the exact MMSE baseband. Otherwise it is as published.
    """

    def prepare(self, task: Task, precoder: Tensor) -> tuple[AdmmData, AdmmState]:
        signal, jammer = task.problem.channel @ precoder, task.problem.jammer
        start = task.start and task.start.rx
        if self.scale_free:
            target = matched_filter(signal, jammer)[0]
            target = target * safe_sqrt(safe_reciprocal(energy(target).mean(1)))[:, None, None, None]
            return self.prepare_fit(task, task.rx, target, jammer, start)
        snr = _paper_snr(task)
        target = mmse_combiner(signal, jammer) * snr.sqrt()
        return self.prepare_fit(task, task.rx, target, torch.cat([signal, jammer], -1), start, scale=snr)

    def forward(self, task: Task, precoder: Tensor) -> Stage:
        state, converged = self.run(task, *self.prepare(task, precoder), precoder)
        if self.scale_free:
            return mmse_stage(task, state.analog, precoder, converged)
        return Stage(realised(state.analog, task.rx), state.baseband.to(DOUBLE) * _paper_snr(task).rsqrt(), converged)


def _paper_snr(task: Task) -> Tensor:
    """1 / σ² in the paper's units, where the power and the mean gain of a channel entry are 1."""
    channel = task.problem.channel
    gain = energy(channel).mean(1) / channel.shape[-2:].numel()
    return gain.clamp_min(1e-18)[:, None, None, None]
