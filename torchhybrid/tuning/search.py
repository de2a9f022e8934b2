"""The order of the search for a setting: quick problems first, then the real one, then the hybrid design."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchhybrid.engine.job import Job
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.loop import choose, put
from torchhybrid.ops.phases import grid_offset
from torchhybrid.problem.batches import cloned, flat_rows, select, unflatten
from torchhybrid.problem.design import Design
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario
from torchhybrid.problem.tunable import checked_setting
from torchhybrid.solvers.general.solver import Optimiser
from torchhybrid.solvers.goal import has_demands, needs_search
from torchhybrid.solvers.joint.solver import Joint
from torchhybrid.solvers.monitor import Monitor
from torchhybrid.solvers.registry import build
from torchhybrid.tuning.climb import Climb
from torchhybrid.tuning.oracle import Oracle, try_links

# Shares of a tunable's `steps`.
POOLED, TRIAL, GOAL, HYBRID, PINNING, MOVES = 0.2, 0.16, 0.4, 0.3, 0.08, 0.6
PIN_ROUNDS = 8
LOUDER = 100  # times the SNR, at which no pooled stream is off
INNER_TOLERANCE = 1e-6  # of the digital solves; the gradient is right to about its root
INNER_ITERATIONS = 60  # of a hybrid solve that starts from the last one


def _sum_rate(links: Scenario) -> Scenario:
    """The nearest problem that the quick solver takes."""
    demands = dict.fromkeys(
        ("min_rates", "constraints", "max_antenna_power", "channel_covariance", "outage", "transmitters")
    )
    return links.replace(objective="sum-rate", budgets="subcarrier", max_power=links._total_power, **demands)


def _pooled(links: Scenario) -> Scenario:
    """One link to all users' antennas. A user who is off has no gradient, and would never come back."""
    channel = links.channel.movedim(1, -3).flatten(-3, -2)
    budgets = {name: getattr(links, name) for name in ("max_interference", "wideband")}
    return Scenario(
        channel, links.to_primary, noise_power=links.noise_power / LOUDER, max_power=links._total_power, **budgets
    )


def _shortfall(links: Scenario) -> Scenario:
    """The least share of the least rates. A sample that misses a demand has no gradient of its own."""
    least = links.min_rates if links.multiuser else None
    weights = None if least is None else least + (least == 0).all(-1, keepdim=True)
    return links.replace(objective="max-min", weights=weights, min_rates=None, constraints=None)


class _Search:
    def __init__(self, oracle: Oracle, first: Tensor, monitor: Monitor | None) -> None:
        self.oracle, self.first, self.monitor, self.tunable = oracle, first, monitor, oracle.scenario.tunable
        self.rows = torch.arange(len(first), device=first.device)
        self.curve = torch.full((len(first),), torch.nan, dtype=torch.float64, device=first.device)

    def steps(self, share: float) -> int:
        return round(share * self.tunable.steps)

    def observe(self, rows: Tensor, objectives: Tensor) -> None:
        self.curve = self.curve.scatter_reduce(0, rows, objectives, "amax", include_self=False)
        if self.monitor:
            self.monitor.record("tuning", {"objective": self.curve.nan_to_num(torch.nan, neginf=torch.nan)})

    def climb(self, oracle: Oracle) -> Climb:
        return Climb(oracle, self.observe if self.monitor and oracle.posed is None else None)

    def variables(self, setting: Tensor) -> Tensor:
        return self.tunable._variables(setting).double().reshape(len(setting), 1, -1)

    def of_starts(self, oracle: Oracle) -> Tensor:
        """The variables of each sample's best start, after a short run of all in one batch."""
        count, first, scenario = self.tunable.starts, self.variables(self.first), oracle.scenario
        generator = torch.Generator("cpu").manual_seed(oracle.seed)
        shares = (
            2 * torch.rand((count - 1, 1, first.shape[-1]), generator=generator, dtype=torch.float64, device="cpu") - 1
        )
        drawn = self.tunable._random(shares.to(first.device)).repeat_interleave(len(first), 0)
        variables, rows = torch.cat([first, drawn]), self.rows.repeat(count)
        if scenario.users > 1:  # all but the last, since at a low SNR it may be best to serve few
            pooled = len(first) * max(count - 1, 1)
            streams = min(scenario.users * oracle.hardware.streams, scenario.channel.shape[-1])
            reached = self.climb(oracle.posing(_pooled, Hardware(streams))).run(
                rows[:pooled], variables[:pooled], self.steps(POOLED)
            )
            variables = torch.cat([reached.variables, variables[pooled:]])
        reached = self.climb(oracle).run(rows, variables, self.steps(TRIAL))
        return reached.variables[reached.merit.view(count, -1).argmax(0) * len(first) + self.rows]

    def continuous(self) -> Tensor:
        oracle, scenario = self.oracle, self.oracle.scenario
        quick = oracle.posing(_sum_rate) if has_demands(scenario) or needs_search(scenario) else oracle
        found = self.climb(quick).run(self.rows, self.of_starts(quick), self.steps(1)).best
        setting = choose(found.objective > -torch.inf, found.setting, self.first)
        if quick is oracle:
            return setting
        found = oracle(self.rows, setting)
        if scenario.min_rates is not None and len(rows := found.objective.isneginf().nonzero()[:, 0]):
            nearer = self.climb(oracle.posing(_shortfall)).run(rows, self.variables(setting[rows]), self.steps(GOAL))
            found = put(found, rows, oracle(rows, nearer.best.setting))
        rival = oracle(self.rows, self.first)
        return self.polished(oracle, choose(rival.objective > found.objective, self.first, found.setting), GOAL)

    def polished(self, oracle: Oracle, setting: Tensor, share: float) -> Tensor:
        found = self.climb(oracle).run(self.rows, self.variables(setting), self.steps(share)).best
        return choose(found.objective > -torch.inf, found.setting, setting)

    def pinned(self, setting: Tensor) -> Tensor:
        """On the element's grid, nearest first, while the rest make up for those."""
        element, variables = self.tunable._element, self.variables(setting)
        if not element.smooth:
            return element.facing(setting.to(DOUBLE)).to(setting.dtype)
        for round_ in range(1, PIN_ROUNDS + 1):
            nearest, offset = grid_offset(variables, element.bits)
            variables = torch.where(free := offset > round_ / PIN_ROUNDS, variables, nearest)
            if round_ < PIN_ROUNDS:
                variables = Climb(self.oracle).run(self.rows, variables, self.steps(PINNING), free).variables
        return self.climb(self.oracle).setting(variables)

    def refined(self, oracle: Oracle, setting: Tensor, share: float) -> Tensor:
        element = self.tunable._element
        if element is None or not element.finite:
            return self.polished(oracle, setting, share)
        return self.climb(oracle).moved(self.rows, setting, element, self.steps(share)).setting

    def digital(self) -> Tensor:
        setting, element = self.continuous(), self.tunable._element
        return (
            setting if element is None or not element.finite else self.refined(self.oracle, self.pinned(setting), MOVES)
        )


