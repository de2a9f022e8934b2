"""One search from one start: into the parametrisation, onto a few-bit grid if there is one, and back to matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording
from torchhybrid.ops.loop import choose, detach, put, take
from torchhybrid.ops.phases import Shifters
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Stage, Stages, Task
from torchhybrid.solvers.general.ascent import Found, LagrangianAscent, Merit, SearchData
from torchhybrid.solvers.general.parametrisation import Space, realise
from torchhybrid.solvers.general.starts import first_variables
from torchhybrid.solvers.goal import Goal, Values
from torchhybrid.solvers.joint.few_bits import pin
from torchhybrid.solvers.joint.starts import hybrid_blend, with_exact_ends
from torchhybrid.solvers.uplink.baseband import behind, mmse_stage, on_hardware
from torchhybrid.solvers.uplink.users import reduced

BASEBAND_ROUND = 9  # without phases, a round needs fewer iterations
BEFORE_PINNING = 150  # iterations; the grid undoes whatever more would gain
PINNINGS = 6  # steps in which the phases go onto the grid, with a round or two after each


def stage_values(task: Task, stages: Stages) -> Values:
    assert task.goal is not None
    sent = stages.precoder.matrix
    rates = task.problem.user_rates(sent, stages.combiner.matrix).mean(1)
    return task.goal.values(sent, rates, task.goal.parts(*stages.analog, stages.precoder.delays))


def better(task: Task, first: Stages, second: Stages) -> Stages:
    """Each sample's better design; the second wins a tie."""
    assert task.goal is not None
    with torch.no_grad():
        merits = [Merit.of(task.goal, stage_values(task, stages)) for stages in (first, second)]
    return choose(merits[1].beats(merits[0]), second, first)


def improved(task: Task, found: Stages, rows: Tensor, attempt: Callable[[Task, Stages], Stages]) -> Stages:
    """`found`, with the better of itself and of an attempt on these samples, which is given their task and design."""
    part, places = task.part(rows), (rows, task.problem.rows_of_users(rows))
    before = Stages(*map(take, found, places))
    return Stages(*map(put, found, places, better(part, attempt(part, before), before)))


def _received(task: Task, precoder: Stage, analog: Tensor | None) -> Stages:
    """With the MMSE combiners, unless the user gave their baseband."""
    converged = precoder.converged.repeat_interleave(task.problem.users)
    if task.basebands.rx is not None:
        return Stages(precoder, Stage(analog, task.basebands.rx, converged))
    return Stages(precoder, mmse_stage(task, analog, precoder.matrix, converged))


def inside_limits(task: Task, stages: Stages, like: Stages) -> Stages:
    """A sum-rate design scaled into the goal's budgets, with the prices and status of the search from it."""
    assert task.goal is not None
    precoder: Any = stages.precoder.with_delays(task.tx.delayers)
    search = {"converged": like.precoder.converged, "multipliers": None, "prices": like.precoder.prices}
    baseband = precoder.baseband * task.goal.limits.shrinkage(precoder.matrix).detach()
    return _received(task, precoder._replace(baseband=baseband, **search), stages.combiner.analog)


