"""Max-min rates and least power for single-antenna users, exactly: second-order cone programs in CVXPY.

A column's phase is free, so h_u f_u can be taken real. Then SINR_u ≥ γ_u is the cone
‖(h_u f_v for v ≠ u, 1)‖ ≤ h_u f_u / √γ_u (Wiesel, Eldar and Shamai 2006), and every budget is a cone too. The program
finds the least factor on all budgets that meets given targets; bisection finds the highest targets for a factor of 1.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch

from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import OTHER_NETWORKS, Solver, SolverError, Stage, Task
from torchhybrid.solvers.uplink.baseband import mmse_stage

PRECISION = 1e-5  # of the bisection, relative
MOST_BISECTIONS = 60
ABOVE = 1e-5  # the share by which a least rate is aimed above, for the solver's rounding


class _Program:
    """One sample: `channel` [user, tx], `leaks` [primary, primary rx, tx], and `groups` as in `Limits`."""

    def __init__(
        self, channel: np.ndarray, leaks: np.ndarray, radius: np.ndarray, groups: np.ndarray, allowed: np.ndarray | None
    ) -> None:
        import cvxpy as cp

        users, tx = channel.shape
        rows = np.concatenate([channel, *leaks])
        self._frame = np.linalg.qr(rows.conj().T)[0] if not len(groups) and len(rows) < tx else np.eye(tx)
        self._precoder = precoder = cp.Variable((self._frame.shape[1], users), complex=True)
        self._roots, factor = cp.Parameter(users, nonneg=True), cp.Variable()
        heard, size = (channel @ self._frame) @ precoder, cp.norm(precoder, "fro")
        disturbance = cp.norm(cp.hstack([cp.multiply(1 - np.eye(users), heard), np.ones((users, 1))]), axis=1)
        own = cp.sum(cp.multiply(np.eye(users), cp.real(heard)), axis=1)
        used = [
            size,
            *(cp.norm((g @ self._frame) @ precoder, "fro") + r * size for g, r in zip(leaks, radius, strict=True)),
        ]
        used += [cp.norm(precoder[group.nonzero()[0]], "fro") * np.sqrt(group.max()) for group in groups]
        reached = [cp.multiply(self._roots, disturbance) <= own] + (
            [] if allowed is None else [precoder[~allowed] == 0]
        )
        self._least_factor = cp.Problem(cp.Minimize(factor), reached + [part <= factor for part in used])
        self._least_power = cp.Problem(cp.Minimize(size), reached + [part <= 1 for part in used])

    def solve(self, rates: np.ndarray, least_power: bool = False) -> np.ndarray | None:
        """A precoder within the budgets that gives these rates, if there is one."""
        import cvxpy as cp

        problem = self._least_power if least_power else self._least_factor
        self._roots.value = np.sqrt(np.expm1(rates * np.log(2)))
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            value = problem.solve(cp.CLARABEL)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and (least_power or value <= 1):
                return self._frame @ self._precoder.value
        return None

    def highest(self, rates_at: Callable[[float], np.ndarray], high: float) -> np.ndarray | None:
        """The precoder for the highest level up to `high` whose rates can be had."""
        low, best = 0.0, None
        for _ in range(MOST_BISECTIONS):
            level = (low + high) / 2
            found = self.solve(rates_at(level))
            low, high, best = (low, level, best) if found is None else (level, high, found)
            if high - low <= PRECISION * high:
                break
        return best


def _best(program: _Program, ceilings: np.ndarray, least: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    """Max-min under `weights`, or without them the least power. Rates out of reach are all cut by one share."""
    least, weights = least * (1 + ABOVE) * (ceilings > 0), None if weights is None else weights * (ceilings > 0)
    enough = program.solve(least, least_power=True) if (least <= ceilings).all() else None
    if enough is None:
        return program.highest(
            lambda share: share * least, min(1, (ceilings[least > 0] / least[least > 0]).min(initial=1))
        )
    if weights is None or not weights.any():
        return enough
    top = (ceilings[weights > 0] / weights[weights > 0]).min()
    found = program.highest(lambda level: np.maximum(level * weights, least), top)
    return enough if found is None else found


def is_cone_program(scenario: Scenario) -> bool:
    plain = scenario.channel.shape[-2] == scenario.subcarriers == 1 and scenario.constraints is None
    known = scenario.channel_covariance is None and scenario.to_primary_covariance is None
    return plain and known and scenario.objective in ("max-min", "min-power")


class ConeLink(Solver):
    """What "cvxpy" is for a scenario that `is_cone_program`."""

    lacks, networks = frozenset({"start", "unroll"}), OTHER_NETWORKS
    optimises_goal = single_threaded = serves = True

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        problem, scenario, limits = task.problem, task.goal.scenario, task.goal.limits
        channels, leaks, weights = (
            t.numpy(force=True) for t in (problem.whitened[:, 0], limits.interference.leaks[:, 0], problem.weights)
        )
        errors = limits.interference.radius
        radius = np.zeros(leaks.shape[:2]) if errors is None else errors[:, 0].numpy(force=True)
        groups, allowed = limits.groups()[:, 0].numpy(force=True), limits.allowed(channels.shape[-1], 1)
        least = (
            0 * weights if scenario.min_rates is None else scenario.min_rates.numpy(force=True).reshape(weights.shape)
        )
        precoder = np.zeros_like(channels).transpose(0, 2, 1)
        for row, channel in enumerate(channels):
            program = _Program(
                channel,
                leaks[row],
                radius[row],
                groups[row],
                None if allowed is None or allowed[row].all() else allowed[row, 0].numpy(force=True),
            )
            ceilings = np.log1p(np.linalg.norm(channel, axis=1) ** 2) / np.log(2)
            found = _best(program, ceilings, least[row], weights[row] if scenario.objective == "max-min" else None)
            if found is None:
                raise SolverError('Clarabel found no solution. "digital" solves the same problem.')
            precoder[row] = found
        matrix = torch.from_numpy(precoder).to(problem.channel.device)[:, None]
        done = torch.ones_like(problem.weights, dtype=torch.bool)
        return Stage(None, matrix, done[:, 0]), mmse_stage(task, None, matrix, done.flatten())
