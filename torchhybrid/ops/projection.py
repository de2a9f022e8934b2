"""Projections onto the budgets: the paper's Π_S and Π_S'."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhybrid.ops.budgets import Budgets, apply, apply_adjoint, blend_root
from torchhybrid.ops.linalg import (
    DOUBLE,
    adjoint_times,
    energy,
    inverse_root,
    recording,
    regular_gram,
    squared,
    tangent,
)
from torchhybrid.ops.multipliers import Probe, implicit_shift, search


class _Point(NamedTuple):
    coordinates: Tensor
    costs: Tensor


def _with_distance(weights: Tensor) -> Tensor:
    """The distance to the point adds I to the blend, as one more unit of weight on the power."""
    return torch.cat([weights[..., :1] + 1, weights[..., 1:]], -1)


def _probe(point: _Point, weights: Tensor) -> Probe:
    root = blend_root(point.costs, _with_distance(weights))
    white = apply(root, point.coordinates)
    shrunk = apply_adjoint(root, white)
    charged = apply(root[..., None, :, :], apply(point.costs, shrunk[..., None, :, :])).flatten(-2)
    white = white.flatten(-2)
    return Probe(
        weights=weights,
        floor=torch.zeros_like(weights),
        value=torch.linalg.vecdot(white, white).real + weights.sum(-1),
        usage=torch.linalg.vecdot(charged, white[..., None, :]).real.clamp_min(0),
        curvature=2 * (charged @ charged.mH).real,
    )


def _point(matrix: Tensor, inside: Tensor, budgets: Budgets) -> _Point:
    """The matrix in the budgets' basis, with all that lies outside it as one more coordinate."""
    costs = budgets.costs(1)
    rows = squared(inside).sum(-1).double()
    outside = (energy(matrix) - rows.sum(-1)).clamp_min(0)[..., None]
    if not costs.is_complex():
        return _Point(torch.cat([rows, outside], -1).sqrt()[..., None], costs)
    last_row = pad(outside.sqrt(), (0, inside.shape[-1] - 1))[..., None, :]
    return _Point(torch.cat([inside.to(DOUBLE), last_row], -2), costs)


def project(
    matrix: Tensor, budgets: Budgets, weights: Tensor | None = None, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """Π_S: (I + Σ w_j C_j)⁻¹ matrix, and the multipliers w.

    `weights` warm-starts the search and `steps` fixes its length. The gradient is the implicit one.
    """
    if weights is None:
        weights = pad(torch.zeros_like(budgets.ridge), (1, 0))
    with torch.no_grad():
        inside = adjoint_times(budgets.basis, matrix)
        probe = search(_probe, _point(matrix, inside, budgets), weights, steps)
        blend = _with_distance(probe.weights)
        nearest = budgets.unblend(blend, matrix, inside)
    if recording(matrix, budgets.leaks, budgets.ridge):
        moved = nearest + budgets.unblend(blend, tangent(matrix - budgets.blend(blend, nearest)))
        shift = implicit_shift(probe, tangent(budgets.usage(moved)))
        nearest = moved - budgets.unblend(blend, budgets.blend(shift, nearest))
    return nearest, probe.weights


def orthonormalise(analog: Tensor, precision: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """An orthonormal frame of an analog stage [..., antennas, chains], and X with frame = analog X.

    Both gain a subcarrier axis. A column that repeats the others gives a zero column.
    """
    to_baseband = inverse_root(regular_gram(analog, precision)).mH[..., None, :, :]
    return analog[..., None, :, :] @ to_baseband, to_baseband


def project_baseband(
    analog: Tensor, precoder: Tensor, budgets: Budgets, precision: torch.dtype | None = None
) -> Tensor:
    """Π_S': the baseband that brings analog · baseband nearest to `precoder` within the budgets."""
    frame, to_baseband = orthonormalise(analog, precision)
    reduced = budgets.within(frame)
    return to_baseband @ reduced.shrink(project(frame.mH @ precoder, reduced)[0])
