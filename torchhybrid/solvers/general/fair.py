"""Max-min, proportional fairness and least power in the dual uplink, for users with one stream on one subcarrier.

The ascent climbs a power mean of the rates. Between its runs, each user's weight moves towards its share of the
mean's slope, which makes the rates equal as the method of multipliers does. For least power, the power moves
too, until they are just high enough. A sample whose downlink falls short of that is left to the general search.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.analog.fitting import unit_columns
from torchhybrid.analog.network import Network
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import DOUBLE, diagonal, energy, finite, identity, safe_reciprocal, squared
from torchhybrid.ops.loop import choose
from torchhybrid.ops.rate import NATS_PER_BIT, user_rates
from torchhybrid.problem.objectives import FAIR
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Problem, Stage, Stages, Task
from torchhybrid.solvers.general.power import LEAST_SHARE, first_share, quieter
from torchhybrid.solvers.goal import Prices
from torchhybrid.solvers.monitor import Curves, exact_curves
from torchhybrid.solvers.uplink.ascent import Ascent, Guess, first_guess
from torchhybrid.solvers.uplink.baseband import behind, mmse_stage, on_hardware, working_dtype
from torchhybrid.solvers.uplink.blend import Blend, hybrid_blend
from torchhybrid.solvers.uplink.curves import on_hardware_at
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.objective import UplinkEvaluation, downlink_baseband, evaluate_uplink, power_mean
from torchhybrid.solvers.uplink.users import reduced

GEOMETRIC = 1e-4  # the p that stands for 0
SOFT, SHARP = 4.0, 30.0  # p for the phases, which a sharper one would slow down; and for the baseband
FIRST_ITERATIONS = 12  # of the phases, before the weights and the power are first set
PHASE_ROUNDS, BASEBAND_ROUNDS, BASEBAND_ITERATIONS = 2, 4, 60
SETTLING_ROUNDS = 4  # further runs for a blend that has not settled; the general search costs a hundred of them
FIRST_STRIDE, LONGEST_STRIDE = 20.0, 2e3  # a weight's step over its budget's imbalance, both in the log
LONGEST_MOVE = 3.0  # of the power's logarithm
ABOVE, INSIDE = 2e-5, 1.0  # the share by which least rates are passed; the primaries' room, in tolerances
LEAST_WEIGHT = 1e-12


class _Standing(NamedTuple):
    guess: Guess
    shares: Tensor  # [batch, 1, user], of sum 1
    power: Tensor  # [batch], as a share of the budget


def is_fair_problem(task: Task, tx: Network | None, rx: Network | None) -> bool:
    scenario, problem, limits = task.goal.scenario, task.problem, task.goal.limits
    least_power = scenario.objective == "min-power" and scenario.min_rates is not None
    named = least_power or (scenario.objective in FAIR and scenario.min_rates is None)
    known = problem.errors is None and limits.interference.is_quadratic and not limits.further
    small = task.streams == scenario.subcarriers == 1 and 1 < problem.users <= (tx.chains if tx else task.tx.antennas)
    plain = all(end is None or not end.features - {"subarray"} for end in (tx, rx))
    return named and scenario.constraints is None and known and small and plain


class _Goal:
    def __init__(self, task: Task, tolerance: float) -> None:
        scenario = task.goal.scenario
        self.task, self.tolerance, self.objective = task, tolerance, scenario.objective
        wanted = scenario.min_rates if self.objective == "min-power" else task.problem.weights
        self.wanted = wanted[:, None].double()
        self.top = self.wanted.amax(-1, keepdim=True)
        self.targets = self.wanted * safe_reciprocal(self.top)  # the rates' ratios

    def weights(self, shares: Tensor, fairness: float) -> tuple[Tensor, float]:
        return (
            (shares, GEOMETRIC)
            if self.objective == "proportional-fair"
            else (shares * self.targets**fairness, fairness)
        )

    def uplink(self, problem: Problem, ends: Ends, now: _Standing, fairness: float, dtype: torch.dtype) -> Uplink:
        if self.objective == "min-power":  # which cannot be scaled into a primary's budget afterwards
            budgets = quieter(problem, torch.full_like(now.power, 1 + INSIDE * self.tolerance)).budgets
            problem = quieter(problem._replace(budgets=budgets), now.power)
        weights, fairness = self.weights(now.shares, fairness)
        uplink = Uplink.of(problem, *ends, 1, dtype)
        return uplink._replace(weights=weights, layout=replace(uplink.layout, fairness=fairness))

    def level(self, at: UplinkEvaluation) -> tuple[Tensor, Tensor]:
        """The rate in nats that a user of target 1 would have if all met their ratios; and its slope in the blend."""
        slopes = at.rate.weights * self.targets
        return at.rate.value[:, 0] / slopes.sum((1, 2)), at.level[:, 0, 0] / slopes.sum((1, 2))

    def updated(self, uplink: Uplink, now: _Standing, guess: Guess) -> _Standing:
        if self.objective == "proportional-fair":
            return now._replace(guess=guess)
        at = evaluate_uplink(uplink, guess.variables, guess.blend.weights)
        shares, power = (at.rate.weights * self.targets).nan_to_num(0) + LEAST_WEIGHT * self.targets, now.power
        if self.objective == "min-power":
            level, slope = self.level(at)
            slope = slope * at.blend[:, 0, 0] * at.usage[:, 0, 0] / at.level[:, 0, 0]
            move = (self.top[:, 0, 0] * NATS_PER_BIT / level).log() * level / slope
            power = (power * move.nan_to_num(0).clamp(-LONGEST_MOVE, LONGEST_MOVE).exp()).clamp(LEAST_SHARE, 1)
        return _Standing(guess, shares / shares.sum(-1, keepdim=True), power)

    def achieved(self, power: Tensor, uplink: Uplink, variables: Tensor, blend: Tensor) -> Curves:
        at, baseband = on_hardware_at(uplink, variables, blend)
        rates, weights = (
            user_rates(finite(at.receivers.white) @ baseband[:, :, None], quick=True),
            self.task.problem.weights[:, None],
        )
        least = (rates / self.wanted).masked_fill(self.wanted == 0, torch.inf).amin((1, 2))
        rate, overdraft = (rates * weights).sum((1, 2)), (at.usage / at.level).amax((1, 2)).log()
        value = met = least
        if self.objective == "proportional-fair":
            value = met = (weights * rates.clamp_min(DOUBLE_FLOOR).log()).sum((1, 2))
        if self.objective == "min-power":
            value = -power * (at.usage[..., 0] / at.usage.amax(-1))[:, 0] * self.task.goal.amplitude[:, 0, 0, 0] ** 2
            met, overdraft = value.masked_fill(~(least >= 1), torch.nan), -least.log()
        return {"achieved": rate, "achieved_objective": met, "objective": value, "constraint": overdraft, "rate": rate}

    def baseband(self, uplink: Uplink, at: UplinkEvaluation) -> Tensor:
        """Along the uplink's filters, with the powers that give just the wanted SINRs."""
        if self.objective == "proportional-fair":
            return finite(
                downlink_baseband(uplink, at) * (at.level / at.usage.amax(-1, keepdim=True)).sqrt()[..., None]
            )
        beams, costs = unit_columns(finite(downlink_baseband(uplink, at))), at.transmitter.costs
        gains = squared((unit_columns(finite(at.baseband)).mH @ at.receivers.white).flatten(2, 3) @ beams)
        usage, own = diagonal(beams.mH[:, :, None] @ costs @ beams[:, :, None]), identity(gains.shape[-1], gains)

        def powers(level: Tensor) -> Tensor:
            sinrs = (level[:, None, None] * self.targets).expm1()[..., None]
            system = torch.where(own > 0, gains + (gains == 0), -sinrs * gains)
            return torch.linalg.solve_ex(system, sinrs).result.nan_to_num(0, 0, 0).clamp_min(0)

        if self.objective == "min-power":
            return beams * powers(self.top[:, 0, 0] * NATS_PER_BIT * (1 + ABOVE)).sqrt().mT
        level, slope = self.level(at)
        for _ in range(2):
            level = level - slope * (usage @ powers(level)).amax((1, 2, 3)).clamp_min(DOUBLE_FLOOR).log()
        return beams * powers(level).sqrt().mT

    def prices(self, at: UplinkEvaluation, power: Tensor) -> Prices:
        rates, slopes = -diagonal(at.rate.error).log()[:, 0], at.rate.weights[:, 0]
        budgets, one = (at.blend * at.usage)[:, 0], torch.ones_like(rates[:, :1])
        if self.objective == "max-min":
            total = (slopes * self.wanted[:, 0]).sum(1, keepdim=True)
            return Prices(slopes * self.wanted[:, 0] / total, budgets / (total * NATS_PER_BIT))
        if self.objective == "proportional-fair":
            return Prices(one, budgets * self.wanted.sum(2) / at.rate.value)
        unit = power[:, None] * self.task.goal.amplitude[:, 0, 0] ** 2 / budgets[:, :1]
        return Prices(one, torch.cat([0 * one, budgets[:, 1:], slopes * rates], 1) * unit)

    def is_reached(self, at: UplinkEvaluation, stages: Stages, now: _Standing) -> Tensor:
        """Whether the downlink has what the uplink promised."""
        sent = stages.precoder.matrix
        rates = self.task.problem.user_rates(sent, stages.combiner.matrix) * NATS_PER_BIT
        if self.objective == "proportional-fair":
            return power_mean(rates, now.shares, GEOMETRIC)[0][:, 0] >= (1 - self.tolerance) * at.rate.value[:, 0]
        least, level = (rates / self.targets).masked_fill(self.targets == 0, torch.inf).amin((1, 2)), self.level(at)[0]
        if self.objective == "max-min":
            return least >= (1 - self.tolerance) * level
        near = (energy(sent)[:, 0] / now.power).log().abs() < 10 * self.tolerance
        return near & (least >= self.top[:, 0, 0] * NATS_PER_BIT) & (least >= (1 - 10 * self.tolerance) * level)


