"""Projections onto the budgets: the paper's Π_S and Π_S'."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.budgets import Budgets, apply, apply_adjoint, blend_costs, root_of
from torchhybrid.ops.linalg import DOUBLE, adjoint_times, energy, inverse_root, pad, regular_gram
from torchhybrid.ops.multipliers import LEAST_CURVATURE, Dual, implicit_shift, newton_step, newton_target, search

TRACKING_LENGTH = 0.9  # below 1, it keeps two budgets that repeat each other from swinging


class Quadratic(NamedTuple):
    """Minimise tr(F^H Ψ F) - 2 Re tr(F^H P) within the budgets; then F = (Ψ + Σ w_j C_j)⁻¹ P."""

    curvature: Tensor  # Ψ, in the form of one cost
    target: Tensor  # P [..., n, columns]
    costs: Tensor


def quadratic_dual(problem: Quadratic, multipliers: Tensor) -> Dual:
    """Minus the Lagrangian's minimum, tr(P^H F) + Σ w_j, with F as its solution."""
    root = root_of(problem.curvature + blend_costs(problem.costs, multipliers))
    white = apply(root, problem.target)
    solution = apply_adjoint(root, white)
    costed = apply(root[..., None, :, :], apply(problem.costs, solution[..., None, :, :]))
    rows = torch.cat([white[..., None, :, :], costed], -3).flatten(-2)
    products = (rows @ rows.mH).real
    value, usage = products[..., 0, 0] + multipliers.sum(-1), products[..., 0, 1:].clamp_min(0)
    return Dual(multipliers, torch.zeros_like(multipliers), value, usage, 2 * products[..., 1:, 1:], solution)


def _powers(matrix: Tensor, inside: Tensor) -> Tensor:
    """The power in each coordinate of the budgets' basis, and last all that lies outside it."""
    rows = energy(inside[..., None, :])
    return torch.cat([rows, (energy(matrix) - rows.sum(-1)).clamp_min(0)[..., None]], -1).double()


def _distance(matrix: Tensor, inside: Tensor, costs: Tensor) -> Quadratic:
    """‖F - matrix‖² in the budgets' basis, with all that lies outside it as one more coordinate."""
    target = _powers(matrix, inside).sqrt()[..., None]
    if costs.is_complex():
        target = torch.cat([inside.to(DOUBLE), pad(target[..., -1:, :], (0, inside.shape[-1] - 1))], -2)
    return Quadratic(costs[..., 0, :, :], target, costs)


def _shrunk(matrix: Tensor, inside: Tensor, basis: Tensor, costs: Tensor, multipliers: Tensor) -> Tensor:
    """(I + Σ w_j C_j)⁻¹ matrix, given inside = basis^H matrix and costs with one coordinate outside."""
    if costs.is_complex():
        operator = costs[..., 0, :, :] + blend_costs(costs, multipliers)
        outside = operator.real[..., -1:, -1:].reciprocal()
        change = torch.linalg.solve_ex(operator[..., :-1, :-1], inside.to(DOUBLE)).result - outside * inside
        return torch.addcmul(basis @ change.to(matrix.dtype), matrix, outside.to(matrix.dtype))
    gains = (costs[..., 0].mT @ multipliers[..., None]).add_(1).reciprocal().to(matrix.dtype)
    return torch.addcmul(basis @ ((gains[..., :-1, :] - gains[..., -1:, :]) * inside), matrix, gains[..., -1:, :])


def project(
    matrix: Tensor, budgets: Budgets, multipliers: Tensor | None = None, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """Π_S: (I + Σ w_j C_j)⁻¹ matrix, and the multipliers w.

    `multipliers` warm-starts the search and `steps` fixes its length. The gradient is the implicit one.
    """
    if multipliers is None:
        multipliers = pad(torch.zeros_like(budgets.loading), (1, 0))
    with torch.no_grad():
        inside, costs = adjoint_times(budgets.basis, matrix), budgets.costs(1)
        dual = search(quadratic_dual, _distance(matrix, inside, costs), multipliers, steps)
        nearest = _shrunk(matrix, inside, budgets.basis, costs, dual.multipliers)
    if recording(matrix, budgets.leaks, budgets.loading):

        def inverse(right: Tensor) -> Tensor:
            return _shrunk(right, adjoint_times(budgets.basis, right), budgets.basis, costs, dual.multipliers)

        moved = nearest + inverse(tangent(matrix - budgets.times(dual.multipliers, nearest)))
        shift = implicit_shift(dual, tangent(budgets.usage(moved)))
        nearest = moved - inverse(budgets.times(shift, nearest))
    return nearest, dual.multipliers


def _diagonal_step(powers: Tensor, costs: Tensor, multipliers: Tensor) -> Tensor:
    """Newton's step for each of two diagonal costs apart, from each coordinate's power."""
    operator = (multipliers[..., None, :] @ costs).add_(1)
    shares = costs / operator
    weighted = shares * (powers[..., None, :] / operator)
    return newton_target(weighted.sum(-1)) / (weighted * shares).sum(-1).add_(LEAST_CURVATURE) * (TRACKING_LENGTH / 2)


def track_projection(
    matrix: Tensor, basis: Tensor, adjoint: Tensor, costs: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor]:
    """Π_S of a slowly moving matrix: one bare Newton step from the last multipliers. It has no gradient."""
    if costs.shape[-3] == 1:  # only the power
        return matrix * energy(matrix).clamp_min(1).rsqrt()[..., None, None], multipliers
    inside = adjoint @ matrix
    if costs.is_complex():
        dual = quadratic_dual(_distance(matrix, inside, costs), multipliers)
        step = newton_step(dual, torch.full_like(dual.value, TRACKING_LENGTH))
    else:
        step = _diagonal_step(_powers(matrix, inside), costs[..., 0], multipliers)
    multipliers = (multipliers + step).clamp_min(0)
    return _shrunk(matrix, inside, basis, costs, multipliers), multipliers


def orthonormalise(analog: Tensor, precision: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """An orthonormal frame of an analog stage [batch, antennas, chains], and X with frame = analog X.

    Both gain a subcarrier axis, unless it is there. A column that repeats the others gives a zero column.
    """
    analog = analog if analog.ndim == 4 else analog[..., None, :, :]
    to_baseband = inverse_root(regular_gram(analog, precision)).mH
    return analog @ to_baseband, to_baseband


def project_baseband(
    analog: Tensor, precoder: Tensor, budgets: Budgets, precision: torch.dtype | None = None
) -> Tensor:
    """Π_S': the baseband that brings analog · baseband nearest to `precoder` within the budgets."""
    frame, to_baseband = orthonormalise(analog, precision)
    reduced = budgets.within(frame)
    return to_baseband @ reduced.shrink(project(frame.mH @ precoder, reduced)[0])
