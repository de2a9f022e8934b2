"""The search for the budgets' Lagrange multipliers, for any number of budgets.

Water-filling, the projection and WMMSE all minimise a convex dual function of multipliers w ≥ 0
whose gradient is 1 - usage. This is a safeguarded, projected Newton method for such a function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchhybrid.ops.linalg import diagonal, identity
from torchhybrid.ops.loop import choose, iterate, map_tensors

Data = TypeVar("Data")

TOLERANCE = 1e-9
MAX_STEPS = 80
LEAST_CURVATURE = 1e-49  # gives budgets that repeat each other a long step, and not a NaN
LEAST_USAGE = 1e-9  # so that an unused budget still asks for a step
DAMPING, LEAST_DAMPING = 0.03, 3e-10  # on the Hessian's diagonal, for each unit of 1 / length - 1; and at full length
NEWTON_GROWTH, NEWTON_BACK_OFF, SHORTEST = (
    4,
    0.4,
    1e-12,
)  # factors on the length after a trial, and where the search gives up
ROUNDING = 1e-12  # a dual value that rises by less has not risen
SLACK = 1e-3  # a budget with more of it unused does not bind
HESSIAN_LOADING = 1e-11  # keeps the Hessian of repeated budgets invertible


class Dual(NamedTuple):
    """The dual function at one point."""

    multipliers: Tensor  # [..., budgets]
    floor: Tensor  # the least that each multiplier may become in one step
    value: Tensor
    usage: Tensor
    hessian: Tensor  # -d usage / d multipliers, [..., budgets, budgets]
    solution: Any = None
    ratio_only: bool = False  # whether a common factor on the multipliers changes nothing


class _Search(NamedTuple):
    best: Dual
    length: Tensor


def solve_free(hessian: Tensor, right: Tensor, held: Tensor, held_at: Tensor) -> Tensor:
    """Solve hessian x = right in the free entries, with x = held_at in the others."""
    system = torch.where(held[..., None], identity(right.shape[-1], hessian), hessian)
    return torch.linalg.solve_ex(system, torch.where(held, held_at, right)[..., None]).result[..., 0]


def newton_target(usage: Tensor) -> Tensor:
    """The fall in usage that Newton's method asks for on usage^(-1/2) = 1, which is nearly linear."""
    return (usage.sqrt() - 1) * (2 * usage).clamp_min(LEAST_USAGE)


def _bounded_solve(hessian: Tensor, right: Tensor, lowest: Tensor, may_wait: bool) -> Tensor:
    """Solve hessian x = right for x ≥ lowest. Murty's rule, one entry on or off its bound a time, cannot cycle."""
    held = torch.maximum(-lowest, right) <= 0
    step = solve_free(hessian, right, held, lowest)
    for _ in range(2 * right.shape[-1] - 3):
        wrong = torch.where(held, (hessian @ step[..., None])[..., 0] < right, step < lowest)
        if may_wait and not wrong.any():
            break
        held = held ^ (wrong & (wrong.cumsum(-1) == 1))
        step = solve_free(hessian, right, held, lowest)
    return step


def newton_step(dual: Dual, length: Tensor, may_wait: bool = False) -> Tensor:
    """The step in the multipliers. A `length` below 1 both shortens it and turns it towards the gradient."""
    right, lowest = newton_target(dual.usage), dual.floor - dual.multipliers
    own = diagonal(dual.hessian) + LEAST_CURVATURE
    hessian = dual.hessian.clone()
    diagonal(hessian).addcmul_(own, (length.reciprocal() - (1 - LEAST_DAMPING))[..., None], value=DAMPING)
    if dual.ratio_only and right.shape[-1] == 2:  # one bound then settles both
        step = torch.linalg.solve_ex(hessian, right[..., None]).result[..., 0].maximum(lowest)
    else:
        step = _bounded_solve(hessian, right, lowest, may_wait).maximum(lowest)
    downhill = (step[..., None, :] @ (dual.usage - 1)[..., None])[..., 0] > 0
    return length[..., None] * torch.where(downhill, step, (right / own).maximum(lowest))


def violation(dual: Dual) -> Tensor:
    """How far a point is from feasibility and from complementary slackness."""
    excess = dual.usage - 1
    unused = (dual.multipliers * excess.clamp_max(0)).sum(-1) / (-1 - dual.multipliers.sum(-1))
    return unused.maximum(excess.amax(-1))


def search(
    oracle: Callable[[Data, Tensor], Dual],
    data: Data,
    start: Tensor,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
) -> Dual:
    """Take `steps` Newton steps from `start` without waiting for the device; None converges."""
    may_wait = steps is None

    def refine(data: Data, state: _Search, _: int = 0) -> _Search:
        best = state.best
        trial = oracle(data, (best.multipliers + newton_step(best, state.length, may_wait)).clamp_min(0))
        better, longer = trial.value <= best.value * (1 + ROUNDING), (NEWTON_GROWTH * state.length).clamp_max(1)
        if may_wait and better.all():
            return _Search(trial, longer)
        return _Search(choose(better, trial, best), torch.where(better, longer, NEWTON_BACK_OFF * state.length))

    def finished(_: Data, state: _Search) -> Tensor:
        return (violation(state.best) < tolerance) | (state.length < SHORTEST)

    first = oracle(data, start)
    if steps == 0:
        return first
    state = _Search(first, torch.ones_like(first.value))
    if steps is not None:
        for _ in range(steps):
            state = refine(data, state)
        return state.best
    batch = start.shape[:-1]

    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(batch.numel(), *tensor.shape[len(batch) :])

    state, _ = iterate(
        refine, finished, map_tensors(flat, data), map_tensors(flat, state), range(MAX_STEPS), check_every=1
    )
    return map_tensors(lambda tensor: tensor.reshape(batch + tensor.shape[1:]), state.best)


def implicit_shift(dual: Dual, usage_change: Tensor) -> Tensor:
    """The change of multipliers that holds each active budget at its limit: the search's gradient."""
    inactive = (dual.multipliers <= 0) | (dual.usage < 1 - SLACK) | (dual.hessian.amax(-1) <= 0)
    hessian = dual.hessian * (1 + HESSIAN_LOADING * identity(inactive.shape[-1], dual.hessian))
    return solve_free(hessian, usage_change.double(), inactive, torch.zeros_like(dual.multipliers))
