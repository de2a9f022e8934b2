"""One search from one start: into the parametrisation, onto a few-bit grid if there is one, and back to matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchhybrid.analog.network import Network, matrix_of
from torchhybrid.ops.autograd import recording
from torchhybrid.ops.linalg import DOUBLE, identity, whiten
from torchhybrid.ops.loop import choose, detach, put, take
from torchhybrid.ops.projection import orthonormalise
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Stage, Stages, Task
from torchhybrid.solvers.general.ascent import Found, LagrangianAscent, Merit, SearchData
from torchhybrid.solvers.general.lagrangian import Lagrangian
from torchhybrid.solvers.general.moves import moved
from torchhybrid.solvers.general.parametrisation import Space, realise
from torchhybrid.solvers.general.starts import first_variables
from torchhybrid.solvers.goal import Goal, Values
from torchhybrid.solvers.uplink.baseband import behind, mmse_stage, on_hardware
from torchhybrid.solvers.uplink.blend import hybrid_blend
from torchhybrid.solvers.uplink.exact import with_exact_ends
from torchhybrid.solvers.uplink.layout import Layout
from torchhybrid.solvers.uplink.users import reduced

BASEBAND_ROUND = 9  # without phases, a round needs fewer iterations
BEFORE_PINNING = 150  # iterations; the grid undoes whatever more would gain
MOVE_ROUNDS = 2  # of discrete moves, each followed by a search
PINNINGS = 6  # steps in which the phases go onto the grid, with a round or two after each


def stage_values(task: Task, stages: Stages) -> Values:
    sent = stages.precoder.matrix
    rates = task.problem.user_rates(sent, stages.combiner.matrix).mean(1)
    return task.goal.values(
        sent, rates, task.goal.parts(*stages.analog), partial(stages.sides, task.basebands.rx is not None)
    )


def better(task: Task, first: Stages, second: Stages, slack: float = 0.0) -> Stages:
    """Each sample's better design; the second wins a tie. A rate may be short of its least by the share `slack`."""
    with torch.no_grad():
        merits = [Merit.of(task.goal, stage_values(task, stages), slack=slack) for stages in (first, second)]
    return choose(merits[1].beats(merits[0]), second, first)


def improved(task: Task, found: Stages, rows: Tensor, attempt: Callable[..., Stages], judge: Any = better) -> Stages:
    """`found`, with the better of itself and of an attempt on these samples, which is given their task and design."""
    part, places = task.part(rows), (rows, task.problem.rows_of_users(rows))
    before = Stages(*map(take, found, places))
    return Stages(*map(put, found, places, judge(part, attempt(part, before), before)))


def _received(task: Task, precoder: Stage, analog: Tensor | None) -> Stages:
    """With the MMSE combiners, unless the user gave their baseband."""
    converged = precoder.converged.repeat_interleave(task.problem.users)
    if task.basebands.rx is not None:
        return Stages(precoder, Stage(analog, task.basebands.rx, converged))
    return Stages(precoder, mmse_stage(task, analog, precoder.matrix, converged))


def inside_limits(task: Task, stages: Stages, like: Stages) -> Stages:
    """A sum-rate design scaled into the goal's budgets, with the prices and status of the search from it."""
    precoder: Any = stages.on(task.tx).precoder
    precoder = precoder._replace(baseband=task.goal.limits.served(precoder.baseband))
    search = {"converged": like.precoder.converged, "multipliers": None, "prices": like.precoder.prices}
    baseband = precoder.baseband * task.goal.limits.shrinkage(precoder.matrix).detach()
    return _received(task, precoder._replace(baseband=baseband, **search), stages.combiner.analog)


def _whitened_noise(task: Task, receiver: Tensor | None) -> Tensor | None:
    """The error adds to the noise alone, whose shape changes behind a filter that also whitens a primary's signal."""
    problem, interference = task.problem, task.problem.by_user(task.problem.interference)
    if problem.errors is None or not interference.shape[-1]:
        return None
    rows = identity(interference.shape[-2], interference)
    if receiver is not None:
        rows = orthonormalise(receiver, task.dtype)[0].unflatten(0, problem.weights.shape).transpose(1, 2).mH
    return whiten(rows.expand(*interference.shape[:3], -1, -1), rows @ interference)