def _settled(
    uplink: Uplink, guess: Guess, climb: Callable[[Guess], tuple[Guess, Tensor]], tolerance: float
) -> tuple[Guess, UplinkEvaluation]:
    """Where the usage hardly answers to the blend, the ascent's own steps in it are too short. These are secants."""
    at = evaluate_uplink(uplink, guess.variables, guess.blend.weights)
    stride = torch.full_like(at.level, FIRST_STRIDE)
    for _ in range(SETTLING_ROUNDS):
        imbalance = (at.usage / at.level).log().nan_to_num(0, 0, 0)
        if not (uneven := imbalance.amax((1, 2)) > tolerance / 4).any():
            break
        before = guess.blend.weights
        weights = (before * (stride * imbalance).clamp(-1, 1).exp()).clamp_min(LEAST_WEIGHT)
        start = Blend.of(weights)._replace(weights=weights / weights.sum(-1, keepdim=True))
        guess = choose(uneven, climb(guess._replace(blend=start))[0], guess)
        at = evaluate_uplink(uplink, guess.variables, guess.blend.weights)
        move, answer = (guess.blend.weights / before).log(), imbalance - (at.usage / at.level).log()
        slope = (before * move * answer).sum(-1, keepdim=True) / (before * move**2).sum(-1, keepdim=True)
        stride = slope.reciprocal().nan_to_num(0, 0, 0).clamp(1, LONGEST_STRIDE)
    return guess, at


