"""Analog stages for the joint solver to begin from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.factorisation import dominant_directions, initial_analog
from torchhybrid.ops.linalg import safe_reciprocal
from torchhybrid.ops.phases import Shifters, phasor
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.admm.algorithm2 import AdmmCombiner, WeightedFit
from torchhybrid.solvers.base import Ends, Task


def _digital_ends(task: Task) -> Ends:
    precoder = task.optimum.precoder
    return Ends(precoder, matched_filter(task.problem.channel @ precoder, task.problem.jammer)[0])


def exact_start(task: Task) -> Ends:
    """Analog stages whose spans hold the digital beamformers, given enough chains."""

    def exact(digital: Tensor, shifters: Shifters) -> Tensor:
        if shifters.chains < shifters.antennas:
            return initial_analog(digital, shifters)
        index = torch.arange(shifters.antennas, dtype=torch.float64, device=digital.device)
        return phasor(index[:, None] * index * (2 * torch.pi / shifters.antennas)).expand(len(digital), -1, -1)

    return Ends(*map(exact, _digital_ends(task), (task.tx, task.rx)))


def fitted_start(task: Task, mix: bool, **options: Any) -> Ends:
    """Algorithm 2's fit at each end, weighted by the digital optimum's blend and by Q.

    With `mix`, the fit begins from a random rotation of one subcarrier's streams, and so ends elsewhere.
    """
    task = replace(task, tx=replace(task.tx, bits=None), rx=replace(task.rx, bits=None))
    digital, prices, budgets = task.optimum.precoder, task.optimum.prices, task.problem.budgets
    base = budgets.identity_weight(prices).maximum(1e-6 * prices.sum(-1))
    factor = budgets.leaks * (prices[..., 1:] * safe_reciprocal(base)[..., None]).sqrt()[..., None, None]
    start = None
    if mix:
        (rotation,) = task.gaussian((task.streams, task.streams))
        start = initial_analog(
            (digital[:, task.seed % digital.shape[1]] @ torch.linalg.qr(rotation).Q)[:, None], task.tx
        )
    fit, combiner = WeightedFit(**options), AdmmCombiner(**options)
    tx, _ = fit.run(task, *fit.prepare_fit(task, task.tx, digital, factor.flatten(2, 3).mH, start))
    precoder = budgets.shrink(tx.hybrid.to(digital.dtype))
    rx, _ = combiner.run(task, *combiner.prepare(task, precoder), precoder)
    return Ends(tx.analog, rx.analog)


def dealt_starts(task: Task, fitted: Ends, count: int) -> Iterator[Ends]:
    """Starts that deal the digital directions out to the subarrays, each in another order."""
    generator = torch.Generator("cpu").manual_seed(task.seed)
    ends = list(zip(_digital_ends(task), fitted, (task.tx, task.rx), strict=True))
    directions = [dominant_directions(digital, shifters.chains) for digital, _, shifters in ends]

    def deal(beams: Tensor, shifters: Shifters) -> Tensor:
        order = torch.randperm(shifters.chains, generator=generator, device="cpu") % beams.shape[-1]
        return initial_analog(beams[:, None, :, order.to(beams.device)], shifters)

    for _ in range(count):
        pairs = zip(directions, ends, strict=True)
        yield Ends(*(fit if end.mask is None else deal(beams, end) for beams, (_, fit, end) in pairs))
