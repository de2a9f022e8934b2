"""The search for the budgets' Lagrange multipliers, for any number of budgets.

Water-filling and the projection both minimise a convex dual function of weights w ≥ 0 whose
gradient is 1 - usage. This is a safeguarded, projected Newton method for such a function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchhybrid.ops.linalg import identity
from torchhybrid.ops.loop import choose, iterate, map_tensors

Data = TypeVar("Data")

TOLERANCE = 1e-9
MAX_STEPS = 80


class Probe(NamedTuple):
    """The dual function at one point."""

    weights: Tensor  # [..., budgets]
    floor: Tensor  # the least that each weight may become in one step
    value: Tensor
    usage: Tensor
    curvature: Tensor  # -d usage / d weights, [..., budgets, budgets]
    solution: Any = None


class _Search(NamedTuple):
    best: Probe
    length: Tensor


def _solve_free(curvature: Tensor, right: Tensor, held: Tensor, held_at: Tensor) -> Tensor:
    """Solve curvature x = right in the free entries, with x = held_at in the others."""
    system = torch.where(held[..., None], identity(right.shape[-1], curvature), curvature)
    return torch.linalg.solve_ex(system, torch.where(held, held_at, right)[..., None]).result[..., 0]


def newton_step(probe: Probe, length: Tensor) -> Tensor:
    """A step towards usage^(-1/2) = 1, which is nearly linear in the weights.

    A `length` below 1 both shortens the step and turns it towards the gradient.
    """
    excess, lowest = probe.usage - 1, probe.floor - probe.weights
    right = excess * (2 * probe.usage / (1 + probe.usage.sqrt())).clamp_min(1e-9)
    diagonal = probe.curvature.diagonal(dim1=-2, dim2=-1) + 1e-60
    # The constant gives budgets that repeat each other a long step and not a NaN.
    lift = diagonal * (0.03 / length - (0.03 - 1e-11))[..., None] + 1e-60
    curvature = probe.curvature + torch.diag_embed(lift)
    held = (lowest >= 0) & (excess < 0)
    step = _solve_free(curvature, right, held, lowest)
    for _ in range(2 * excess.shape[-1] - 3):
        # Murty's rule: moving one weight on or off its floor at a time cannot cycle.
        wrong = torch.where(held, (curvature * step[..., None, :]).sum(-1) < right, step < lowest)
        held = held ^ (wrong & (wrong.cumsum(-1) == 1))
        step = _solve_free(curvature, right, held, lowest)
    step = step.maximum(lowest)
    downhill = (step * excess).sum(-1, keepdim=True) > 0
    return length[..., None] * torch.where(downhill, step, (right / diagonal).maximum(lowest))


def violation(probe: Probe) -> Tensor:
    """How far the probe is from feasibility and from complementary slackness."""
    unused = (probe.weights * (1 - probe.usage).clamp_min(0)).sum(-1) / (1 + probe.weights.sum(-1))
    return unused.maximum(probe.usage.amax(-1) - 1)


def search(oracle: Callable[[Data, Tensor], Probe], data: Data, weights: Tensor, steps: int | None = None) -> Probe:
    """Take `steps` Newton steps from `weights` without waiting for the device; None converges."""

    def refine(data: Data, state: _Search, _: int = 0) -> _Search:
        best = state.best
        trial = oracle(data, (best.weights + newton_step(best, state.length)).clamp_min(0))
        better = trial.value <= best.value * (1 + 1e-12)
        length = torch.where(better, (4 * state.length).clamp_max(1), 0.4 * state.length)
        return _Search(choose(better, trial, best), length)

    def finished(_: Data, state: _Search) -> Tensor:
        return (violation(state.best) < TOLERANCE) | (state.length < 1e-12)

    first = oracle(data, weights)
    state = _Search(first, torch.ones_like(first.value))
    if steps is not None:
        for _ in range(steps):
            state = refine(data, state)
        return state.best
    batch = weights.shape[:-1]

    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(batch.numel(), *tensor.shape[len(batch) :])

    state, _ = iterate(
        refine, finished, map_tensors(flat, data), map_tensors(flat, state), range(MAX_STEPS), check_every=1
    )
    return map_tensors(lambda tensor: tensor.reshape(batch + tensor.shape[1:]), state.best)


def implicit_shift(probe: Probe, usage_change: Tensor) -> Tensor:
    """The change of weights that holds each active budget at its limit: the search's gradient."""
    inactive = (probe.weights <= 0) | (probe.usage < 1 - 1e-3) | (probe.curvature.amax(-1) <= 0)
    curvature = probe.curvature * (1 + 1e-11 * identity(inactive.shape[-1], probe.curvature))
    return _solve_free(curvature, usage_change.double(), inactive, torch.zeros_like(probe.weights))
