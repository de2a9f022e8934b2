"""The best precoder with a limit on streams, under all budgets at once.

Any blend M = Σ w_j C_j of the budgets relaxes the problem to water-filling over the largest
eigenvalues of H M⁻¹ H^H. Every blend gives an upper bound, and the search finds the lowest.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhybrid.ops.budgets import Budgets, apply, apply_adjoint, blend_root
from torchhybrid.ops.linalg import (
    fix_column_phases,
    recording,
    refine_spectrum,
    safe_reciprocal,
    safe_sqrt,
    spectrum,
    tangent,
)
from torchhybrid.ops.loop import iterate, map_tensors
from torchhybrid.ops.multipliers import Probe, implicit_shift, search, violation

LEAST_POWER_WEIGHT = 1e-11


class Link(NamedTuple):
    adjoint: Tensor  # H^H [..., n, rx], whitened
    costs: Tensor
    near: Tensor | None = None  # eigenvectors of a link close to this one, to refine in place of `eigh`


class Streams(NamedTuple):
    directions: Tensor  # [..., n, streams], orthonormal under the blend; 0 beyond the channel's rank
    gains: Tensor  # [..., streams]
    powers: Tensor  # [..., streams]
    vectors: Tensor  # [..., rx, rx], all eigenvectors at the receiver
    level: Tensor  # the water level; weights / level are the multipliers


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


def pour(gains: Tensor, total: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Powers that maximise Σ log(1 + gain · power) for gains sorted largest first, and the level."""
    floors = safe_reciprocal(gains)
    usable = floors > 0
    # Heights above the lowest floor stay accurate when the floors dwarf the total power.
    heights = floors - floors[..., :1]
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)
    levels = torch.where(usable, (total + heights.cumsum(-1)) / counts, torch.inf)
    level = torch.where(usable[..., :1], levels.min(-1, keepdim=True).values, 1)
    return (level - heights).clamp_min(0) * usable, (level + floors[..., :1])[..., 0]


def _strongest(values: Tensor, streams: int) -> Tensor:
    return values[..., :streams] * (values[..., :streams] > 1e-14 * values[..., :1])


def _curvature(streams: Streams, values: Tensor, charged: Tensor, modes: Tensor) -> Tensor:
    """-d usage / d weights at a fixed water level, from eigenvector perturbation."""
    powers, on = streams.powers[..., None, :], streams.powers > 0
    mode_on = pad(on, (0, values.shape[-1] - on.shape[-1]))[..., None]
    # With one stream on, the level only stiffens the common scale of the weights, which the
    # oracle removes anyway; at low SNR it would drown every other term.
    level = torch.where(on.sum(-1) > 1, streams.level.clamp_max(1e7), 1)[..., None, None]
    gaps = (streams.gains[..., None, :] - values[..., None]).maximum(1e-12 * values[..., :1, None])
    coupling = torch.where(mode_on, (level - 2 * powers) / values[..., None], 2 * powers / gaps)
    coupling = torch.where(on[..., None, :], coupling, 0)
    overlaps = (charged.mH.flatten(-3, -2) @ modes).unflatten(-2, (charged.shape[-3], -1))
    return _weighted_gram(charged, 2 * powers) + _weighted_gram(overlaps, coupling.mT)


def _weighted_gram(matrices: Tensor, factors: Tensor) -> Tensor:
    """Re Σ factor · X_j · conj(X_k) over the entries, for each pair of matrices in a stack."""
    return ((matrices * factors[..., None, :, :]).flatten(-2) @ matrices.flatten(-2).mH).real


def probe_blend(count: int, link: Link, weights: Tensor) -> Probe:
    """Water-fill `count` streams under one blend of the budgets."""
    weights = weights / weights.sum(-1, keepdim=True)
    root = blend_root(link.costs, weights)
    white = apply(root, link.adjoint)
    gram = white.mH @ white
    values, vectors = spectrum(gram) if link.near is None else refine_spectrum(gram, link.near)
    modes = white @ vectors
    gains = _strongest(values, count)
    directions = apply_adjoint(root, modes[..., :count] * safe_reciprocal(gains).sqrt()[..., None, :])
    powers, level = pour(gains)
    streams = Streams(directions, gains, powers, vectors, level)
    value = (gains * streams.powers).log1p().sum(-1)
    if weights.shape[-1] == 1:
        return Probe(weights, weights, value, weights, streams.level[..., None, None], streams)
    charged = apply(link.costs, directions[..., None, :, :])
    usage = ((directions.conj()[..., None, :, :] * charged).real.sum(-2) * streams.powers[..., None, :]).sum(-1)
    # The blend must stay definite, so the power's weight only ever approaches 0.
    floor = pad((weights[..., :1] / 30).clamp_min(LEAST_POWER_WEIGHT), (0, weights.shape[-1] - 1))
    usage = torch.where(value[..., None] > 0, usage.clamp_min(0), 1)
    curvature = _curvature(streams, values, apply(root[..., None, :, :], charged), modes)
    return Probe(weights, floor, value, usage, curvature, streams)


def search_blend(link: Link, streams: int, weights: Tensor | None = None, steps: int | None = None) -> Probe:
    """The lowest blend, from `weights` or else from a guess at the scale of each budget."""
    if weights is None:
        diagonal = link.costs.diagonal(dim1=-2, dim2=-1).real if link.costs.is_complex() else link.costs[..., 0]
        strength = diagonal[..., 1:, :].mean(-1)
        # Nulling needs a weight near strength^(-1/2), and Newton does best from below.
        weights = pad(strength / (1 + strength) / (15 + strength.sqrt()), (1, 0), value=1)
    return search(partial(probe_blend, streams), link, weights, 0 if weights.shape[-1] == 1 else steps)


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

    def put(whole: Tensor, part: Tensor) -> Tensor:
        return whole.masked_scatter(tied[(..., *[None] * (whole.ndim - tied.ndim))], part)

    return map_tensors(put, probe, mended), put(channel, receiver @ (receiver.mH @ channel[tied]))


def _retrace(channel: Tensor, budgets: Budgets, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Directions and powers under a blend, by a route that autograd can follow."""
    steered = budgets.unblend(weights.detach(), channel.detach().mH)
    steered = steered + budgets.unblend(weights.detach(), tangent(channel.mH - budgets.blend(weights, steered)))
    values, vectors = spectrum(channel @ steered)
    gains = _strongest(values, count)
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
