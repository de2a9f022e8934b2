"""A start for the sum rate under antenna limits, from the dual uplink, in which each antenna is one more primary user.

The blend of so many budgets settles only roughly there, so the general search still has the last word.
"""

import torch
from torch import Tensor

from torchhybrid.solvers.base import Stage, Stages, Task
from torchhybrid.solvers.general.search import Search
from torchhybrid.solvers.goal import has_demands
from torchhybrid.solvers.uplink.ascent import Ascent, first_guess
from torchhybrid.solvers.uplink.baseband import mmse_stage, on_hardware, working_dtype
from torchhybrid.solvers.uplink.blend import Blend, hybrid_blend
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.objective import downlink_baseband, evaluate_uplink

MOST_ANTENNAS = 64  # an iteration's cost grows with their square
LOST = 0.05  # of a user's rate without the limits
ITERATIONS, TOLERANCE = 300, 2e-5  # more of them no longer shorten the general search


def is_antenna_problem(task: Task, search: Search) -> bool:
    scenario, limits = task.goal.scenario, task.goal.limits
    alone = limits.antennas is not None and len(limits.further) == 1 and not has_demands(scenario)
    known = task.problem.errors is None and limits.interference.is_quadratic and scenario.objective == "sum-rate"
    small = scenario.subcarriers == 1 < task.problem.users and task.tx.antennas <= MOST_ANTENNAS
    return alone and known and small and all(end and not end.features for end in (search.tx, search.rx or search.tx))


@torch.no_grad()
def under_antenna_limits(task: Task, search: Search, first: Stages) -> Stages:
    """From the phases of the sum-rate design `first`, with every stream on. Its multipliers are of all budgets."""
    problem = task.problem._replace(budgets=task.goal.limits.as_primaries(task.problem.budgets))
    uplink = Uplink.of(problem, search.tx, search.rx, task.streams, working_dtype(task, False, TOLERANCE))
    power, primaries = hybrid_blend(task).weights.tensor_split([1], -1)
    each = (power / (2 * task.tx.antennas)).expand(-1, -1, task.tx.antennas)
    analog = first.analog._replace(rx=first.analog.rx if search.rx else None)
    guess = first_guess(uplink, analog, Blend.of(torch.cat([power / 2, primaries, each], -1)))
    ascent = Ascent(min(ITERATIONS, search.ascent.iterations), TOLERANCE, 10, 12, blend_every=2)
    (variables, blend), _, converged, _ = ascent.run(uplink, guess)
    analog = on_hardware(task, uplink.layout.analog(variables))
    baseband = downlink_baseband(uplink, evaluate_uplink(uplink, variables, blend.weights)).nan_to_num(0, 0, 0)
    precoder = Stage(analog.tx, baseband.to(problem.channel.dtype), converged, blend.weights)
    return Stages(precoder, mmse_stage(task, analog.rx, precoder.matrix, first.combiner.converged))


@torch.no_grad()
def lost_a_user(task: Task, first: Stages, found: Stages) -> Tensor:
    """[batch]. A tiny limit is a deep null, which that start may reach by dropping a user whom `first` serves."""
    before, after = (task.problem.user_rates(tx.matrix, rx.matrix)[:, 0] for tx, rx in (first, found))
    return ((after < LOST * before) & (before > LOST * before.mean(-1, keepdim=True))).any(-1)
