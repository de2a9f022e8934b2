"""Algorithms 1 and 2 as a network: the same steps, with each layer's settings learnt."""

import math

import torch
from torch import nn

from torchhybrid.problem.checks import require_count
from torchhybrid.solvers.admm import Admm, Tuning
from torchhybrid.solvers.admm_information import AdmmPrecoder
from torchhybrid.solvers.admm_weighted import AdmmCombiner
from torchhybrid.solvers.base import Transceiver

INNER_STEPS = 2
MAX_LAYERS = 10_000


class _Schedule(nn.Module):
    """The logarithms of each layer's settings, which start at the classical solver's.

    The last layer has no softness, and its multiplier step would never be used.
    """

    def __init__(self, classical: Admm, steps: tuple[float, ...] = ()) -> None:
        super().__init__()
        layers = classical.iterations
        penalties = [Admm.tuning(classical, index).penalty for index in range(layers)]
        self.penalty = nn.Parameter(torch.tensor(penalties).log())
        self.relaxation = nn.Parameter(torch.zeros(layers))
        self.multiplier_step = nn.Parameter(torch.zeros(layers - 1)) if layers > 1 else None
        self.softness = nn.Parameter(torch.full((layers - 1,), math.log(0.15))) if layers > 1 else None
        self.steps = nn.Parameter(torch.tensor(steps).log().repeat(layers, 1)) if steps else None

    def forward(self, index: int) -> Tuning:
        steps = () if self.steps is None else tuple(self.steps[index].exp())
        tuning = Tuning(self.penalty[index].exp(), steps, self.relaxation[index].exp())
        if self.multiplier_step is None or self.softness is None or index == len(self.softness):
            return tuning
        return tuning._replace(multiplier_step=self.multiplier_step[index].exp(), softness=self.softness[index].exp())


class _UnfoldedPrecoder(AdmmPrecoder):
    def __init__(self, layers: int) -> None:
        super().__init__(iterations=layers, check_every=layers)
        self.schedule = _Schedule(self, (self.step_size,) * INNER_STEPS)

    def tuning(self, index: int) -> Tuning:
        return self.schedule(index)


class _UnfoldedCombiner(AdmmCombiner):
    def __init__(self, layers: int) -> None:
        super().__init__(iterations=layers, check_every=layers)
        self.schedule = _Schedule(self)

    def tuning(self, index: int) -> Tuning:
        return self.schedule(index)


class UnfoldedAdmm(Transceiver):
    """A fixed number of ADMM layers at each end, with learnable penalties and steps.

    The parameters are real and relative to each sample's own scale, so they carry over to other
    array sizes and SNRs. The design is feasible whatever their values.

    >>> network = UnfoldedAdmm(layers=10)
    >>> (-solve(scenario, hardware, network).rate.mean()).backward()
    """

    always_unrolled = True

    def __init__(self, layers: int = 10) -> None:
        layers = require_count("layers", layers, most=MAX_LAYERS)
        super().__init__(_UnfoldedPrecoder(layers), _UnfoldedCombiner(layers))
        self.layers = layers
