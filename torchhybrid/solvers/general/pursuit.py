"""One search from one start: into the parametrisation, onto a few-bit grid if there is one, and back to matrices."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording
from torchhybrid.ops.loop import choose, detach
from torchhybrid.ops.phases import Shifters
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Stage, Stages, Task
from torchhybrid.solvers.general.parametrisation import Space, realise
from torchhybrid.solvers.general.search import Data, Found, Merit, Search
from torchhybrid.solvers.general.starts import first_variables
from torchhybrid.solvers.goal import Values
from torchhybrid.solvers.joint.few_bits import pin
from torchhybrid.solvers.joint.starts import hybrid_blend, with_exact_ends
from torchhybrid.solvers.uplink.baseband import behind, mmse_stage, on_hardware
from torchhybrid.solvers.uplink.users import reduced

BASEBAND_ROUND = 9  # without phases, a round needs fewer iterations
PINNINGS = 6  # steps in which the phases go onto the grid, with a round or two after each


def stage_values(task: Task, stages: Stages) -> Values:
    assert task.goal is not None
    sent = stages.precoder.matrix
    rates = task.problem.user_rates(sent, stages.combiner.matrix).mean(1)
    return task.goal.values(sent, rates, task.goal.parts(*stages.analog))


def better(task: Task, first: Stages, second: Stages) -> Stages:
    """Each sample's better design; the second wins a tie."""
    assert task.goal is not None
    with torch.no_grad():
        merits = [Merit.of(task.goal, stage_values(task, stages)) for stages in (first, second)]
    return choose(merits[1].beats(merits[0]), second, first)


def _received(task: Task, precoder: Stage, analog: Tensor | None) -> Stages:
    """With the MMSE combiners, unless the user gave their baseband."""
    converged = precoder.converged.repeat_interleave(task.problem.users)
    if task.basebands.rx is not None:
        return Stages(precoder, Stage(analog, task.basebands.rx, converged))
    return Stages(precoder, mmse_stage(task, analog, precoder.matrix, converged))


def inside_limits(task: Task, stages: Stages, like: Stages) -> Stages:
    """A sum-rate design scaled into the goal's budgets, with the prices and status of the search from it."""
    assert task.goal is not None
    precoder = stages.precoder
    baseband = precoder.baseband * task.goal.limits.shrinkage(precoder.matrix).detach()
    return _received(task, like.precoder._replace(analog=precoder.analog, baseband=baseband), stages.combiner.analog)


@dataclass(frozen=True)
class Pursuit:
    """`tx` and `rx` are the ends whose phases are variables. The others keep the start's analog stage, unless
    `realise_ends` is set: then they are optimised as digital ones, and get phases that realise that.
    """

    search: Search
    tx: Shifters | None = None
    rx: Shifters | None = None
    realise_ends: bool = False

    def run(self, task: Task, first: Stages | None, keep_powers: bool) -> Stages:
        """From the analog stages of `first`, which a digital link does without."""
        assert task.goal is not None
        analog = DIGITAL_ENDS if first is None else first.analog
        kept = DIGITAL_ENDS if self.realise_ends else analog
        problem = task.problem
        if first is not None and (kept.rx is not None or task.basebands.rx is not None):
            problem = behind(task, Ends(None, kept.rx if task.basebands.rx is None else first.combiner.matrix))[0]
        goal, span = task.goal, None
        if goal.heard_only and not (self.tx or self.rx) and kept.tx is None and not recording(problem.whitened):
            problem, span = reduced(problem)
            goal = (
                goal
                if span is None
                else goal._replace(limits=goal.limits._replace(leaks=goal.limits.leaks @ span[:, :, None]))
            )
        space = Space.of(problem, self.tx, self.rx, task.streams, kept.tx)
        with torch.no_grad():
            multipliers = None if first is None else first.precoder.multipliers
            if multipliers is None:
                multipliers = task.optimum.multipliers if analog.tx is None else hybrid_blend(task).weights
            sent = first.precoder.matrix if first is not None and keep_powers else None
            sent = sent if sent is None or span is None else span.mH @ sent
            variables = first_variables(detach(space), analog, multipliers.detach(), sent)
            free = torch.ones_like(variables, dtype=torch.bool)
            if space.layout.wired is not None:
                free[..., : space.layout.phases] = space.layout.wired
            rows = torch.arange(len(free), device=free.device)
            data = Data(rows, detach(space), task.goal.parts(*self._counted(task, analog)), free)
        search = self.search if space.layout.phases else replace(self.search, round=BASEBAND_ROUND)
        found = search.run(goal, data, variables, monitor=task.monitor)
        if not any(end and end.bits for end in (self.tx, self.rx)):
            return self._stages(task, space, found, kept, span)
        # The start is already annealed on the grid, for the sum rate. Pinning wins where the goal wants other phases.
        variables, free = pin(space.layout, variables, free, 1)
        annealed = self.search.run(task.goal, data._replace(free=free), variables, monitor=task.monitor)
        pinned = self._pinned(task, data, found)
        return better(task, self._stages(task, space, annealed, kept), self._stages(task, space, pinned, kept))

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

    def _pinned(self, task: Task, data: Data, found: Found) -> Found:
        assert task.goal is not None
        brief = replace(self.search, iterations=min(2 * self.search.round, self.search.iterations))
        for step in range(1, PINNINGS + 1):
            variables, free = pin(data.space.layout, found.variables, data.free, step / PINNINGS)
            data, search = data._replace(free=free), self.search if step == PINNINGS else brief
            found = search.run(task.goal, data, variables, found.lagrangian, task.monitor)
        return found

    def _stages(self, task: Task, space: Space, found: Found, kept: Ends, span: Tensor | None = None) -> Stages:
        """The gradient of given phases passes through the parametrisation, in which the nulls follow them."""
        assert task.goal is not None
        at = realise(space, found.variables)
        own = (
            on_hardware(task, space.layout.analog(space.unpacked(found.variables).head)) if self.tx or self.rx else kept
        )
        at = at if span is None else at._replace(baseband=span @ at.baseband, precoder=span @ at.baseband)
        baseband = at.baseband * task.goal.limits.shrinkage(at.precoder).detach()
        stages = _received(task, Stage(own.tx, baseband, found.converged, prices=found.prices), own.rx)
        return with_exact_ends(task, stages) if self.realise_ends else stages