def solve_tuned(
    solve: Callable[..., Design],
    solver: Any,
    scenario: Scenario,
    hardware: Hardware,
    job: Job,
    start: Design | None,
) -> Design:
    """`solve(links, start, watched)` is the caller's solve on a plain scenario, and `job` has its other settings."""
    batch, tunable, monitor = scenario.batch_shape, scenario.tunable, job.monitor
    given = None if start is None else start.setting
    first = checked_setting(scenario, tunable._first(scenario.device) if given is None else given.detach())
    if not batch.numel():
        return replace(solve(scenario.at(first), start, True), setting=first)
    with torch.inference_mode(False), torch.no_grad():
        flat = cloned(select(scenario.detach(), range(batch.numel())))
        try_links(flat)
        options = {"backend": solver.backend if isinstance(solver, Optimiser) else "auto", "tolerance": INNER_TOLERANCE}
        oracle = Oracle(flat, hardware, build("digital", "default", options), job.seed, job.chunk_size)
        search = _Search(oracle, flat_rows(first, batch, len(tunable._shape()), range(batch.numel())).clone(), monitor)
        if monitor:
            monitor.begin_chunk(batch.numel())
        setting, last = search.digital(), start
        if isinstance(solver, Joint) and not solver.is_digital(
            job.tx, job.rx, job.streams, scenario.users, scenario.subcarriers
        ):
            designs = select(solve(scenario.detach().at(setting.view(first.shape)), start, False), search.rows)
            brief = replace(solver, iterations=INNER_ITERATIONS, restarts=1, grid_rounds=1, grid_sweeps=0)
            hybrid = replace(oracle, solver=brief, designs=designs)
            setting = search.refined(hybrid, setting, HYBRID)
            last = unflatten([hybrid.designs or designs], batch)
        if monitor:
            monitor.flush(last=True)
    design = replace(solve(scenario.at(setting := setting.view(first.shape)), last, True), setting=setting)
    history = (design.history or {}) | monitor.history(batch, design.rate.dtype) if monitor else None
    if isinstance(solver, Optimiser):
        design = _not_below(design, replace(solve(scenario.at(first), start, False), setting=first))
    return replace(design, history=history)


def _not_below(found: Design, first: Design) -> Design:
    wins = torch.where(
        found.feasible == first.feasible, found.feasible & (first.objective > found.objective), first.feasible
    )
    if not wins.any():
        return found
    return replace(found, history=None)._combined(
        [first], lambda both, axes: torch.where(wins[(..., *[None] * axes)], both[1], both[0])
    )
