"""Algorithms 1 and 2 as a network: the same steps, with each layer's settings learnt."""

from typing import Any

import torch
from torch import Tensor, nn

from torchhybrid.ops.linalg import energy
from torchhybrid.runtime.checks import require_count
from torchhybrid.solvers.admm.algorithm1 import AdmmPrecoder
from torchhybrid.solvers.admm.algorithm2 import AdmmCombiner
from torchhybrid.solvers.admm.step import Admm, AdmmData, Tuning
from torchhybrid.solvers.transceiver import Transceiver

INNER_STEPS = 2
MAX_LAYERS = 10_000


class _Schedule(nn.Module):
    """Each layer's settings, which start at the classical solver's.

    A setting is exp(a + b · depth) for a sample that needs a null of that depth, and a parameter
    holds (a, b) on its last axis. The last layer has no softness and no use for a multiplier step.
    """

    def __init__(self, classical: Admm, steps: tuple[float, ...] = ()) -> None:
        super().__init__()

        def learnable(values: list[Any]) -> nn.Parameter | None:
            logarithms = torch.tensor(values).log()
            return nn.Parameter(torch.stack([logarithms, 0 * logarithms], -1)) if logarithms.numel() else None

        self.layers = layers = classical.iterations
        self.penalty = learnable([classical.scheduled_penalty(index) for index in range(layers)])
        self.relaxation = learnable([1.0] * layers)
        self.multiplier_step = learnable([1.0] * (layers - 1))
        self.softness = learnable([0.15] * (layers - 1))
        self.steps = learnable([steps] * layers)

    def forward(self, index: int, stiffness: Tensor) -> Tuning:
        """`stiffness` [batch, subcarrier] is the primary's link over its budget, or over the noise."""
        # In units of 20 dB from 20 dB, and bounded, so that far from the training data it stays sane.
        depth = ((1 + stiffness.mean(1)).log10() / 2 - 1).clamp_max(1.5)[:, None, None, None]

        def setting(parameter: Any, *position: int) -> Tensor:
            base, slope = parameter[(index, *position)].to(depth)
            return (base + slope * depth).exp()

        steps = () if self.steps is None else tuple(setting(self.steps, step) for step in range(INNER_STEPS))
        tuning = Tuning(setting(self.penalty), steps, setting(self.relaxation))
        if index == self.layers - 1:
            return tuning
        return tuning._replace(multiplier_step=setting(self.multiplier_step), softness=setting(self.softness)[:, 0])


class _UnfoldedPrecoder(AdmmPrecoder):
    def __init__(self, layers: int) -> None:
        super().__init__(iterations=layers, check_every=layers, penalty=5.0, growth=8.0, step_size=0.8)
        self.schedule = _Schedule(self, (self.step_size,) * INNER_STEPS)

    def tuning(self, data: AdmmData, index: int) -> Tuning:
        leaks = data.terms.projection.budgets.leaks
        return self.schedule(index, energy(leaks).sum(-1) / leaks.shape[-1])


class _UnfoldedCombiner(AdmmCombiner):
    def __init__(self, layers: int) -> None:
        super().__init__(iterations=layers, check_every=layers, penalty=0.7, growth=30.0)
        self.schedule = _Schedule(self)

    def tuning(self, data: AdmmData, index: int) -> Tuning:
        return self.schedule(index, data.terms.strengths.sum((-2, -1)))


class UnfoldedAdmm(Transceiver):
    """A fixed number of ADMM layers at each end, with learnable penalties and steps.

    The parameters are real and relative to each sample's own scale, so they carry over to other
    array sizes and SNRs. The design is feasible whatever their values.

    Examples:
        >>> network = UnfoldedAdmm(layers=10)
        >>> (-th.solve(scenario, hardware, network).rate.mean()).backward()
    """

    always_unrolled = True

    def __init__(self, layers: int = 10) -> None:
        layers = require_count("layers", layers, most=MAX_LAYERS)
        super().__init__(_UnfoldedPrecoder(layers), _UnfoldedCombiner(layers))
        self.layers = layers
