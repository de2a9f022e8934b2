"""The best precoder with a limit on streams, under all budgets at once, and its gradient."""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.blends import Link, pour, search_blend, strongest
from torchhybrid.ops.budgets import Budgets, apply, blend_root
from torchhybrid.ops.linalg import (
    fix_column_phases,
    recording,
    safe_reciprocal,
    safe_sqrt,
    spectrum,
    tangent,
)
from torchhybrid.ops.loop import iterate, map_tensors, over
from torchhybrid.ops.multipliers import Probe, implicit_shift, violation


class _Alternation(NamedTuple):
    probe: Probe
    receiver: Tensor
    gain: Tensor


class Filling(NamedTuple):
    precoder: Tensor  # [..., tx, streams], inside every budget
    directions: Tensor  # its columns before the powers are applied
    ceiling: Tensor  # [...], nats
    prices: Tensor  # [..., budgets], nats gained per unit of each budget
    exact: Tensor  # [...], whether the precoder reaches the ceiling


def _reduce(adjoint: Tensor, budgets: Budgets) -> tuple[Link, Tensor | None]:
    """The link in an orthonormal frame of what the users and the receiver hear, and that frame."""
    frame = budgets.basis
    antennas, heard = frame.shape[-2:]
    if heard == 0:
        return Link(adjoint, budgets.costs(antennas)), None
    coordinates = frame.mH @ adjoint
    if heard < antennas:
        rest, triangle = torch.linalg.qr(adjoint - frame @ coordinates)
        # Where the rest is only rounding, QR returns arbitrary columns, which must not leak.
        frame = torch.cat([frame, rest - frame @ (frame.mH @ rest)], -1)
        coordinates = torch.cat([coordinates, triangle], -2)
    return Link(coordinates, budgets.costs(frame.shape[-1] - heard)), frame


def _through_receiver(link: Link, probe: Probe, count: int) -> tuple[Probe, Tensor]:
    """A precoder for blends at which the last stream ties with the next eigenvalue.

    No single eigenvector meets the budgets there. Behind a fixed receive subspace the limit on
    streams is void and the search is exact, so alternate between subspace and precoder.
    """
    white = apply(blend_root(link.costs, probe.weights), link.adjoint)
    vectors = spectrum(white.mH @ white)[1]
    mixture = vectors[..., count - 1 : count] + 1j * vectors[..., count : count + 1]
    receiver = torch.cat([vectors[..., : count - 1], mixture / 2**0.5], -1)

    def step(link: Link, state: _Alternation, _: int) -> _Alternation:
        receiver = torch.linalg.qr(link.adjoint.mH @ state.probe.solution.directions).Q
        probe = search_blend(Link(link.adjoint @ receiver, link.costs), count, state.probe.weights)
        return _Alternation(probe, receiver, probe.value - state.probe.value)

    def finished(_: Link, state: _Alternation) -> Tensor:
        return state.gain <= 1e-9 * state.probe.value

    probe = search_blend(Link(link.adjoint @ receiver, link.costs), count, probe.weights)
    state, _ = iterate(step, finished, link, _Alternation(probe, receiver, probe.value), range(200), 1)
    return state.probe, state.receiver


def _break_ties(link: Link, probe: Probe, channel: Tensor, count: int) -> tuple[Probe, Tensor]:
    """Mend the samples whose search ended on a tie; their channel is cut to the receive subspace."""
    tied = violation(probe) > 1e-6
    if count >= min(link.adjoint.shape[-2:]) or not tied.any():
        return probe, channel
    tied_link, tied_probe = map_tensors(itemgetter(tied), link), map_tensors(itemgetter(tied), probe)
    mended, receiver = _through_receiver(tied_link, tied_probe, count)
    # Its own eigenvectors belong to the subspace, and have another size.
    mended = mended._replace(solution=mended.solution._replace(vectors=tied_probe.solution.vectors))

    def put(whole: Tensor, part: Tensor) -> Tensor:
        return whole.masked_scatter(over(tied, whole), part)

    return map_tensors(put, probe, mended), put(channel, receiver @ (receiver.mH @ channel[tied]))


def _retrace(channel: Tensor, budgets: Budgets, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Directions and powers under a blend, by a route that autograd can follow."""
    steered = budgets.unblend(weights.detach(), channel.detach().mH)
    steered = steered + budgets.unblend(weights.detach(), tangent(channel.mH - budgets.blend(weights, steered)))
    values, vectors = spectrum(channel @ steered)
    gains = strongest(values, count)
    directions = steered @ vectors[..., :count] * safe_sqrt(safe_reciprocal(gains))[..., None, :]
    return directions, pour(gains, weights.sum(-1, keepdim=True))[0]


def fill(channel: Tensor, budgets: Budgets, streams: int) -> Filling:
    """Maximise log det(I + F^H H^H H F) within the budgets, for a whitened complex128 H [..., rx, tx]."""
    with torch.no_grad():
        link, frame = _reduce(channel.mH, budgets)
        lowest = search_blend(link, streams)
    probe, channel = _break_ties(link, lowest, channel, streams)
    directions, _, powers, _, level = probe.solution
    directions = directions if frame is None else frame @ directions
    if recording(channel, budgets.leaks, budgets.ridge):
        directions, powers = _retrace(channel, budgets, probe.weights, streams)
        shift = implicit_shift(probe, tangent(budgets.usage(directions * safe_sqrt(powers)[..., None, :])))
        directions, powers = _retrace(channel, budgets, probe.weights + shift, streams)
    directions = fix_column_phases(directions)
    precoder = budgets.shrink(directions * safe_sqrt(powers)[..., None, :])
    prices = probe.weights * ((probe.value > 0) / level)[..., None]
    exact = (violation(probe) < 1e-5) & (probe.value >= lowest.value * (1 - 1e-5))
    return Filling(precoder, directions, lowest.value, prices, exact)
