"""The solver for any goal. It wraps a sum-rate solver, and starts from that one's design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import cast

import torch
from torch import Tensor

from torchhybrid.ops.linalg import energy
from torchhybrid.problem.objectives import FAIR
from torchhybrid.solvers.base import DIGITAL_ENDS, OTHER_NETWORKS, Ends, Request, Solver, Stage, Stages, Task, Warnings
from torchhybrid.solvers.general.antennas import is_antenna_problem, lost_a_user, under_antenna_limits
from torchhybrid.solvers.general.ascent import LagrangianAscent, curves
from torchhybrid.solvers.general.estimated import estimated_design, form_entries, is_estimated_problem
from torchhybrid.solvers.general.fair import fair_design, is_fair_problem
from torchhybrid.solvers.general.power import LEAST_SHARE, first_share, scaled, turned_down
from torchhybrid.solvers.general.rescue import backed_off, easier_goals, worth_rescuing
from torchhybrid.solvers.general.search import Search, better, improved, inside_limits, stage_values
from torchhybrid.solvers.general.starts import dropped
from torchhybrid.solvers.goal import has_demands, needs_search
from torchhybrid.solvers.monitor import preliminary
from torchhybrid.solvers.uplink.exact import with_exact_ends

MOST_ITERATIONS = 900
TOLERANCE, TOLERANCES = 2e-4, (1e-7, 1e-2)  # of the objective's scale, when the wrapped solver has its default
SEARCH_COPIES = 4  # of the precoder, in the steps that the search remembers
POWER_ROUNDS, FAR_POWER, HEADROOM = (
    2,
    8,
    2,
)  # a search is repeated near the power that it used, if that was this far off


def ascent_with(iterations: int | None, tolerance: float = 1.0) -> LagrangianAscent:
    """`tolerance` is a sum-rate solver's over its default."""
    tolerance = min(max(TOLERANCE * tolerance, TOLERANCES[0]), TOLERANCES[1])
    return LagrangianAscent(MOST_ITERATIONS if iterations is None else iterations, tolerance)


class Optimiser(Solver):
    """A sum-rate solver that hands any other goal to the general search. Every other solver is only scored on it."""

    maximises_rate, networks, serves = True, OTHER_NETWORKS, True

    def runs_as(self, request: Request) -> Solver:
        wanted = has_demands(request.scenario) or needs_search(request.scenario)
        if not wanted or request.basebands.tx is not None:
            return self
        if request.unroll is not None and not self.always_unrolled:
            raise ValueError(
                "unroll serves only the sum rate under plain budgets. Without it, design.objective has its gradient."
            )
        return General(self)

    @property
    def goal_ascent(self) -> LagrangianAscent:
        return ascent_with(None)

    def search(self, task: Task) -> Search:
        return Search(self.goal_ascent)

    def sum_rate_design(self, task: Task) -> Stages:
        with torch.no_grad(), preliminary(task.monitor, needs_search(task.goal.scenario)):
            return Stages(*self(replace(task, problem=task.problem._replace(errors=None), unroll=None)))

    def is_afresh(self, task: Task) -> bool:
        """Whether it may choose where to start."""
        return all(end is None for end in task.start)

    def even_start(self, task: Task) -> Stages | None:
        """Analog stages that serve every user, if it has any to find."""
        return None

    def fair_start(self, task: Task) -> Ends:
        """The same without any search."""
        return DIGITAL_ENDS

    def cell_starts(self, task: Task) -> list[Stages | None]:
        """For several transmitters. The design under their total power knows nothing of who serves whom."""
        return [None]

    def other_start(self, task: Task, first: Stages) -> Stages | None:
        """One that may suit the goal better than the sum-rate design `first`."""
        return None


