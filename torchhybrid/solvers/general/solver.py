"""The solver for any goal. It wraps a sum-rate solver, and starts from that one's design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchhybrid.ops.linalg import energy
from torchhybrid.problem.objectives import FAIR
from torchhybrid.solvers.base import Ends, Solver, Stage, Stages, Task, parts_of
from torchhybrid.solvers.completion import Completion
from torchhybrid.solvers.digital import DigitalCombiner, DigitalPrecoder
from torchhybrid.solvers.general.ascent import LagrangianAscent, curves
from torchhybrid.solvers.general.power import LEAST_SHARE, first_share, scaled, turned_down
from torchhybrid.solvers.general.rescue import backed_off, easier_goals, worth_rescuing
from torchhybrid.solvers.general.search import Search, better, improved, inside_limits, stage_values
from torchhybrid.solvers.general.starts import dropped, equalised
from torchhybrid.solvers.goal import has_demands, has_other_budgets
from torchhybrid.solvers.joint.solver import Joint
from torchhybrid.solvers.joint.starts import fitted_start, hybrid_blend
from torchhybrid.solvers.monitor import preliminary
from torchhybrid.solvers.uplink.baseband import on_hardware

MOST_ITERATIONS = 900
TOLERANCE, TOLERANCES = 2e-4, (1e-7, 1e-2)  # of the objective's scale, when the wrapped solver has its default
PATIENT_ITERATIONS = 10  # for each of the wrapped solver's `patience`
DIGITAL_ITERATIONS = 90  # of a digital design that is only fitted to
START_ITERATIONS = 20  # of the sum-rate design for equalised users, which only gives the phases a start
POWER_ROUNDS, FAR_POWER, HEADROOM = (
    2,
    8,
    2,
)  # a search is repeated near the power that it used, if that was this far off


def can_pursue(solver: Solver) -> bool:
    """Whether this solver follows the scenario's objective. Every other is a baseline, and is only scored on it."""
    digital = [type(part) for part in parts_of(solver)] == [DigitalPrecoder, DigitalCombiner]
    return digital or isinstance(solver, Joint | Completion)


