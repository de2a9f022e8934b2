"""The sum rate on estimated links in the dual uplink, for a hybrid transmitter and users with one antenna.

The users' errors join the uplink's noise, which is exact. An outage's quantile lies above its tangents in F F^H, so a
mean of them is a quadratic budget that relaxes it. Runs of the ascent alternate with new tangents. A sample whose
relaxation promised much more than the design kept is left to the general search.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.lbfgs import GAIN_LEFT
from torchhybrid.ops.linalg import DOUBLE, energy, finite, root_of_covariance, squared
from torchhybrid.ops.loop import choose
from torchhybrid.ops.outage import quantile_form
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.problem.forms import listed
from torchhybrid.problem.limits import EstimatedInterference
from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Problem, Stage, Stages, Task, always
from torchhybrid.solvers.general.ascent import curves
from torchhybrid.solvers.general.search import Search, stage_values
from torchhybrid.solvers.general.starts import OFF
from torchhybrid.solvers.goal import Prices, Values, has_demands
from torchhybrid.solvers.monitor import Curves, Monitor, exact_curves
from torchhybrid.solvers.uplink.ascent import Ascent, Guess, first_guess
from torchhybrid.solvers.uplink.baseband import behind, mmse_stage, on_hardware, working_dtype
from torchhybrid.solvers.uplink.blend import Blend
from torchhybrid.solvers.uplink.curves import on_hardware_at
from torchhybrid.solvers.uplink.layout import Uplink

MOST_ENTRIES = 25_000  # of all forms together; the general search's iterations do not multiply by them
OPENING = 10, 10, 20, 20, 30, 30, 40  # iterations of the phases' first runs, while the tangents still move
PHASE_ROUNDS, PATIENCE = 2, 40
BASEBAND_ROUNDS, BASEBAND_ITERATIONS = 6, 60
KEPT = 0.55  # of the old tangents; with less, the design swings between users
WOKEN = 0.03  # the least amplitude of a stream as a run begins, since a new tangent may want it back
LEAST_RATE = 1.0  # bits a user; with less, the quantile's curvature decides who is served, and no tangent knows it
LOST = 0.05  # of the users' mean rate
BINDING = 0.9  # below this usage, a budget's weight is only the blend's floor


def form_entries(scenario: Scenario) -> int:
    """The numbers in a sample's forms, or 0 if this way does not serve."""
    (rx, tx), primaries = scenario.channel.shape[-2:], len(listed(scenario.to_primary))
    estimated = scenario.channel_covariance is not None or scenario.to_primary_covariance is not None
    entries = (scenario.users + primaries) * tx**2
    return entries * (estimated and rx == scenario.subcarriers == 1 and entries <= MOST_ENTRIES)


def is_estimated_problem(task: Task, search: Search) -> bool:
    scenario, limits, tx = task.goal.scenario, task.goal.limits, search.tx
    plain = tx is not None and not tx.features - {"subarray"} and 1 < task.problem.users <= tx.chains
    alone = not has_demands(scenario) and not limits.further and limits.interference.radius is None
    return plain and alone and search.rx is None and form_entries(scenario) > 0


class _Standing(NamedTuple):
    guess: Guess
    forms: Tensor  # C [batch, 1, primaries, tx, tx]
    precoder: Stage  # inside the relaxation's budgets
    promised: Tensor  # the relaxation's rate in bits


