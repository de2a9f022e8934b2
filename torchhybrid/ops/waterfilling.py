"""The best precoder with a limit on streams, under all budgets at once, and its gradient."""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.blends import Link, search_blend, strongest, water_fill
from torchhybrid.ops.budgets import Budgets, apply, blend_costs, root_of
from torchhybrid.ops.linalg import (
    adjoint_times,
    fix_column_phases,
    safe_reciprocal,
    safe_sqrt,
    spectrum,
    thin_qr,
    triangle,
)
from torchhybrid.ops.loop import iterate, map_tensors, over
from torchhybrid.ops.multipliers import TOLERANCE, Dual, implicit_shift, violation

TIED = 1e-6  # a search that ends further from the budgets has met a tie
EXACT = 1e-5  # how near the budgets and the ceiling a precoder must come to count as the optimum
MOST_ALTERNATIONS = 200


class _Alternation(NamedTuple):
    dual: Dual
    subspace: Tensor
    gain: Tensor


class Filling(NamedTuple):
    precoder: Tensor  # [..., tx, streams], inside every budget
    ceiling: Tensor  # [...], nats
    multipliers: Tensor  # [..., budgets], nats gained per unit of each budget
    exact: Tensor  # [...], whether the precoder reaches the ceiling


def _reduce(adjoint: Tensor, budgets: Budgets) -> tuple[Link, Tensor | None]:
    """The link in the budgets' basis, followed by R of its part outside that basis; and that part."""
    antennas, inside = budgets.basis.shape[-2:]
    if inside == 0:
        return Link(adjoint.resolve_conj(), budgets.costs(antennas)), None
    rows = adjoint.mH @ budgets.basis
    coordinates = rows.mH.resolve_conj()
    if inside == antennas:
        return Link(coordinates, budgets.costs(0)), None
    rest = torch.sub(adjoint.mH, rows @ budgets.basis.mH)
    upper = triangle(rest.mT).conj()
    return Link(torch.cat([coordinates, upper], -2), budgets.costs(upper.shape[-2])), rest.mH


def _restore(dual: Dual, budgets: Budgets, rest: Tensor | None) -> Tensor:
    """The streams' directions at the antennas."""
    directions, inside = dual.solution.directions, budgets.basis.shape[-1]
    if inside:
        directions = budgets.basis @ directions[..., :inside, :]
    if rest is None:
        return directions
    # Where the rest is only rounding it points anywhere, and must not leak.
    outside = budgets.outside(adjoint_times(rest.mH, dual.solution.receivers).resolve_conj())
    return directions + outside / budgets.identity_weight(dual.multipliers)[..., None, None]


def _through_receiver(link: Link, dual: Dual, count: int) -> Dual:
    """A precoder for blends at which the last stream ties with the next eigenvalue.

    No single eigenvector meets the budgets there. Behind a fixed receive subspace the limit on
    streams is void and the search is exact, so alternate between subspace and precoder.
    """
    white = apply(root_of(blend_costs(link.costs, dual.multipliers)), link.adjoint)
    vectors = spectrum(white.mH @ white)[1]
    mixture = vectors[..., count - 1 : count] + 1j * vectors[..., count : count + 1]
    subspace = torch.cat([vectors[..., : count - 1], mixture / 2**0.5], -1)

    def step(link: Link, state: _Alternation, _: int) -> _Alternation:
        subspace = thin_qr(link.adjoint.mH @ state.dual.solution.directions)[0]
        dual = search_blend(Link(link.adjoint @ subspace, link.costs), count, state.dual.multipliers)
        return _Alternation(dual, subspace, dual.value - state.dual.value)

    def finished(_: Link, state: _Alternation) -> Tensor:
        return state.gain <= TOLERANCE * state.dual.value

    dual = search_blend(Link(link.adjoint @ subspace, link.costs), count, dual.multipliers)
    dual, subspace, _ = iterate(
        step, finished, link, _Alternation(dual, subspace, dual.value), range(MOST_ALTERNATIONS), 1
    )[0]
    return dual._replace(solution=dual.solution._replace(receivers=subspace @ dual.solution.receivers))


def _break_ties(link: Link, dual: Dual, tied: Tensor, count: int) -> Dual:
    """Mend the samples whose search ended on a tie."""
    mended = _through_receiver(map_tensors(itemgetter(tied), link), map_tensors(itemgetter(tied), dual), count)
    return map_tensors(lambda whole, part: whole.masked_scatter(over(tied, whole), part), dual, mended)


def _retrace(channel: Tensor, budgets: Budgets, blend: Tensor, count: int) -> Tensor:
    """The precoder under a blend, by a route that autograd can follow."""
    steered = budgets.solve(blend.detach(), channel.detach().mH)
    steered = steered + budgets.solve(blend.detach(), tangent(channel.mH - budgets.times(blend, steered)))
    values, vectors = spectrum(channel @ steered)
    gains = strongest(values, count)
    powers = water_fill(gains, blend.sum(-1, keepdim=True))[0]
    return steered @ vectors[..., :count] * safe_sqrt(powers * safe_reciprocal(gains))[..., None, :]


def _change(channel: Tensor, budgets: Budgets, dual: Dual, precoder: Tensor) -> Tensor:
    """Zero, with the implicit gradient of `precoder`."""
    count = precoder.shape[-1]
    shift = implicit_shift(dual, tangent(budgets.usage(_retrace(channel, budgets, dual.multipliers, count))))
    retraced = _retrace(channel, budgets, dual.multipliers + shift, count)
    # The two routes may pick different eigenvectors for equal gains; this turns one into the other.
    blended = budgets.times(dual.multipliers, retraced).detach()
    turn = safe_reciprocal((blended.conj() * retraced.detach()).real.sum(-2))[..., None] * (blended.mH @ precoder)
    return tangent(retraced) @ turn


def fill(
    channel: Tensor, budgets: Budgets, streams: int, blend: Tensor | None = None, tolerance: float = TOLERANCE
) -> Filling:
    """Maximise log det(I + F^H H^H H F) within the budgets, for a whitened complex128 H [..., rx, tx].

    `blend` [..., budgets] is where the search starts. F has min(streams, rx, tx) columns.
    """
    streams = min(streams, *channel.shape[-2:])
    with torch.no_grad():
        link, rest = _reduce((triangle(channel) if channel.shape[-2] > channel.shape[-1] else channel).mH, budgets)
        dual = lowest = search_blend(link, streams, blend, tolerance)
        error = violation(dual)
        tied = error > max(TIED, tolerance)
        mend = streams < min(channel.shape[-2:]) and bool(tied.any())
        if mend:
            dual = _break_ties(link, lowest, tied, streams)
            error = violation(dual).masked_fill(dual.value < lowest.value * (1 - EXACT), 1)
        precoder = _restore(dual, budgets, rest) * dual.solution.powers.sqrt()[..., None, :]
    if recording(channel, budgets.leaks, budgets.loading):
        if mend:  # differentiate behind the receive subspace that broke the tie
            subspace = thin_qr(channel @ precoder)[0]
            channel = torch.where(over(tied, channel), subspace @ (subspace.mH @ channel), channel)
        precoder = precoder + _change(channel, budgets, dual, precoder)
    multipliers = dual.multipliers * (dual.value > 0)[..., None] / dual.solution.level
    return Filling(budgets.shrink(fix_column_phases(precoder)), lowest.value, multipliers, error < EXACT)