@dataclass(frozen=True)
class Search:
    """`tx` and `rx` are the ends whose networks have variables. The others keep the start's analog stage,
    unless `realise_ends` is set: then they are optimised as digital ones, and get phases that realise that.
    """

    ascent: LagrangianAscent
    tx: Network | None = None
    rx: Network | None = None
    realise_ends: bool = False

    def run(self, task: Task, first: Stages | None, keep_powers: bool) -> Stages:
        """From the analog stages of `first`, which a digital link does without."""
        goal, space, span = self._space(task, first)
        variables, data = self._start(task, detach(space), span, first, keep_powers)
        ascent = self.ascent if space.layout.phases else replace(self.ascent, round=BASEBAND_ROUND)
        if not space.layout.discrete:
            return self._stages(task, space, ascent.run(goal, data, variables, monitor=task.monitor), first, span)
        if "phase_bits" not in space.layout.features:
            return self._pinned(task, data, variables, None, first, 1)
        brief = replace(ascent, iterations=min(ascent.iterations, BEFORE_PINNING))
        found = brief.run(goal, data, variables, monitor=task.monitor)
        # The start is already annealed on the grid, for the sum rate. Pinning wins where the goal wants other phases.
        annealed = self._pinned(task, data, variables, None, first, 1)
        return better(task, annealed, self._pinned(task, data, found.variables, found.lagrangian, first, PINNINGS))

    def _space(self, task: Task, first: Stages | None) -> tuple[Goal, Space, Tensor | None]:
        """The goal and the space to search; for a digital link perhaps within the links' span, which comes third."""
        goal, problem, given, span, receiver = task.goal, task.problem, None, None, None
        if first is not None and not self.realise_ends:
            receiver = first.combiner.analog if task.basebands.rx is None else first.combiner.matrix
            given = None if first.precoder.analog is None else matrix_of(first.precoder.analog)
            problem = problem if receiver is None else behind(task, Ends(None, receiver))[0]
        if goal.heard_only and not (self.tx or self.rx) and given is None and not recording(problem.whitened):
            problem, span = reduced(problem)
        if span is not None:
            within = goal.limits.interference._replace(leaks=goal.limits.interference.leaks @ span[:, :, None])
            goal = replace(goal, limits=goal.limits._replace(interference=within))
        space = Space.of(
            problem, Layout.of(problem, self.tx, self.rx, task.streams, DOUBLE), given, goal.limits.further
        )
        allowed = goal.limits.allowed(space.layout.blocks.shapes["shift"][1], 1)
        return (
            goal,
            space._replace(errors=task.problem.errors, noise=_whitened_noise(task, receiver), allowed=allowed),
            span,
        )

    @torch.no_grad()
    def _start(
        self, task: Task, space: Space, span: Tensor | None, first: Stages | None, keep_powers: bool
    ) -> tuple[Tensor, SearchData]:
        analog, multipliers, sent = DIGITAL_ENDS, None, None
        if first is not None:
            analog, multipliers = first.on(task.tx).analog, first.precoder.multipliers
            sent = first.precoder.matrix if keep_powers else None
        if multipliers is None:
            multipliers = task.optimum.multipliers if analog.tx is None else hybrid_blend(task).weights
        sent = sent if sent is None or span is None else span.mH @ sent
        variables = first_variables(space, analog, multipliers.detach(), sent)
        fixed = first.sides(task.basebands.rx is not None)[2:] if first and not self.realise_ends else (None, None)
        virtual = self.realise_ends and not self.tx and not task.tx.digital
        rows, parts = (
            torch.arange(len(variables), device=variables.device),
            task.goal.parts(*self._counted(task, analog)),
        )
        return variables, SearchData(rows, space, parts, space.layout.free(variables), *fixed, virtual)

    def _counted(self, task: Task, analog: Ends) -> Ends:
        """Analog stages with the shifters that the design will have, for a power model."""
        one, batch = task.problem.channel.new_ones(()), len(task.problem.channel)
        ends = zip(analog, (task.tx, task.rx), (batch, batch * task.problem.users), strict=True)
        blank = (
            end.completed(one.expand(n, end.antennas, end.chains)) if own is None and not end.digital else own
            for own, end, n in ends
        )
        return Ends(*blank) if self.realise_ends else analog

    def _pinned(
        self,
        task: Task,
        data: SearchData,
        variables: Tensor,
        prices: Lagrangian | None,
        first: Stages | None,
        steps: int,
    ) -> Stages:
        brief = replace(self.ascent, iterations=min(2 * self.ascent.round, self.ascent.iterations))
        layout, variables, free = data.space.layout.for_grid(variables, data.free)
        data = data._replace(space=data.space._replace(layout=layout), free=free)
        for step in range(1, steps + 1):
            variables, free = layout.pin(variables, data.free, step / steps)
            data, ascent = data._replace(free=free), self.ascent if step == steps else brief
            found = ascent.run(task.goal, data, variables, prices, task.monitor)
            variables, prices = found.variables, found.lagrangian
        for _ in range(MOVE_ROUNDS * bool(self.ascent.iterations)):
            rows, variables = moved(task.goal, data, found)
            if not len(rows):
                break
            again = self.ascent.run(
                task.goal.part(rows),
                take(data, rows)._replace(rows=torch.arange(len(rows), device=rows.device)),
                variables,
                take(found.lagrangian, rows),
            )
            before = take(found, rows)
            found = put(found, rows, choose(again.merit.beats(before.merit), again, before))
        return self._stages(task, data.space, found, first)

    def _stages(
        self, task: Task, space: Space, found: Found, first: Stages | None, span: Tensor | None = None
    ) -> Stages:
        """The gradient of given phases passes through the parametrisation, in which the nulls follow them."""
        at, analog = realise(space, found.variables), on_hardware(task, space.layout.analog(found.variables))
        analog = first.analog if first is not None and not self.realise_ends else analog
        baseband, sent = (at.baseband, at.precoder) if span is None else (span @ at.baseband,) * 2
        precoder = Stage(
            analog.tx, baseband * task.goal.limits.shrinkage(sent).detach(), found.converged, prices=found.prices
        )
        stages = _received(task, precoder, analog.rx)
        return with_exact_ends(task, stages) if self.realise_ends else stages.on(task.tx)