@torch.no_grad()
def fair_design(task: Task, ends: Ends, analog: Ends, iterations: int, tolerance: float) -> tuple[Stages, Tensor]:
    """From these `analog` stages of the networks `ends`; and which samples reached their optimum."""
    goal, problem = _Goal(task, tolerance), task.problem
    shares = (
        goal.targets + LEAST_WEIGHT
        if goal.objective == "proportional-fair"
        else (goal.targets > 0) + LEAST_WEIGHT * goal.targets
    )
    blend = hybrid_blend(task) if any(ends) else Blend.of(task.optimum.multipliers)
    now = _Standing(Guess(blend.weights, blend), shares / shares.sum(-1, keepdim=True), first_share(task))
    converged, dual = torch.ones_like(now.power, dtype=torch.bool), None

    def even(uplink: Uplink, analog: Ends) -> Guess:
        return first_guess(uplink._replace(weights=now.shares), analog, now.guess.blend)

    def climbed(uplink: Uplink, guess: Guess, ascent: Ascent) -> tuple[Guess, Tensor]:
        with exact_curves(task.monitor):
            found = ascent.run(uplink, guess, None, task.monitor, "general", partial(goal.achieved, now.power))
        return found.guess, found.converged

    if any(ends):
        dtype, rounds = (
            working_dtype(task, False, tolerance / 4),
            0 if goal.objective == "proportional-fair" else PHASE_ROUNDS,
        )
        for round_ in range(rounds + 1):
            uplink = goal.uplink(problem, ends, now, SOFT, dtype)
            most = iterations if round_ == rounds else min(iterations, FIRST_ITERATIONS * (round_ + 1))
            guess, converged = climbed(
                uplink, now.guess if round_ else even(uplink, analog), Ascent(most, tolerance / 8, 10, 12)
            )
            now = goal.updated(uplink, now, guess)
        analog, dual = on_hardware(task, uplink.layout.analog(guess.variables)), uplink.layout.baseband(guess.variables)
    problem, to_baseband = behind(task, analog) if any(ends) else reduced(problem)
    ascent = Ascent(min(iterations, BASEBAND_ITERATIONS), tolerance**2 / 100, 4, 10, blend_every=2)
    rounds = 1 if goal.objective == "proportional-fair" else BASEBAND_ROUNDS + 2 * (dual is None)
    for round_ in range(rounds):
        now = goal.updated(uplink, now, guess) if round_ else now
        uplink = goal.uplink(problem, DIGITAL_ENDS, now, SHARP if round_ or dual is not None else SOFT, DOUBLE)
        if not round_ and dual is not None:
            now = now._replace(guess=now.guess._replace(variables=uplink.layout.pack(DIGITAL_ENDS, dual)))
        guess = climbed(uplink, now.guess if round_ or dual is not None else even(uplink, DIGITAL_ENDS), ascent)[0]
        if round_ >= rounds - 2:
            guess, at = _settled(uplink, guess, partial(climbed, uplink, ascent=ascent), tolerance)
    baseband = goal.baseband(uplink, at) * now.power.sqrt()[:, None, None, None]
    prices = Prices(*(part.nan_to_num(0, 0, 0) for part in goal.prices(at, now.power)))
    precoder = Stage(analog.tx, baseband if to_baseband is None else to_baseband @ baseband, converged, prices=prices)
    precoder = precoder._replace(baseband=precoder.baseband * task.goal.limits.shrinkage(precoder.matrix))
    stages = Stages(
        precoder, mmse_stage(task, analog.rx, precoder.matrix, converged.repeat_interleave(task.problem.users))
    )
    return stages, goal.is_reached(at, stages, now)