class General(Solver):
    """`inner` is one that `can_pursue`."""

    iterates = False
    optimises_goal = True

    def __init__(self, inner: Solver) -> None:
        super().__init__()
        self.inner = inner

    @property
    def search(self) -> LagrangianAscent:
        """With the wrapped solver's `iterations` and `tolerance`, scaled so that its defaults give ours."""
        inner = parts_of(self.inner)[0]
        if not isinstance(inner, Joint | DigitalPrecoder):
            return LagrangianAscent(MOST_ITERATIONS, TOLERANCE)
        iterations = MOST_ITERATIONS if inner.iterations is None else inner.iterations
        if isinstance(inner, Joint) and inner.iterations is None and inner.patience is not None:
            iterations = PATIENT_ITERATIONS * inner.patience
        tolerance = TOLERANCE * inner.tolerance / type(inner).tolerance
        return LagrangianAscent(iterations, min(max(tolerance, TOLERANCES[0]), TOLERANCES[1]))

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        stages = self._design(task)
        if isinstance(self.inner, Joint) and task.tx.delayers:  # never below the design without them
            sender, receiver = self._design(replace(task, tx=task.tx.undelayed, delays=None, monitor=None))
            stages = better(task, Stages(sender.with_delays(task.tx.delayers), receiver), stages)
        if task.monitor:
            with torch.no_grad():
                values = stage_values(task, stages)
            assert task.goal is not None
            met = values.terms.amin(1).masked_fill(task.goal.miss(values) > 0, torch.nan)
            task.monitor.amend(
                "general", curves(values) | {"achieved_objective": met, "converged": stages.precoder.converged}
            )
        return stages

    def _design(self, task: Task) -> Stages:
        return self._rescued(task, self._at_own_power(task))

    def _at_own_power(self, task: Task) -> Stages:
        """At the power that the goal is expected to use, and again wherever it uses quite another."""
        share = first_share(task)
        found = self._at_share(task, share)
        for _ in range(POWER_ROUNDS):
            used = energy(found.precoder.matrix.detach()).mean(1)
            elsewhere = (used > 0) & ((used < share / FAR_POWER) | (used > share * FAR_POWER))
            share = torch.where(elsewhere, (HEADROOM * used).clamp(LEAST_SHARE, 1), share)
            if not len(rows := elsewhere.nonzero()[:, 0]):
                break
            found = improved(task, found, rows, lambda part, _, share=share[rows]: self._at_share(part, share))  # type: ignore[misc]
        return found

    def _at_share(self, task: Task, share: Tensor) -> Stages:
        return self._searched(task) if (share == 1).all() else scaled(self._searched(turned_down(task, share)), share)

    def _searched(self, task: Task) -> Stages:
        assert task.goal is not None
        scenario = task.goal.scenario
        fair = scenario.objective in FAIR or (scenario.objective == "min-power" and scenario.constraints is None)
        fair = fair and scenario.users > 1
        afresh = all(end is None for end in task.start) and not isinstance(self.inner, Completion)
        if fair and afresh:
            return self._serving_all(task)
        found = self._from_sum_rate(task, fair, afresh)
        if afresh or not isinstance(self.inner, Joint) or not any(self.inner.free_ends(task)):
            return found
        # The sum-rate design may have left a start that suits the goal.
        given = Stages(*self.inner.between(task))
        return better(task, self._pursuit(task).run(replace(task, monitor=None), given, keep_powers=False), found)

    def _rescued(self, task: Task, found: Stages) -> Stages:
        """Where a demand is missed, the search goes on from designs for easier goals, and from less power."""
        assert task.goal is not None

        def going_on(part: Task, first: Stages, like: Stages) -> Stages:
            again = self._pursuit(part).run(part, first, keep_powers=True)
            return better(part, inside_limits(part, first, like), again)

        def from_goal(easier: Callable[[Task], Task], part: Task, like: Stages) -> Stages:
            other = easier(part)
            assert other.goal is not None
            plain = not has_demands(other.goal.scenario) and not has_other_budgets(other.goal.scenario)
            return going_on(part, self._sum_rate(other) if plain else self._at_own_power(other), like)

        scenario = task.goal.scenario
        attempts: list[Callable[[Task, Stages], Stages]] = [partial(from_goal, goal) for goal in easier_goals(scenario)]
        if scenario.constraints is not None:
            attempts.append(lambda part, like: going_on(part, backed_off(part, like), like))
        for index, attempt in enumerate(attempts):
            if len(rows := worth_rescuing(task, found, tried=index > 0).nonzero()[:, 0]):
                found = improved(task, found, rows, attempt)
        return found

    def _sum_rate(self, task: Task) -> Stages:
        assert task.goal is not None
        with torch.no_grad(), preliminary(task.monitor, task.goal.limits.antennas is not None):
            first = Stages(*self.inner(replace(task, unroll=None)))
        return self.inner.attached(task, first) if isinstance(self.inner, Completion) else first

    def _pursuit(self, task: Task) -> Search:
        if isinstance(self.inner, Joint):
            return Search(self.search, *self.inner.free_ends(task), realise_ends=True)
        return Search(self.search)

    def _from_sum_rate(self, task: Task, fair: bool, afresh: bool) -> Stages:
        """Never below the sum-rate design. Where that one leaves a stream off, a second search begins with all on."""
        first, pursuit = self._sum_rate(task), self._pursuit(task)
        found = pursuit.run(task, first, keep_powers=not fair)
        found = better(task, inside_limits(task, first, like=found), found)
        if afresh and isinstance(self.inner, Joint) and pursuit.tx and task.goal and task.goal.reads_precoder:
            found = better(task, self._from_digital(self.inner, replace(task, monitor=None), first), found)
        if fair or not len(rows := dropped(first.precoder).nonzero()[:, 0]):
            return found
        if not afresh:
            return better(task, pursuit.run(replace(task, monitor=None), first, keep_powers=False), found)
        return improved(task, found, rows, lambda part, _: self._serving_all(part))

    def _from_digital(self, joint: Joint, task: Task, first: Stages) -> Stages:
        """From phases fitted to the goal's digital optimum, whose beams may point where no user is."""
        brief = replace(self.search, iterations=min(self.search.iterations, DIGITAL_ITERATIONS))
        digital = Search(brief).run(task, None, keep_powers=False).precoder.matrix
        aimed = replace(task, optimum=task.optimum._replace(precoder=digital))
        fitted = fitted_start(aimed, joint.fit(single_precision=False), hybrid_blend(task), (True, False)).tx
        precoder = first.precoder._replace(analog=on_hardware(task, Ends(fitted, None)).tx, delays=None)
        start = first._replace(precoder=precoder.with_delays(task.tx.delayers))
        return self._pursuit(task).run(task, start, keep_powers=False)

    def _serving_all(self, task: Task) -> Stages:
        pursuit, first = self._pursuit(task), None
        if isinstance(self.inner, Joint) and (pursuit.tx or pursuit.rx):
            brief = replace(self.inner, iterations=min(self.inner.iterations or START_ITERATIONS, START_ITERATIONS))
            first = Stages(*brief(equalised(task)))
        return pursuit.run(task, first, keep_powers=False)