class General(Solver):
    iterates, optimises_goal, networks, serves = False, True, OTHER_NETWORKS, True

    def __init__(self, inner: Optimiser) -> None:
        super().__init__()
        self.inner = inner

    @property
    def backend(self) -> str:  # type: ignore[override]
        return self.inner.backend

    def entries(self, request: Request) -> int:
        columns = request.scenario.subcarriers * request.scenario.users * request.streams
        own = SEARCH_COPIES * request.tx.antennas * columns + form_entries(request.scenario) // 2
        return self.inner.entries(request) + own

    def gradient_warnings(self, request: Request) -> Warnings:
        only = "Under this scenario only design.objective is at an optimum, and only its gradient is a derivative."
        rate = None if request.scenario.objective == "sum-rate" else only
        return Warnings(rate=rate, baseband=only, combiner=self.inner.gradient_warnings(request).combiner)

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        stages = self._quickly(task) or self._thoroughly(task)
        if self.inner.search(task).realise_ends and (narrower := task.narrower):  # never below the simpler network
            stages = better(task, Stages(*self(narrower)).on(task.tx), stages)
        if task.monitor:
            with torch.no_grad():
                values = stage_values(task, stages)
            met = values.terms.amin(1).masked_fill(task.goal.miss(values) > 0, torch.nan)
            task.monitor.amend(
                "general", curves(values) | {"achieved_objective": met, "converged": stages.precoder.converged}
            )
        return stages

    def _thoroughly(self, task: Task) -> Stages:
        return self._rescued(task, self._at_own_power(task))

    def _quickly(self, task: Task) -> Stages | None:
        """In the dual uplink, if the goal suits it."""
        search = self.inner.search(task)
        if not self.inner.is_afresh(task):
            return None
        if is_fair_problem(task, search.tx, search.rx):
            ends, analog = Ends(search.tx, search.rx), self.inner.fair_start(task)
            found, reached = fair_design(task, ends, analog, search.ascent.iterations, search.ascent.tolerance)
        elif is_estimated_problem(task, search):
            first, even = self.inner.sum_rate_design(task), cast(Stages, self.inner.even_start(task))
            found, reached = estimated_design(task, search, first.precoder, even.precoder)
        else:
            return None
        found = with_exact_ends(task, found) if search.realise_ends else found
        if not len(rows := (~reached).nonzero()[:, 0]):
            return found
        return improved(
            task, found, rows, lambda part, _: self._thoroughly(part), lambda part, new, old: better(part, old, new)
        )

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
            found = improved(task, found, rows, lambda part, _, share=share[rows]: self._at_share(part, share))
        return found

    def _at_share(self, task: Task, share: Tensor) -> Stages:
        return self._searched(task) if (share == 1).all() else scaled(self._searched(turned_down(task, share)), share)

    def _searched(self, task: Task) -> Stages:
        """Never below the sum-rate design. Where that one leaves a stream off, a second search begins with all on."""
        scenario, search, afresh = task.goal.scenario, self.inner.search(task), self.inner.is_afresh(task)
        if afresh and task.goal.limits.transmitters and (cells := self.inner.cell_starts(task)):
            return reduce(partial(better, task), (search.run(task, first, keep_powers=False) for first in cells))
        fair = scenario.objective in FAIR or (scenario.objective == "min-power" and scenario.constraints is None)
        if (fair := fair and scenario.users > 1) and afresh:
            return self._serving_all(task)
        first, unwatched = self.inner.sum_rate_design(task), replace(task, monitor=None)
        quick = afresh and is_antenna_problem(task, search)
        found = search.run(task, under_antenna_limits(task, search, first) if quick else first, keep_powers=not fair)
        found = better(task, inside_limits(task, first, like=found), found)
        if (other := self.inner.other_start(unwatched, first)) is not None:
            found = better(task, search.run(unwatched, other, keep_powers=False), found)
        if quick and len(rows := lost_a_user(task, first, found).nonzero()[:, 0]):
            return improved(task, found, rows, lambda part, _: self._serving_all(part))
        if fair or quick or not len(rows := dropped(first.precoder).nonzero()[:, 0]):
            return found
        if not afresh:
            return better(task, search.run(unwatched, first, keep_powers=False), found)
        return improved(task, found, rows, lambda part, _: self._serving_all(part))

    def _serving_all(self, task: Task) -> Stages:
        return self.inner.search(task).run(task, self.inner.even_start(task), keep_powers=False)

    def _rescued(self, task: Task, found: Stages) -> Stages:
        """Where a demand is missed, the search goes on from designs for easier goals, and from less power."""

        def going_on(part: Task, first: Stages, like: Stages) -> Stages:
            again = self.inner.search(part).run(part, first, keep_powers=True)
            return better(part, inside_limits(part, first, like), again)

        def from_goal(easier: Callable[[Task], Task], part: Task, like: Stages) -> Stages:
            other = easier(part)
            plain = not has_demands(other.goal.scenario) and not needs_search(other.goal.scenario)
            return going_on(part, self.inner.sum_rate_design(other) if plain else self._at_own_power(other), like)

        scenario = task.goal.scenario
        attempts: list[Callable[[Task, Stages], Stages]] = [
            partial(from_goal, goal) for goal in easier_goals(scenario, task.tx.discrete or task.rx.discrete)
        ]
        if scenario.constraints is not None:
            attempts.append(lambda part, like: going_on(part, backed_off(part, like), like))
        for index, attempt in enumerate(attempts):
            if len(rows := worth_rescuing(task, found, tried=index > 0).nonzero()[:, 0]):
                found = improved(task, found, rows, attempt)
        return found
