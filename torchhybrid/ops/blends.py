"""The dual of water-filling under several budgets.

Any blend M = Σ w_j C_j of the budgets relaxes the problem to water-filling over the largest
eigenvalues of H M⁻¹ H^H. Every blend gives an upper bound, and the search finds the lowest.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhybrid.ops.budgets import apply, apply_adjoint, blend_root
from torchhybrid.ops.linalg import (
    refine_spectrum,
    safe_reciprocal,
    spectrum,
)
from torchhybrid.ops.multipliers import Probe, search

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


def strongest(values: Tensor, streams: int) -> Tensor:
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
    gains = strongest(values, count)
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
