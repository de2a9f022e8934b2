"""Both ends' phases optimised together on the true rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops import lbfgs
from torchhybrid.ops.loop import choose, iterate
from torchhybrid.ops.phases import Shifters, grid_offset
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.solvers.base import Ends, Solver, Stage, Task, always
from torchhybrid.solvers.baseband import best_stages, working_dtype
from torchhybrid.solvers.joint.objective import Landscape, Metric, Point, evaluate_phases, flatten, metrics
from torchhybrid.solvers.joint.starts import dealt_starts, exact_start, fitted_start
from torchhybrid.solvers.monitor import budget_shares

METRIC_LIFETIME = 20
TRIAL_ITERATIONS = 30
LONGEST_MOVE = 1.0  # radians


class Terrain(NamedTuple):
    landscape: Landscape
    free: Tensor  # [batch, variables]: wired, and not yet pinned to the grid
    unit: Tensor  # [batch]: gradients are divided by this, to keep any SNR within float32


class Climb(NamedTuple):
    point: Point
    memory: lbfgs.Memory
    tx_metric: Metric
    rx_metric: Metric
    length: Tensor
    move: Tensor  # the root mean square of the last change in the phases
    checkpoint: Tensor  # the value at the last stopping check


class _Snapshot(NamedTuple):
    residual: Tensor
    change: Tensor
    rate: Tensor
    usage: Tensor


@dataclass(eq=False, kw_only=True)
class Joint(Solver):
    """A weighted fit at each end, then preconditioned L-BFGS on all phases with an exact baseband.

    Args:
        iterations: the most L-BFGS iterations that a sample gets.
        tolerance: a sample stops when its rate rose by less than this share between two checks.
        check_every: iterations between stopping checks.
        warm_iterations, warm_penalty: of the fit at each end, which a `start` replaces.
        restarts: runs in all, of which each sample keeps its best; the later ones start at random.
        subarray_trials: starts compared over a short run, when an end is not fully connected.
        memory: L-BFGS pairs.
        grid_rounds, grid_iterations: few-bit phases are pinned in this many rounds, of this length.
        single_precision: run L-BFGS in complex64, as the fit always does; the last baseband is exact.
    """

    lacks = frozenset({"unroll"})
    iterations: int = 160
    tolerance: float = 5e-5
    check_every: int = 10
    warm_iterations: int = 120
    warm_penalty: float = 0.3
    restarts: int = 1
    subarray_trials: int = 8
    memory: int = 10
    grid_rounds: int = 12
    grid_iterations: int = 12
    single_precision: bool = False

    def is_digital(self, tx: Shifters, rx: Shifters, streams: int, subcarriers: int) -> bool:
        return all(
            end.ideal and (end.chains == end.antennas or (subcarriers == 1 and end.chains >= 2 * streams))
            for end in (tx, rx)
        )

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        channel = task.problem.channel
        if self.is_digital(task.tx, task.rx, task.streams, channel.shape[1]):
            return best_stages(task, exact_start(task), always(channel))
        landscape = Landscape.of(task, working_dtype(task, self.single_precision))
        best, converged = self._optimise(task, landscape, task.start or self._start(task, landscape, mix=False))
        for restart in range(1, self.restarts):
            again = replace(task, seed=(task.seed * 1009 + restart) % 2**63, start=None)
            point, done = self._optimise(again, landscape, self._start(again, landscape, mix=True))
            best, converged = _higher(best, point), torch.where(point.value > best.value, done, converged)
        return best_stages(task, landscape.analog(best.phases), converged)

    def _start(self, task: Task, landscape: Landscape, mix: bool) -> Ends:
        fitted = fitted_start(
            task, mix, iterations=self.warm_iterations, penalty=self.warm_penalty, growth=20.0, single_precision=True
        )
        if task.tx.mask is None and task.rx.mask is None:
            return fitted
        # Which subarray serves which path is a choice that no gradient step revisits, so try several.
        quiet, iterations = replace(task, monitor=None), min(self.iterations, TRIAL_ITERATIONS)
        trials = (
            self._climb(quiet, landscape, *_variables(landscape, start), iterations)[0]
            for start in chain([fitted], dealt_starts(task, fitted, self.subarray_trials - 1))
        )
        return landscape.analog(reduce(_higher, trials).phases)

    def _optimise(self, task: Task, landscape: Landscape, start: Ends) -> tuple[Point, Tensor]:
        first, wired = _variables(landscape, start)
        free = wired
        point, converged = self._climb(task, landscape, first, free, self.iterations)
        if task.tx.bits is None and task.rx.bits is None:
            return point, converged
        for round_ in range(1, self.grid_rounds + 1):
            phases, free = _pin(landscape, point.phases, free, round_ / self.grid_rounds)
            movable = round_ < self.grid_rounds or None in (task.tx.bits, task.rx.bits)
            point, _ = self._climb(task, landscape, phases, free, self.grid_iterations * movable)
        if task.start is not None:  # leaving the grid and coming back can end below where it began
            given = evaluate_phases(landscape, _pin(landscape, first, wired, 1)[0])
            point = _higher(point, given)
        return point, converged

    def _climb(
        self, task: Task, landscape: Landscape, phases: Tensor, free: Tensor, iterations: int
    ) -> tuple[Point, Tensor]:
        terrain, state = self.init(landscape, evaluate_phases(landscape, phases), free)
        state, converged = iterate(
            self.step, self.finished, terrain, state, range(iterations), self.check_every, self._observer(task)
        )
        return state.point, converged

    def init(self, landscape: Landscape, point: Point, free: Tensor) -> tuple[Terrain, Climb]:
        terrain = Terrain(landscape, free, point.value.clamp_min(1e-60))
        memory = lbfgs.Memory.empty(point.gradient.float(), self.memory)
        ones = torch.ones_like(memory.scale)
        return terrain, Climb(point, memory, *metrics(landscape, point, free), ones / 2, ones, -ones.double())

    def step(self, terrain: Terrain, state: Climb, index: int) -> Climb:
        landscape, point = terrain.landscape, state.point
        if index and index % METRIC_LIFETIME == 0:
            tx_metric, rx_metric = metrics(landscape, point, terrain.free)
            state = state._replace(tx_metric=tx_metric, rx_metric=rx_metric)

        def precondition(vector: Tensor) -> Tensor:
            tx, rx = landscape.split(vector)
            return torch.cat([state.tx_metric(tx).flatten(1), state.rx_metric(rx).flatten(1)], 1)

        slope = _slope(terrain, point)
        heading = lbfgs.direction(state.memory, slope, precondition).nan_to_num(0, 0, 0)
        length = state.length.minimum(LONGEST_MOVE / heading.abs().amax(-1).clamp_min(1e-20))
        move = heading * length[:, None]
        trial = evaluate_phases(landscape, point.phases + move, point)
        better = trial.value > point.value
        # A short last interval joins the one before, or one failed trial would pass for convergence.
        new_interval = index % self.check_every == 0 and index <= max(self.iterations - self.check_every, 0)
        return state._replace(
            point=choose(better, trial, point),
            memory=lbfgs.remember(state.memory, move, slope - _slope(terrain, trial), precondition),
            length=torch.where(better, (4 * length).clamp_max(1), length / 3),
            move=move.square().mean(-1).sqrt() * better,
            checkpoint=point.value if new_interval else state.checkpoint,
        )

    def finished(self, terrain: Terrain, state: Climb) -> Tensor:
        return state.point.value - state.checkpoint <= self.tolerance * state.point.value

    def _observer(self, task: Task) -> Callable[..., None] | None:
        def snapshot(terrain: Terrain, state: Climb) -> _Snapshot:
            point = state.point
            return _Snapshot(_slope(terrain, point).norm(dim=-1), state.move, point.value / NATS_PER_BIT, point.usage)

        def measure(latest: _Snapshot) -> dict[str, Tensor]:
            return {
                "residual": latest.residual,
                "change": latest.change,
                "rate": latest.rate,
                **budget_shares(latest.usage),
            }

        return task.monitor.observer("joint", snapshot, measure) if task.monitor else None


def _slope(terrain: Terrain, point: Point) -> Tensor:
    return (point.gradient / terrain.unit[:, None]).float() * terrain.free


def _higher(first: Point, second: Point) -> Point:
    return choose(second.value > first.value, second, first)


def _variables(landscape: Landscape, start: Ends) -> tuple[Tensor, Tensor]:
    """The phases of both analog stages, and which of them are wired."""
    phases = flatten(start.tx.angle(), start.rx.angle()).to(landscape.links.dtype.to_real())
    return phases, flatten(*landscape.analog(phases)) != 0


def _pin(landscape: Landscape, phases: Tensor, free: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Move the free phases within `reach` of the grid onto it, for good."""
    grid, offsets = [], []
    for angles, end in zip(landscape.split(phases), (landscape.tx, landscape.rx), strict=True):
        nearest, offset = (angles, angles * 0 + 2) if end.bits is None else grid_offset(angles, end.bits)
        grid.append(nearest.mT)
        offsets.append(offset.mT)
    pinned = free & (flatten(*offsets) <= reach)
    return torch.where(pinned, flatten(*grid), phases), free & ~pinned
