"""Batched L-BFGS ascent in which every sample has its own memory.

The two-loop recursion is written with the triangle R_ij = s_i · y_j (i not newer than j), whose
inverse is kept up to date. Pairs are scaled to s · y = 1 and overwritten in place, in a ring.
Vectors are rows, [batch, 1, variables].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.loop import choose

LONGER, SHORTER = 4, 3  # after a trial, the length is multiplied or divided by these; bolder ones waste more trials
GAIN_LEFT = 2e-3  # the share of the value; less would call more samples unfinished for gains that nobody sees


class Memory(NamedTuple):
    moves: Tensor  # s [batch, pairs, variables]
    changes: Tensor  # y, the fall in the gradient over each move
    inverse: Tensor  # R⁻¹ [batch, pairs, pairs]

    @staticmethod
    def empty(gradient: Tensor, pairs: int) -> "Memory":
        batch, _, variables = gradient.shape
        return Memory(*(gradient.new_zeros((batch, pairs, size)) for size in (variables, variables, pairs)))


def direction(memory: Memory, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
    """The inverse Hessian's estimate times the gradient. The preconditioner stands in for older pairs."""
    moves, changes, inverse = memory
    first = gradient.bmm(moves.mT).bmm(inverse.mT)
    middle = precondition(torch.baddbmm(gradient, first, changes, alpha=-1))
    return torch.baddbmm(middle, torch.baddbmm(first, middle, changes.mT, alpha=-1).bmm(inverse), moves)


def remember(memory: Memory, count: int, move: Tensor, change: Tensor) -> None:
    """Put pair number `count` in place of the oldest; one without positive curvature enters as zeros."""
    moves, changes, inverse = memory
    slot = count % moves.shape[1]
    change = change.nan_to_num(0, 0, 0)
    factor = torch.threshold(move.bmm(change.mT), torch.finfo(move.dtype).tiny ** 0.7, torch.inf).rsqrt()
    torch.mul(move, factor, out=moves[:, slot : slot + 1])
    change = torch.mul(change, factor, out=changes[:, slot : slot + 1])
    inverse[:, slot].zero_()
    column = inverse[:, :, slot]
    torch.neg(change.bmm(moves.mT).bmm(inverse.mT)[:, 0], out=column)
    column[:, slot].fill_(1)


class Step(NamedTuple):
    point: Any  # the trial where it is higher, else the old one
    length: Tensor
    move: Tensor
    change: Tensor  # the fall in the gradient over the move
    rose: Tensor  # [batch]


def step(
    old: Any,
    memory: Memory,
    length: Tensor,
    index: int,
    evaluate: Callable[[Tensor], Any],
    precondition: Callable[[Tensor], Tensor],
) -> Step:
    """One trial from a point, which has `variables`, a `value` [batch] and a `gradient`.

    A trial that fails is not retried at once: it still teaches the curvature, and the next is shorter. So the
    batch never waits for one sample's line search. `length` [batch, 1, 1] is the share of the full step to try.
    """
    heading = direction(memory, old.gradient, precondition).nan_to_num_(0, 0, 0)
    longest = torch.linalg.vector_norm(heading, torch.inf, -1, keepdim=True)
    length = length.minimum(longest.reciprocal())  # no variable moves by more than 1
    move = heading * length
    trial = evaluate(old.variables + move)
    rose, change = trial.value > old.value, old.gradient - trial.gradient
    remember(memory, index, move, change)
    length = torch.where(rose[:, None, None], (LONGER * length).clamp_max(1), length / SHORTER)
    return Step(choose(rose, trial, old), length, move, change, rose)


def converged(stopped: Tensor, gain_left: Tensor) -> Tensor:
    """What `Status.CONVERGED` means: the tolerance stopped a sample, or going on is forecast to add next to nothing."""
    return stopped | (gain_left <= GAIN_LEFT)
