"""Solving under budgets that hold for every error Δ in a leak G with ‖Δ‖₂ ≤ ε.

A split t makes such a budget quadratic. The two agree, in value and in gradient, where the split is *balanced*:
t = ‖G F‖ / (‖G F‖ + ε ‖F‖). Only there are a solver's multipliers those of the robust problem.
Splits are searched for by their log-odds, [batch, subcarrier, primaries].
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchhybrid.engine.normalised import Links
from torchhybrid.engine.task import Solved
from torchhybrid.ops.autograd import tangent
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import energy, identity, safe_reciprocal
from torchhybrid.ops.loop import choose, detach
from torchhybrid.ops.waterfilling import fill
from torchhybrid.problem.limits import Interference
from torchhybrid.solvers.base import Stages

DIGITAL_ROUNDS, HYBRID_ROUNDS = 10, 5  # a hybrid round is a whole solve
LEAST_HYBRID_ODDS = -1.1  # a split of 1/4: phases null less deeply than a digital precoder, and start with that room
MOST_ODDS, LONGEST_MOVE = 14, 3  # a split of 1e-6 is an exact null to the precision of the budgets
SLOPES = 0.01, 10  # a secant outside these comes from rounding, or from another local optimum
LEAST_MOVE = 1e-9  # from which a secant is more than rounding
UNUSED = 1e-4  # a split that wastes less of its budget counts as balanced
FULL = 0.99  # the usage from which a budget binds
PROBE = 1e-3  # the step in the odds of a finite difference

Solve = Callable[[Budgets, Stages | None], Solved]


class _Secant(NamedTuple):
    odds: Tensor
    move: Tensor  # that led here
    imbalance: Tensor  # before that move

    @staticmethod
    def at(odds: Tensor) -> "_Secant":
        return _Secant(odds, torch.zeros_like(odds), torch.zeros_like(odds))

    def stepped(self, links: Links, precoder: Tensor) -> "_Secant":
        imbalance = _imbalance(links, precoder, self.odds)
        slope = torch.where(self.move.abs() > LEAST_MOVE, (self.imbalance - imbalance) / self.move, 1).clamp(*SLOPES)
        odds = _allowed(links, self.odds + (imbalance / slope).clamp(-LONGEST_MOVE, LONGEST_MOVE))
        return _Secant(odds, odds - self.odds, imbalance)


def _imbalance(links: Links, precoder: Tensor, odds: Tensor) -> Tensor:
    known, unknown = cast(Interference, links.limits.interference).amplitudes(precoder)
    return ((known + DOUBLE_FLOOR) / (unknown + DOUBLE_FLOOR)).log() - odds


def _allowed(links: Links, odds: Tensor) -> Tensor:
    """No split below 1 - ε is needed: at full power that one already leaves ‖G F‖ all its room."""
    return odds.maximum((1 - cast(Tensor, links.limits.interference.radius).detach()).clamp_min(0).logit()).clamp(
        -MOST_ODDS, MOST_ODDS
    )


@torch.no_grad()
def digital_odds(links: Links, whitened: Tensor, streams: int) -> Tensor:
    """The split that is balanced at the digital optimum of one link."""
    secant = _Secant.at(_allowed(links, torch.zeros_like(links.limits.interference.leaks[..., 0, 0].real)))
    for _ in range(DIGITAL_ROUNDS):
        secant = secant.stepped(
            links, fill(whitened, links.limits.interference.quadratic(secant.odds), streams).precoder
        )
    return secant.odds


def _safe_rate(links: Links, solved: Solved) -> Tensor:
    """[batch], once the precoder is scaled until a robust budget or the power is full."""
    sent, received = (stage.matrix for stage in solved.stages)
    worst = links.limits.interference.usage(sent).amax(-1).maximum(energy(sent)).sqrt()
    return solved.problem.sum_rate(sent * safe_reciprocal(worst)[..., None, None], received).mean(1)


def _unbalanced(links: Links, solved: Solved) -> Tensor:
    """[batch]: whether a split budget binds although the robust one has room."""
    sent = solved.stages.precoder.matrix
    usage = solved.problem.budgets.usage(sent)[..., 1:]
    return ((usage > FULL) & (usage - links.limits.interference.usage(sent) > UNUSED)).flatten(1).any(1)


@torch.no_grad()
def _balance(links: Links, solve: Solve, odds: Tensor, rounds: int) -> tuple[Tensor, Stages]:
    """Each sample's best split and design, over solves that each start from the one before."""
    secant, solved = _Secant.at(odds), solve(links.limits.interference.quadratic(odds), None)
    best, best_rate, going = solved.stages, _safe_rate(links, solved), _unbalanced(links, solved)
    for _ in range(rounds - 1):
        if not going.any():
            break
        secant = secant.stepped(links, solved.stages.precoder.matrix)
        solved = solve(links.limits.interference.quadratic(secant.odds), solved.stages)
        rate = _safe_rate(links, solved)
        wins = going & (rate >= best_rate * (1 - UNUSED / 10))  # at one rate, the later split is the better balanced
        best, odds, best_rate = (
            choose(wins, solved.stages, best),
            choose(wins, secant.odds, odds),
            choose(wins, rate, best_rate),
        )
        going = going & _unbalanced(links, solved)
    return odds, best


def _following(links: Links, solve: Solve, odds: Tensor) -> Tensor:
    """`odds`, with the gradient that keeps them balanced: the implicit function theorem on the imbalance."""

    def imbalance(odds: Tensor) -> Tensor:
        return _imbalance(links, solve(links.limits.interference.quadratic(odds), None).stages.precoder.matrix, odds)

    here, eye = imbalance(odds), identity(odds.shape[-1], odds)
    with torch.no_grad():
        jacobian = torch.stack([(imbalance(odds + PROBE * row) - here) / PROBE for row in eye], -1)
        free = (here.abs() < 1 - FULL) & (jacobian.diagonal(dim1=-2, dim2=-1) < -SLOPES[0])
        jacobian = torch.where(free[..., None], jacobian, eye)
    return odds - torch.linalg.solve_ex(jacobian, (tangent(here) * free)[..., None]).result[..., 0]


def solve_robustly(links: Links, solve: Solve, odds: Tensor, *, digital: bool, balance: bool, unrolled: bool) -> Solved:
    """A design under the robust budgets, from the `odds` of the digital optimum.

    A method that does not maximise the rate gains nothing certain from balancing, and is solved once.
    """
    odds = odds if digital else odds.clamp_min(LEAST_HYBRID_ODDS)
    if not balance:
        return solve(links.limits.interference.quadratic(odds), None)
    last: list[Solved] = []

    def remembered(budgets: Budgets, start: Stages | None) -> Solved:
        last[:] = [solve(budgets, start)]
        return last[0]

    odds, stages = _balance(links, remembered, odds, DIGITAL_ROUNDS if digital else HYBRID_ROUNDS)
    if unrolled:
        return solve(links.limits.interference.quadratic(_following(links, solve, odds)), None)
    problem = links.problem(links.limits.interference.quadratic(odds))
    return Solved(replace(last[0].task, problem=detach(problem)), problem, stages)
