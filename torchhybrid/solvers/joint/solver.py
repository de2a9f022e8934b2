"""The joint solver: a start, the ascent, the search on a few-bit grid, and the exact baseband."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.loop import map_tensors, over
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Solver, Stage, Task, always
from torchhybrid.solvers.digital import with_digital_design
from torchhybrid.solvers.joint.few_bits import anneal, pin
from torchhybrid.solvers.joint.starts import (
    Fit,
    dealt_starts,
    exact_analog,
    exact_baseband,
    fitted_start,
    hybrid_blend,
    mixed_phases,
    narrowband_starts,
)
from torchhybrid.solvers.monitor import budget_shares
from torchhybrid.solvers.uplink.ascent import Ascent, Blend, Guess, first_guess, higher
from torchhybrid.solvers.uplink.baseband import best_baseband, both_stages, on_hardware, working_dtype
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.users import DIGITAL

TRIAL_ITERATIONS = 30
WARM_GROWTH = 30.0
MOST_ITERATIONS, PLAIN_PATIENCE, HARD_PATIENCE = 300, 60, 160
QUICK_RISE = 60  # times the tolerance
OVERTIME = 5  # times `patience`


class _Design(NamedTuple):
    precoder: Stage
    combiner: Stage


@dataclass(eq=False, kw_only=True)
class Joint(Solver):
    """A weighted fit at each end, then preconditioned L-BFGS on all phases, on the true rate.

    Args:
        iterations: the most L-BFGS iterations that a sample gets. By default 60, or 160 on a band,
            on subarrays or for several users; and up to 300 while its rate still rises quickly.
        patience: in place of `iterations`, stop at the first check after so many. A sample that still
            overdraws a budget by 20% goes on, for up to five times as long.
        tolerance: a sample stops when its rate rose by less than this share between two checks.
        check_every: iterations between stopping checks.
        warm_iterations, warm_penalty: of the fit at each end, which a `start` replaces.
        restarts: runs in all, of which each sample keeps its best; the later ones start at random.
        subarray_trials: starts compared over a short run, when an end is not fully connected.
        band_trials: the same on a band.
        memory: L-BFGS pairs.
        grid_rounds, grid_iterations: few-bit phases are pinned in this many rounds, of this length.
        grid_sweeps: passes of the annealed search over single shifters that follows.
        single_precision: multiply by the links in complex64 even for few-bit phases, a tolerance
            below 1e-6 or under 32 antennas, as is done otherwise. The last baseband is exact in any case.

    Examples:
        >>> design = th.solve(scenario, hardware, Joint(iterations=300, restarts=2))
    """

    lacks = frozenset({"unroll"})
    maximises_rate = True
    iterations: int | None = None
    tolerance: float = 5e-5
    check_every: int = 10
    warm_iterations: int = 68
    warm_penalty: float = 0.15
    restarts: int = 1
    subarray_trials: int = 8
    memory: int = 8
    grid_rounds: int = 8
    grid_iterations: int = 8
    single_precision: bool = False
    band_trials: int = 4
    grid_sweeps: int = 30
    patience: int | None = None

    def is_digital(self, tx: Shifters, rx: Shifters, streams: int, users: int, subcarriers: int) -> bool:
        return tx.unconstrained(users * streams, subcarriers) and rx.unconstrained(streams, subcarriers)

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        users, subcarriers = task.problem.users, task.problem.channel.shape[1]
        if self.is_digital(task.tx, task.rx, task.streams, users, subcarriers):
            task = with_digital_design(task)
            return self._finish(task, DIGITAL_ENDS, None, None, task.optimum.exact.all(1))
        task = with_digital_design(task, replace(DIGITAL, tolerance=1e-4))
        tx = None if task.tx.unconstrained(users * task.streams, subcarriers) else task.tx
        rx = None if task.rx.unconstrained(task.streams, subcarriers) else task.rx
        uplink = Uplink.of(
            task.problem, tx, rx, task.streams, working_dtype(task, self.single_precision, self.tolerance)
        )
        precoder, combiner = reduce(lambda first, second: _better(task, first, second), self._designs(task, uplink))
        if task.monitor:  # the last point is the exact baseband's
            rate = task.problem.sum_rate(precoder.matrix, combiner.matrix)
            usage = task.problem.budgets.usage(precoder.matrix)
            task.monitor.amend("joint", {"rate": rate.mean(1), "converged": precoder.converged, **budget_shares(usage)})
        return precoder, combiner

    def _designs(self, task: Task, uplink: Uplink) -> Iterator[_Design]:
        layout, blend = uplink.layout, hybrid_blend(task)
        if task.start.tx is not None or task.start.rx is not None:
            given = Ends(task.start.tx if layout.tx else None, task.start.rx if layout.rx else None)
            found = self._optimise(task, uplink, first_guess(uplink, given, blend))
            if task.tx.chains == 1:  # only the search finds the multipliers then
                blend = blend._replace(weights=cast(Tensor, found.precoder.multipliers))
            yield self._finish(task, given, blend, None, ~always(blend.weights))  # the search may end lower
            yield found
        else:
            yield self._optimise(task, uplink, self._start(task, uplink, blend, None))
        for restart in range(1, self.restarts):
            again = replace(task, seed=(task.seed * 1009 + restart) % 2**63)
            yield self._optimise(again, uplink, self._start(again, uplink, blend, mixed_phases(again)))

    def _main_ascent(self, uplink: Uplink) -> Ascent:
        if self.iterations is not None:
            return self._ascent(self.iterations)
        if self.patience is not None:
            return replace(self._ascent(OVERTIME * self.patience), patience=self.patience)
        plain = uplink.layout.basebands[:2] == (1, 1) and uplink.layout.wired is None
        patience = PLAIN_PATIENCE if plain else HARD_PATIENCE
        return replace(self._ascent(MOST_ITERATIONS), patience=patience, quick_rise=QUICK_RISE * self.tolerance)

    def _ascent(self, iterations: int) -> Ascent:
        return Ascent(iterations, self.tolerance, self.check_every, self.memory)

    def _start(self, task: Task, uplink: Uplink, blend: Blend, phases: Tensor | None) -> Guess:
        layout = uplink.layout
        hybrid = layout.tx is not None, layout.rx is not None
        fit = Fit(
            iterations=self.warm_iterations,
            penalty=self.warm_penalty,
            growth=WARM_GROWTH,
            residual_tolerance=0.0,
            single_precision=layout.dtype != DOUBLE,
        )
        starts = [fitted_start(task, fit, blend, hybrid, phases)]
        # Which chain serves which path is a choice that no gradient step revisits, so try several.
        if layout.wired is not None:
            starts += dealt_starts(task, starts[0], self.subarray_trials - 1)
        elif layout.basebands[0] > 1 and layout.tx:
            starts += narrowband_starts(task, fit, blend, hybrid, self.band_trials - 1)
        if len(starts) == 1:
            return first_guess(uplink, starts[0], blend)
        short = self._ascent(
            min(limit for limit in (self.iterations, self.patience, TRIAL_ITERATIONS) if limit is not None)
        )
        return reduce(higher, (short.run(uplink, first_guess(uplink, start, blend)) for start in starts)).guess

    def _optimise(self, task: Task, uplink: Uplink, guess: Guess) -> _Design:
        layout = uplink.layout
        guess, _, converged = self._main_ascent(uplink).run(uplink, guess, monitor=task.monitor)
        if any(end and end.bits for end in (layout.tx, layout.rx)):
            free, between = torch.ones_like(guess.variables, dtype=torch.bool), self._ascent(self.grid_iterations)
            for round_ in range(1, self.grid_rounds + 1):
                variables, free = pin(layout, guess.variables, free, round_ / self.grid_rounds)
                guess = between.run(uplink, Guess(variables, guess.blend), free, task.monitor).guess
            guess = anneal(task, uplink, guess, free, self.grid_sweeps, self._ascent(3))
        dual = layout.baseband(guess.variables) if task.problem.users > 1 else None
        return self._finish(task, layout.analog(guess.variables), guess.blend, dual, converged)

    def _finish(self, task: Task, analog: Ends, blend: Blend | None, dual: Tensor | None, converged: Tensor) -> _Design:
        """The exact baseband. An end that was optimised as a digital one gets phases that realise it."""
        analog = on_hardware(task, analog)
        ascent = replace(DIGITAL, tolerance=self.tolerance / (5 if self.single_precision else 1e3))
        baseband = (
            task.optimum
            if analog.tx is None and analog.rx is None
            else best_baseband(task, analog, blend, dual, ascent)
        )
        if blend is not None and task.tx.chains == 1:  # the baseband is only a scale, and does not settle the blend
            baseband = baseband._replace(multipliers=blend.weights)
        if analog.tx is None and not task.tx.digital:
            tx = exact_analog(baseband.precoder, task.tx)
            analog = analog._replace(tx=tx)
            baseband = baseband._replace(precoder=exact_baseband(baseband.precoder, tx))
        if analog.rx is None and not task.rx.digital:
            matrix = Stage(analog.tx, baseband.precoder, converged).matrix
            analog = analog._replace(rx=exact_analog(matched_filter(*task.problem.reception(matrix))[0], task.rx))
        return _Design(*both_stages(task, analog, baseband, converged))


def _better(task: Task, first: _Design, second: _Design) -> _Design:
    rates = [
        task.problem.sum_rate(design.precoder.matrix, design.combiner.matrix).mean(1) for design in (first, second)
    ]
    wins = rates[1] >= rates[0] * (1 - 1e-9)

    def pick(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(over(wins.repeat_interleave(len(new) // max(len(wins), 1) or 1), new), new, old)

    return map_tensors(pick, second, first)
