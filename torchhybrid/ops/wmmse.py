"""Weighted MMSE (Shi, Razaviyayn, Luo and He, 2011), under any number of budgets.

Channels are whitened, [..., user, rx, tx]; a precoder is [..., tx, users · streams].
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import DOUBLE_FLOOR, SINGLE_FLOOR
from torchhybrid.ops.linalg import energy, pad, shifted, spectrum, squared, trace
from torchhybrid.ops.loop import choose, iterate
from torchhybrid.ops.multipliers import Dual, search
from torchhybrid.ops.projection import Quadratic, quadratic_dual
from torchhybrid.ops.rate import matched_filter, separate, user_rates
from torchhybrid.runtime.backend import twinned

INERTIA = 3  # rounds after which the extrapolation is half the last move
CURVATURE_LOADING = 1e-13  # of the curvature's trace, so that the search can start with every multiplier at 0
FIRST_POWER_MULTIPLIER = 1e-3  # of all multipliers; from less, Newton's method climbs slowly


class Iterate(NamedTuple):
    precoder: Tensor
    multipliers: Tensor  # [..., budgets], nats for each unit of a budget
    rate: Tensor  # the weighted sum in bits


def _reception(channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
    return separate(channel @ precoder[..., None, :, :], channel[..., :0])


def sum_rate(channel: Tensor, weights: Tensor, precoder: Tensor) -> Tensor:
    """Σ weight_u R_u in bits with MMSE combiners; `weights` is [..., user]."""
    return (weights * user_rates(channel @ precoder[..., None, :, :])).sum(-1)


def _served_dual(problem: Quadratic, multipliers: Tensor) -> Dual:
    """For a problem with a user axis, whose users share the multipliers."""
    each = quadratic_dual(problem, multipliers[..., None, :])
    value = (each.value - multipliers.sum(-1, keepdim=True)).sum(-1) + multipliers.sum(-1)
    solution = each.solution.movedim(-3, -2).flatten(-2)
    return Dual(multipliers, 0 * multipliers, value, each.usage.sum(-2), each.hessian.sum(-3), solution)


def _served(problem: Quadratic, allowed: Tensor) -> Quadratic:
    """Each user's problem on the antennas that are `allowed` [..., tx, user] to it."""
    own = allowed.mT[..., None]
    both, target = own & own.mT, problem.target.unflatten(-1, (allowed.shape[-1], -1)).movedim(-2, -3)
    curvature = problem.curvature[..., None, :, :] * both + torch.diag_embed(~allowed.mT)
    return Quadratic(curvature, target * own, problem.costs[..., None, :, :, :] * both[..., None, :, :])


def wmmse_step(
    channel: Tensor,
    weights: Tensor,
    budgets: Budgets,
    allowed: Tensor | None,
    state: Iterate,
    ahead: Tensor | None = None,
) -> Iterate:
    """F = (Σ H_u^H U_u W_u U_u^H H_u + Σ λ_j C_j)⁻¹ [H_u^H U_u W_u], for MMSE filters U_u and W_u = weight_u E_u⁻¹.

    U_u and W_u are those of the precoder `ahead`, if it is given.
    F is scaled up until a budget is full. The search for λ is nearly singular when the power is
    not what limits, so a step that does not raise the rate is dropped.
    """
    balanced, root = matched_filter(*_reception(channel, state.precoder if ahead is None else ahead))
    unit = (weights * energy(balanced)).sum(-1, keepdim=True).clamp_min(DOUBLE_FLOOR)  # about Σ λ_j
    share = (weights / unit).sqrt()[..., None, None]
    steered = (channel.mH @ balanced) * share
    columns, target = (matrix.movedim(-3, -2).flatten(-2) for matrix in (steered, steered @ root * share))
    curvature = columns @ columns.mH
    problem = Quadratic(
        shifted(curvature, CURVATURE_LOADING * trace(curvature) + SINGLE_FLOOR), target, budgets.dense_costs()
    )
    least = pad(FIRST_POWER_MULTIPLIER * torch.ones_like(unit), (0, state.multipliers.shape[-1] - 1))
    oracle, problem = (quadratic_dual, problem) if allowed is None else (_served_dual, _served(problem, allowed))
    dual = search(oracle, problem, (state.multipliers / unit).maximum(least))
    precoder = budgets.saturate(dual.solution.nan_to_num(0, 0, 0))
    powers = squared(precoder).sum(-2, keepdim=True)
    precoder = precoder * (
        powers > SINGLE_FLOOR * powers.sum(-1, keepdim=True)
    )  # a stream on its way out would underflow
    trial = Iterate(precoder, dual.multipliers * unit, sum_rate(channel, weights, precoder))
    return choose(trial.rate > state.rate, trial, state)


class WmmseLinks(NamedTuple):
    channel: Tensor
    weights: Tensor
    budgets: Budgets
    allowed: Tensor | None = None  # [..., tx, user]


class Progress(NamedTuple):
    iterate: Iterate
    rise: Tensor  # [batch], in the last round
    move: Tensor  # the precoder's, in that round
    streak: Tensor  # [batch], rounds since the last that failed


@twinned("improve")
def improve(
    links: WmmseLinks,
    start: Iterate,
    steps: int,
    tolerance: float,
    check_every: int,
    observe: Callable[..., None] | None = None,
    momentum: bool = False,
) -> tuple[Iterate, Tensor]:
    """Up to `steps` rounds from a feasible start [batch, subcarrier, ...], and which samples stopped rising.

    With `momentum`, a round starts from Nesterov's extrapolation, which a failed round sets back to none.
    """

    def step(links: WmmseLinks, state: Progress, _: int) -> Progress:
        before, share = state.iterate, (state.streak / (state.streak + INERTIA))[:, None, None, None]
        after = wmmse_step(*links, before, torch.addcmul(before.precoder, share, state.move))
        rise = (after.rate - before.rate).mean(1)
        streak = (state.streak + momentum) * (rise > 0)
        return Progress(
            after, rise.masked_fill(streak < state.streak, torch.inf), after.precoder - before.precoder, streak
        )

    def finished(_: WmmseLinks, state: Progress) -> Tensor:
        return state.rise <= tolerance * state.iterate.rate.mean(1)

    none = torch.zeros_like(start.rate[:, 0])
    first = Progress(start, none + torch.inf, torch.zeros_like(start.precoder), none)
    last, settled = iterate(step, finished, links, first, range(steps), check_every, observe)
    return last.iterate, settled


def dual_baseband(channel: Tensor, weights: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """F with each user's streams turned so that E_u is diagonal, and X_u = √weight_u U_u E_u^(-1/2) for that F.

    If F is stationary, so is X [..., user, rx, streams] in the dual uplink.
    """
    balanced, root = matched_filter(*_reception(channel, precoder))
    gains, turn = spectrum(root.mH @ root)
    turned = precoder.unflatten(-1, (channel.shape[-3], -1)).movedim(-2, -3) @ turn
    dual = balanced @ root @ turn * (weights[..., None] / gains.clamp_min(1)).sqrt()[..., None, :]
    return turned.movedim(-3, -2).flatten(-2), dual
