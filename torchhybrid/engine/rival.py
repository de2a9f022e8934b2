"""The design that a solve started from stays a candidate, with its own baseband."""

import torch

from torchhybrid.engine.job import Job
from torchhybrid.engine.normalised import Links
from torchhybrid.engine.safety import fit_budgets
from torchhybrid.engine.task import Solved, goal_of
from torchhybrid.ops.linalg import DOUBLE, finite
from torchhybrid.ops.loop import choose
from torchhybrid.problem.batches import flat_rows
from torchhybrid.problem.rules import slack
from torchhybrid.solvers.base import Stages
from torchhybrid.solvers.general.ascent import Merit
from torchhybrid.solvers.uplink.baseband import mmse_stage, on_hardware

TIE = 1e-9  # of the objective; a start that is no better than this is the result again


@torch.no_grad()
def not_below_start(job: Job, rows: range, links: Links, solved: Solved, found: Stages) -> Stages:
    """Each sample's better design: `found`, which is inside the budgets, or the start once that is too."""
    if job.rival is None:
        return found
    scenario, task, goal = job.scenario, solved.task, goal_of(job, rows, links)
    baseband = job.rival.precoder.baseband if scenario.wideband else job.rival.precoder.baseband[..., None, :, :]
    baseband = finite(flat_rows(baseband, scenario.batch_shape, 3, rows).to(DOUBLE)) / links.amplitude
    analog = on_hardware(task, task.start)
    precoder = fit_budgets(
        found.precoder._replace(analog=analog.tx, baseband=baseband), links, scenario.dtype, grow=False
    )
    start = Stages(precoder, mmse_stage(task, analog.rx, precoder.matrix, found.combiner.converged))

    def merit(stages: Stages) -> Merit:
        sent = stages.precoder.matrix
        rates = solved.problem.user_rates(sent, stages.combiner.matrix).mean(1)
        values = goal.values(sent, rates, goal.parts(*stages.analog))
        return Merit.of(goal, values, slack=slack(scenario.dtype) / 2)

    ours, theirs = merit(found), merit(start)
    return choose(ours._replace(objective=ours.objective + TIE * ours.objective.abs()).beats(theirs), found, start)
