"""The power budget and each primary user's budget, as quadratic costs with limit 1.

Budget 0 is the power ‖F‖². Budget j is ‖G_j F‖² + ridge_j ‖F‖², where the ridge pays for
uncertainty in G_j. Written as matrices C_j, a stack of *costs* is either complex
[..., budgets, n, n] or, when all are diagonal, real [..., budgets, n, 1].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhybrid.ops.linalg import DOUBLE, adjoint_times, energy, inverse_root, shifted, trace


def apply(operator: Tensor, matrix: Tensor) -> Tensor:
    return operator @ matrix if operator.is_complex() else operator * matrix


def apply_adjoint(operator: Tensor, matrix: Tensor) -> Tensor:
    return operator.mH @ matrix if operator.is_complex() else operator * matrix


def blend_root(costs: Tensor, weights: Tensor) -> Tensor:
    """The operator M^(-1/2) for the blend M = Σ w_j C_j."""
    blend = (costs * weights[..., None, None]).sum(-3)
    return inverse_root(blend) if blend.is_complex() else blend.rsqrt()


def stack_costs(grams: Tensor, ridge: Tensor, extra: int = 0) -> Tensor:
    """All costs from the users' G_j^H G_j, with `extra` coordinates that no user hears."""
    if not grams.is_complex():
        return pad(grams, (0, 0, 0, extra, 1, 0)) + pad(ridge, (1, 0), value=1)[..., None, None]
    # A Gram matrix is only definite to rounding; this keeps every blend fit for Cholesky.
    ridge = ridge + 1e-15 * trace(grams)
    return shifted(pad(grams, (0, extra, 0, extra, 1, 0)), pad(ridge, (1, 0), value=1))


# With one chain the baseband is a scale, set by the fullest budget, so the rate has a kink at the
# optimum and the baseband does not determine the multipliers. A norm of this order rounds it off.
KINK_ORDER = 1000


def soft_fullest(usage: Tensor) -> tuple[Tensor, Tensor]:
    """A smooth maximum over the budgets, and each budget's share in it."""
    logits = KINK_ORDER * usage.clamp_min(1e-100).log()
    return (logits.logsumexp(-1, keepdim=True) / KINK_ORDER).exp(), logits.softmax(-1)


def stack_users(leaks: list[Tensor], batch: tuple[int, ...], antennas: int, like: Tensor) -> Tensor:
    """[*batch, users, rows, antennas]; users with fewer antennas get zero rows, which hear nothing."""
    if not leaks:
        return like.new_zeros((*batch, 0, 0, antennas))
    rows = max(leak.shape[-2] for leak in leaks)
    padded = [pad(leak, (0, 0, 0, rows - leak.shape[-2])) for leak in leaks]
    return torch.stack([leak.expand(*batch, rows, antennas) for leak in padded], -3)


class Budgets(NamedTuple):
    """The budgets of a batch. `basis` and `grams` are constants that spare any tx x tx matrix."""

    leaks: Tensor  # G_j [..., users, primary rx, tx], padded with zero rows
    ridge: Tensor  # [..., users], float64
    basis: Tensor  # [..., tx, m], orthonormal, spanning all that the users hear
    grams: Tensor  # each G_j^H G_j in that basis, in double precision

    @staticmethod
    def of(leaks: Tensor, ridge: Tensor | None = None) -> "Budgets":
        *batch, users, rows, _ = leaks.shape
        if ridge is None:
            ridge = torch.zeros((*batch, users), dtype=torch.float64, device=leaks.device)
        heard = leaks.detach().to(DOUBLE).flatten(-3, -2).mH
        if users == 0:
            basis, grams = heard, ridge.new_zeros((*batch, 0, 0, 1))
        elif users == 1:
            basis, strengths, _ = torch.linalg.svd(heard, full_matrices=False)
            grams = strengths.square()[..., None, :, None]
        else:
            basis, triangle = torch.linalg.qr(heard)
            roots = triangle.unflatten(-1, (users, rows)).movedim(-2, -3)
            grams = roots @ roots.mH
        return Budgets(leaks, ridge, basis.to(leaks.dtype), grams)

    def to(self, dtype: torch.dtype) -> "Budgets":
        return self._replace(leaks=self.leaks.to(dtype), basis=self.basis.to(dtype))

    def within(self, frame: Tensor) -> "Budgets":
        """The budgets on X when the precoder is frame X, for orthonormal columns in `frame`."""
        return Budgets.of(self.leaks @ frame[..., None, :, :], self.ridge)

    def costs(self, extra: int) -> Tensor:
        return stack_costs(self.grams, self.ridge.detach(), extra)

    def usage(self, precoder: Tensor) -> Tensor:
        """The share of each budget that a precoder uses, [..., 1 + users]."""
        power = energy(precoder)[..., None]
        leaked = energy(self.leaks @ precoder[..., None, :, :]) + self.ridge.to(power.dtype) * power
        return torch.cat([power, leaked], -1)

    def shrink(self, precoder: Tensor) -> Tensor:
        """Scale down into the budgets, so that feasibility never rests on a search's tolerance."""
        return precoder * self.usage(precoder).amax(-1).clamp_min(1).rsqrt()[..., None, None]

    def identity_weight(self, weights: Tensor) -> Tensor:
        """The multiple of I in the blend Σ w_j C_j."""
        return weights[..., 0] + (weights[..., 1:] * self.ridge).sum(-1)

    def blend(self, weights: Tensor, matrix: Tensor) -> Tensor:
        """M matrix for M = Σ w_j C_j, differentiable in everything."""
        real = matrix.dtype.to_real()
        heard = (self.leaks @ matrix[..., None, :, :]) * weights[..., 1:, None, None].to(real)
        returned = adjoint_times(self.leaks.flatten(-3, -2), heard.flatten(-3, -2))
        return returned + self.identity_weight(weights).to(real)[..., None, None] * matrix

    def unblend(self, weights: Tensor, matrix: Tensor, inside: Tensor | None = None) -> Tensor:
        """M⁻¹ matrix, with M held constant. `inside` is basis^H matrix, if already known."""
        inside = (adjoint_times(self.basis, matrix) if inside is None else inside).to(DOUBLE)
        root = blend_root(self.costs(0), weights)
        outside_gain = self.identity_weight(weights).detach().reciprocal()[..., None, None]
        correction = apply_adjoint(root, apply(root, inside)) - outside_gain * inside
        return matrix * outside_gain.to(matrix.dtype) + self.basis @ correction.to(matrix.dtype)
