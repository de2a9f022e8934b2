"""Batched L-BFGS ascent in which every sample has its own memory and step length.

An iteration costs one evaluation. A trial that fails is not retried at once: it still teaches
the curvature, and the next trial is shorter. So the batch never waits for one sample's line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.linalg import safe_reciprocal


class Memory(NamedTuple):
    moves: Tensor  # s [batch, pairs, variables], oldest first
    turns: Tensor  # y, the fall in the gradient over each move
    scale: Tensor  # [batch], the multiple of the preconditioner that stands in for older pairs

    @staticmethod
    def empty(gradient: Tensor, pairs: int) -> "Memory":
        blank = gradient.new_zeros((len(gradient), pairs, gradient.shape[-1]))
        return Memory(blank, blank, torch.ones_like(gradient[:, 0]))


def direction(memory: Memory, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
    """The two-loop recursion, with each loop written as one triangular solve."""
    moves, turns, scale = memory
    products = moves @ turns.mT
    curvatures = products.diagonal(dim1=-2, dim2=-1)
    upper = products + torch.diag_embed(curvatures <= 0)
    row = gradient[:, None]
    first = torch.linalg.solve_triangular(upper.mT, row @ moves.mT, upper=False, left=False)
    middle = (scale[:, None] * precondition((row - first @ turns)[:, 0]))[:, None]
    right = curvatures[:, None] * first - middle @ turns.mT
    return (middle + torch.linalg.solve_triangular(upper, right, upper=True, left=False) @ moves)[:, 0]


def remember(memory: Memory, move: Tensor, turn: Tensor, precondition: Callable[[Tensor], Tensor]) -> Memory:
    """Add a pair in place of the oldest. One without positive curvature enters as zeros."""
    curvature, bend = (move * turn).sum(-1), (turn * precondition(turn)).sum(-1)
    lengths = move.norm(dim=-1) * turn.norm(dim=-1)
    useful = (curvature > 1e-5 * lengths) & (safe_reciprocal(bend) > 0)
    # Pairs count only up to a common factor; unit curvature keeps the triangular solves well scaled.
    factor = torch.where(useful, curvature.rsqrt(), 0)[:, None]
    return Memory(
        torch.cat([memory.moves[:, 1:], (move * factor)[:, None]], 1),
        torch.cat([memory.turns[:, 1:], (turn * factor)[:, None]], 1),
        torch.where(useful, curvature / bend, memory.scale),
    )
