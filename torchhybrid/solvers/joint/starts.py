"""Analog stages for the joint solver to begin from."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchhybrid.solvers.joint.ascent import Blend
from torchhybrid.ops.blends import guess_blend
from torchhybrid.ops.budgets import blend_costs
from torchhybrid.ops.factorisation import dominant_directions, initial_analog
from torchhybrid.ops.linalg import safe_reciprocal, thin_qr
from torchhybrid.ops.phases import Shifters, phasor
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.admm.algorithm2 import AdmmCombiner
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Task



def exact_analog(digital: Tensor, shifters: Shifters) -> Tensor:
    """An analog stage whose span holds a digital beamformer, on an end that is `unconstrained`."""
    if shifters.chains < shifters.antennas:
        return initial_analog(digital, shifters)
    index = torch.arange(shifters.antennas, dtype=torch.float64, device=digital.device)
    return phasor(index[:, None] * index * (2 * torch.pi / shifters.antennas)).expand(len(digital), -1, -1)


def hybrid_blend(task: Task) -> Blend:
    """A first blend for a hybrid precoder.

    It leaks more than the digital optimum does, even towards a primary user whom that misses for
    free, and too little weight on a budget costs far more rate than too much.
    """
    digital = Blend.of(task.optimum.multipliers).weights
    floor = guess_blend(task.problem.budgets.costs(0))[..., 1:] * digital[..., :1]
    return Blend.of(torch.cat([digital[..., :1], digital[..., 1:] + floor / 2], -1))


def _blend_factor(task: Task, multipliers: Tensor) -> tuple[Tensor, bool]:
    """V with I + V V^H in proportion to a blend, and whether its columns are orthogonal."""
    budgets = task.problem.budgets
    base = budgets.identity_weight(multipliers).maximum(1e-6 * multipliers.sum(-1))
    shares = multipliers[..., 1:] * safe_reciprocal(base)[..., None]
    if budgets.grams.is_complex():
        return (budgets.leaks * shares.sqrt()[..., None, None]).flatten(2, 3).mH, False
    return budgets.basis * blend_costs(budgets.grams, shares).sqrt().mT, True


def fitted_start(task: Task, fit: AdmmCombiner, blend: Blend, hybrid: tuple[bool, bool], start: Tensor | None = None) -> Ends:
    """Algorithm 2's fit at each `hybrid` end, weighted by the blend and by Q.

    `start` is where the transmitter's fit begins. What takes iterations is nulling a primary user, so
    the other fits get half.
    """
    task = replace(task, tx=replace(task.tx, bits=None), rx=replace(task.rx, bits=None), start=DIGITAL_ENDS)
    precoder, tx, rx = task.optimum.precoder, None, None
    short = replace(fit, iterations=-(-fit.iterations // 2))
    if hybrid[0]:
        factor, orthogonal = _blend_factor(task, blend.weights)
        fit = fit if factor.shape[-1] else short
        state, _ = fit.run(task, *fit.prepare_fit(task, task.tx, precoder, factor, start, orthogonal=orthogonal))
        tx, precoder = state.analog, task.problem.budgets.shrink(state.hybrid.to(precoder.dtype))
    if hybrid[1]:
        rx = short.run(task, *short.prepare(task, precoder), precoder)[0].analog
    return Ends(tx, rx)


def mixed_phases(task: Task) -> Tensor:
    """The phases of a random rotation of one subcarrier's streams, from which a fit ends elsewhere."""
    digital = task.optimum.precoder
    (rotation,) = task.gaussian((digital.shape[-1],) * 2)
    return initial_analog((digital[:, task.seed % digital.shape[1]] @ thin_qr(rotation)[0])[:, None], task.tx)


def dealt_starts(task: Task, fitted: Ends, count: int) -> Iterator[Ends]:
    """Starts that deal the digital directions out to the subarrays, each in another order."""
    generator, precoder = torch.Generator("cpu").manual_seed(task.seed), task.optimum.precoder
    digital = precoder, matched_filter(*task.problem.reception(precoder))[0]
    ends = list(zip(digital, fitted, (task.tx, task.rx), strict=True))
    directions = [dominant_directions(target, shifters.chains) for target, _, shifters in ends]

    def deal(beams: Tensor, shifters: Shifters) -> Tensor:
        order = torch.randperm(shifters.chains, generator=generator, device="cpu") % beams.shape[-1]
        return initial_analog(beams[:, None, :, order.to(beams.device)], shifters)

    for _ in range(count):
        pairs = zip(directions, ends, strict=True)
        yield Ends(*(fit if fit is None or end.mask is None else deal(beams, end) for beams, (_, fit, end) in pairs))