@dataclass(frozen=True)
class Search:
    """`tx` and `rx` are the ends whose phases and delays are variables. The others keep the start's analog stage,
    unless `realise_ends` is set: then they are optimised as digital ones, and get phases that realise that.
    """

    search: LagrangianAscent
    tx: Shifters | None = None
    rx: Shifters | None = None
    realise_ends: bool = False

    def run(self, task: Task, first: Stages | None, keep_powers: bool) -> Stages:
        """From the analog stages and any delays of `first`, which a digital link does without."""
        goal, space, span = self._space(task, first)
        variables, data = self._start(task, detach(space), span, first, keep_powers)
        search = self.search if space.layout.phases else replace(self.search, round=BASEBAND_ROUND)
        if space.layout.has_grid:
            search = replace(search, iterations=min(search.iterations, BEFORE_PINNING))
        found = search.run(goal, data, variables, monitor=task.monitor)
        if not space.layout.has_grid:
            return self._stages(task, space, found, first, span)
        if space.layout.delaying:
            data, found = _with_fixed_delays(data, found)
            return self._stages(task, data.space, self._pinned(task, data, found), first)
        # The start is already annealed on the grid, for the sum rate. Pinning wins where the goal wants other phases.
        variables, free = pin(space.layout, variables, data.free, 1)
        annealed = self.search.run(goal, data._replace(free=free), variables, monitor=task.monitor)
        pinned = self._pinned(task, data, found)
        return better(task, self._stages(task, space, annealed, first), self._stages(task, space, pinned, first))

    def _space(self, task: Task, first: Stages | None) -> tuple[Goal, Space, Tensor | None]:
        """The goal and the space to search; for a digital link perhaps within the links' span, which comes third."""
        assert task.goal is not None
        goal, problem, given, span = task.goal, task.problem, None, None
        if first is not None and not self.realise_ends:
            receiver = first.combiner.analog if task.basebands.rx is None else first.combiner.matrix
            given, problem = (
                first.precoder.network,
                problem if receiver is None else behind(task, Ends(None, receiver))[0],
            )
        if goal.heard_only and not (self.tx or self.rx) and given is None and not recording(problem.whitened):
            problem, span = reduced(problem)
        if span is not None:
            goal = goal._replace(limits=goal.limits._replace(leaks=goal.limits.leaks @ span[:, :, None]))
        space = Space.of(problem, self.tx, self.rx, task.streams, given, goal.limits.antennas)
        return goal, space, span

    @torch.no_grad()
    def _start(
        self, task: Task, space: Space, span: Tensor | None, first: Stages | None, keep_powers: bool
    ) -> tuple[Tensor, SearchData]:
        assert task.goal is not None
        analog, multipliers, sent, delays = DIGITAL_ENDS, None, None, None
        if first is not None:
            analog, multipliers = first.analog, first.precoder.multipliers
            sent, delays = (
                first.precoder.matrix if keep_powers else None,
                first.precoder.with_delays(task.tx.delayers).delays,
            )
        if multipliers is None:
            multipliers = task.optimum.multipliers if analog.tx is None else hybrid_blend(task).weights
        sent = sent if sent is None or span is None else span.mH @ sent
        variables = first_variables(space, analog, multipliers.detach(), sent, delays)
        free = torch.ones_like(variables, dtype=torch.bool)
        if space.layout.wired is not None:
            free[..., : space.layout.phases] = space.layout.wired
        rows = torch.arange(len(free), device=free.device)
        return variables, SearchData(rows, space, task.goal.parts(*self._counted(task, analog), delays), free)

    def _counted(self, task: Task, analog: Ends) -> Ends:
        """Analog stages with the shifters that the design will have, for a power model."""
        if not self.realise_ends:
            return analog
        channel = task.problem.channel

        def blank(end: Shifters, radios: int) -> Tensor | None:
            return None if end.digital else channel.new_ones(()).expand(radios * len(channel), end.antennas, end.chains)

        return Ends(
            analog.tx if self.tx else blank(task.tx, 1), analog.rx if self.rx else blank(task.rx, task.problem.users)
        )

    def _pinned(self, task: Task, data: SearchData, found: Found) -> Found:
        assert task.goal is not None
        brief = replace(self.search, iterations=min(2 * self.search.round, self.search.iterations))
        for step in range(1, PINNINGS + 1):
            variables, free = pin(data.space.layout, found.variables, data.free, step / PINNINGS)
            data, search = data._replace(free=free), self.search if step == PINNINGS else brief
            found = search.run(task.goal, data, variables, found.lagrangian, task.monitor)
        return found

    def _stages(
        self, task: Task, space: Space, found: Found, first: Stages | None, span: Tensor | None = None
    ) -> Stages:
        """The gradient of given phases passes through the parametrisation, in which the nulls follow them."""
        assert task.goal is not None
        at, variables = realise(space, found.variables), space.unpacked(found.variables)
        analog, delays = DIGITAL_ENDS, None
        if self.tx or self.rx:
            analog, delays = on_hardware(task, space.layout.analog(variables.head)), space.layout.delays(variables.head)
        elif first is not None and not self.realise_ends:
            analog, delays = first.analog, first.precoder.delays
        baseband, sent = (at.baseband, at.precoder) if span is None else (span @ at.baseband,) * 2
        precoder = Stage(
            analog.tx, baseband * task.goal.limits.shrinkage(sent).detach(), found.converged, prices=found.prices
        )
        stages = _received(task, precoder.with_delays(task.tx.delayers, delays), analog.rx)
        stages = with_exact_ends(task, stages) if self.realise_ends else stages
        return stages._replace(precoder=stages.precoder.with_delays(task.tx.delayers))


def _with_fixed_delays(data: SearchData, found: Found) -> tuple[SearchData, Found]:
    variables, free = data.space.unpacked(found.variables), data.space.unpacked(data.free)
    layout, head, moving = data.space.layout.with_fixed_delays(variables.head, free.head)
    data = data._replace(space=data.space._replace(layout=layout), free=free._replace(head=moving).packed())
    return data, found._replace(variables=variables._replace(head=head).packed())