class _Relaxation:
    def __init__(self, task: Task, search: Search) -> None:
        problem, antennas = task.problem, task.tx.antennas
        self.task, self.tx, self.most, self.tolerance = (
            task,
            search.tx,
            search.ascent.iterations,
            search.ascent.tolerance,
        )
        self.dtype = working_dtype(task, False, self.tolerance / 4)
        self.errors = problem.channel.new_zeros((len(problem.channel), 1, 0, antennas, antennas))
        if problem.errors is not None:  # in the units of each user's noise and interference
            noise = 1 + energy(problem.by_user(problem.interference))
            self.errors = root_of_covariance(problem.errors, antennas) * noise.rsqrt()[..., None, None]

    def _tangents(self, precoder: Tensor) -> Tensor:
        budget = self.task.goal.limits.interference
        if not isinstance(budget, EstimatedInterference) or budget.outage is None:
            return self.task.problem.budgets.dense_costs()[:, :, 1:]
        return finite(quantile_form(budget.leaks, budget.covariances, budget.rows, budget.outage, precoder[:, :, None]))

    def _problem(self, forms: Tensor) -> Problem:
        """The users' errors follow the primaries, which is where the uplink looks for them."""
        leaks = torch.cat([root_of_covariance(forms, self.task.tx.antennas), self.errors], 2)
        unused = leaks[..., :0]  # the uplink needs no basis, whose making would take a tenth of the time
        budgets = Budgets(leaks, leaks.real.new_zeros(leaks.shape[:3]), unused, unused)
        return self.task.problem._replace(budgets=budgets, errors=None)

    def _downlink(self, fixed: Stage | None, uplink: Uplink, variables: Tensor, blend: Tensor) -> tuple[Stage, Tensor]:
        """The precoder and the rate promised for it. An uplink without phases is behind the frame `fixed`."""
        at, baseband = on_hardware_at(uplink, variables, blend)
        analog = on_hardware(self.task, uplink.layout.analog(variables)).tx if fixed is None else fixed.analog
        binding = at.usage > BINDING * at.level
        multipliers = finite(blend * at.usage * binding)[:, 0] / NATS_PER_BIT
        prices = Prices(torch.ones_like(multipliers[:, :1]), multipliers)
        promised = (at.rate.value - (blend * (at.level - at.usage) * ~binding).sum(-1))[:, 0] / NATS_PER_BIT
        return Stage(
            analog, baseband if fixed is None else fixed.baseband @ baseband, always(blend), None, prices
        ), promised

    def design(self, precoder: Stage) -> tuple[Stages, Values]:
        """Scaled until the fullest of the true budgets is just met."""
        fullest = self.task.goal.limits.usage(precoder.matrix).amax(-1).clamp_min(POWER_FLOOR)
        precoder = precoder._replace(baseband=precoder.baseband * fullest.rsqrt()[..., None, None])
        received = always(fullest).repeat_interleave(self.task.problem.users)
        stages = Stages(precoder, mmse_stage(self.task, None, precoder.matrix, received))
        return stages, stage_values(self.task, stages)

    def _climbed(
        self, uplink: Uplink, now: _Standing, ascent: Ascent, monitor: Monitor | None, fixed: Stage | None = None
    ) -> _Standing:
        """One run, and the tangents for the next."""

        def achieved(uplink: Uplink, variables: Tensor, blend: Tensor) -> Curves:
            values = self.design(self._downlink(fixed, uplink, variables, blend)[0])[1]
            return curves(values) | {"achieved": values.rate, "achieved_objective": values.rate}

        variables = now.guess.variables.clone()
        dual = uplink.layout.blocks.view(variables, "baseband")
        least = WOKEN * torch.linalg.vector_norm(dual, dim=(2, 3, 4, 5), keepdim=True)[..., 0]
        dual[..., 0] = torch.where(dual.norm(dim=-1) < least, least, dual[..., 0])
        with exact_curves(monitor):
            guess, _, converged, _ = ascent.run(
                uplink, Guess(variables, now.guess.blend), None, monitor, "general", achieved
            )
        precoder, promised = self._downlink(fixed, uplink, guess.variables, guess.blend.weights)
        forms = torch.lerp(self._tangents(precoder.matrix), now.forms, KEPT)
        return _Standing(guess, forms, precoder._replace(converged=converged), promised)

    def _uplink(self, forms: Tensor) -> Uplink:
        return Uplink.of(self._problem(forms), self.tx, None, 1, self.dtype)

    def opened(self, first: Stage, monitor: Monitor | None) -> _Standing:
        """After the short runs from a sum-rate design."""
        plain, powers = Uplink.of(self.task.problem, self.tx, None, 1, self.dtype), squared(first.baseband).sum((1, 2))
        blend, served = Blend.of(cast(Tensor, first.multipliers)), powers > OFF * powers.mean(-1, keepdim=True)
        guess = first_guess(plain, Ends(first.analog, None), blend, served)
        now = _Standing(guess, self._tangents(first.matrix), first, powers[:, 0])
        for iterations in OPENING:
            ascent = Ascent(min(self.most, iterations), self.tolerance / 4, 10, 12)
            now = self._climbed(self._uplink(now.forms), now, ascent, monitor)
        return now

    def finished(self, now: _Standing) -> _Standing:
        """After the long runs of the phases, and those of the baseband alone in double precision."""
        task, ascent = self.task, Ascent(self.most, self.tolerance / 4, 10, 12, patience=PATIENCE, thorough=True)
        for _ in range(PHASE_ROUNDS):
            now = self._climbed(uplink := self._uplink(now.forms), now, ascent, task.monitor)
        phases, ascent = now.precoder, Ascent(min(self.most, BASEBAND_ITERATIONS), self.tolerance**2 / 100, 4, 10, 2)
        for _ in range(BASEBAND_ROUNDS):
            dual = uplink.layout.baseband(now.guess.variables)
            problem, to_baseband = behind(replace(task, problem=self._problem(now.forms)), Ends(phases.analog, None))
            uplink = Uplink.of(problem, None, None, 1, DOUBLE)
            now = now._replace(guess=Guess(uplink.layout.pack(DIGITAL_ENDS, dual), now.guess.blend))
            now = self._climbed(uplink, now, ascent, task.monitor, phases._replace(baseband=cast(Tensor, to_baseband)))
        return now._replace(precoder=now.precoder._replace(converged=phases.converged))


@torch.no_grad()
def estimated_design(task: Task, search: Search, first: Stage, second: Stage) -> tuple[Stages, Tensor]:
    """From the more promising of two sum-rate designs; and which samples reached their optimum."""
    relaxation = _Relaxation(task, search)
    rivals = relaxation.opened(first, task.monitor), relaxation.opened(second, None)
    former, latter = (relaxation.design(rival.precoder)[1].rate for rival in rivals)
    now = relaxation.finished(choose(former >= latter, *rivals))
    stages, values = relaxation.design(now.precoder)
    rates = task.problem.user_rates(stages.precoder.matrix, stages.combiner.matrix)[:, 0]
    binding = cast(Prices, now.precoder.prices).multipliers[:, 1:].any(1)
    faint = (rates.mean(1) < LEAST_RATE) & binding & (not task.goal.limits.interference.is_quadratic)
    # A subarray may reach a deep null by dropping a user whom the general search keeps.
    lost = (rates.amin(1) < LOST * rates.mean(1)) & task.tx.sparse
    return stages, ~faint & ~lost & ((now.promised - values.rate).abs() <= GAIN_LEFT * values.rate)
