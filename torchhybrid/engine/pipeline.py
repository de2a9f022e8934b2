"""One solve: normalise, run a solver on each chunk, make the result safe, restore the units."""

from contextlib import closing
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.engine.bound import ceiling
from torchhybrid.engine.chunks import chunks, join_chunks, map_chunks, thread_count
from torchhybrid.engine.gradients import budget_term, design_multipliers, envelope_warning, watch_amplification
from torchhybrid.engine.job import Job
from torchhybrid.engine.normalised import Links, normalise
from torchhybrid.engine.robust import LEAST_HYBRID_SPLIT, amplitudes, best_split, split_budgets
from torchhybrid.ops.autograd import first_order, recording
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import DOUBLE, energy, safe_reciprocal, whiten
from torchhybrid.ops.loop import detach, map_tensors
from torchhybrid.ops.modes import exact, without_autograd
from torchhybrid.ops.waterfilling import fill
from torchhybrid.problem.batches import flat_rows
from torchhybrid.problem.design import Beamformer, Design, Status
from torchhybrid.solvers.base import Ends, Problem, Stage, Task


class _End(NamedTuple):
    analog: Tensor | None
    baseband: Tensor


class _Result(NamedTuple):
    precoder: _End
    combiner: _End
    rate: Tensor
    user_rates: Tensor
    bound: Tensor
    status: Tensor


@exact
def run(job: Job) -> Design:
    scenario, batch = job.scenario, job.scenario.batch_shape
    differentiating = torch.is_grad_enabled() and _wants_gradient(job)
    threads = thread_count(job, differentiating)
    solve = partial(_solve_rows if differentiating else _solve_plainly, job)
    parts = chunks(job, threads)
    with closing(map_chunks(solve, parts, threads, job.progress)) as results:  # an interrupt stops the threads too
        result = join_chunks(results, parts, differentiating)
    result = map_tensors(lambda tensor: tensor.reshape(batch + tensor.shape[1:]), result)
    warning = None if job.unroll else envelope_warning(job.solver)
    rate, user_rates = (first_order(rates, warning) for rates in (result.rate, result.user_rates))
    precoder, combiner = (
        Beamformer(analog, baseband if scenario.wideband else baseband.squeeze(-3), scenario.wideband)
        for analog, baseband in (map_tensors(first_order, end) for end in (result.precoder, result.combiner))
    )
    history = job.monitor.history(batch, scenario.dtype.to_real()) if job.monitor else None
    return Design(
        precoder,
        combiner,
        rate,
        first_order(result.bound),
        result.status,
        history,
        user_rates if scenario.multiuser else None,
    )


def _wants_gradient(job: Job) -> bool:
    given = [*job.solver.parameters(), *job.start, *job.basebands, *job.scenario._tensors()]
    return any(tensor is not None and tensor.requires_grad for tensor in given)


def make_task(job: Job, rows: range, links: Links) -> tuple[Task, Problem, Budgets]:
    """The solver's task; its problem with any gradient; and the budgets of the bound."""
    scenario, (subcarriers, users) = job.scenario, (job.scenario.subcarriers, job.scenario.users)
    by_user = (link.unflatten(2, (users, job.rx.antennas)) for link in (links.channel, links.jammer))
    whitened = whiten(*by_user).flatten(2, 3)
    if scenario.to_primary_error is None:
        loosest = budgets = Budgets.of(links.leaks)
    else:
        split = best_split(links, whitened, users * job.streams)
        loosest = budgets = split_budgets(links, split)
        # The split suits the pooled digital optimum; any other design leaks more.
        if users > 1 or not job.solver.is_digital(job.tx, job.rx, job.streams, users, subcarriers):
            budgets = split_budgets(links, split.clamp_min(LEAST_HYBRID_SPLIT))
    problem = Problem(links.channel, links.jammer, whitened, budgets, links.weights)
    # Views of their own let the backward pass tell the solver's share of a gradient from the rest.
    seen = detach(problem) if job.unroll is None else map_tensors(lambda tensor: tensor.view_as(tensor), problem)

    def own_rows(tensor: Tensor | None, user: bool, subcarrier: bool | None = None) -> Tensor | None:
        if tensor is None:
            return None
        tensor = tensor[..., None, :, :] if subcarrier is False else tensor
        flat = flat_rows(tensor, scenario.batch_shape, 2 + user + (subcarrier is not None), rows).to(DOUBLE)
        return flat.flatten(0, 1) if user else flat

    basebands = Ends(
        own_rows(job.basebands.tx, False, scenario.wideband),
        own_rows(job.basebands.rx, scenario.multiuser, scenario.wideband),
    )
    task = Task(
        seen,
        fill(seen.whitened, seen.budgets, users * job.streams),
        *(job.streams, job.tx, job.rx, scenario.dtype, job.seed),
        start=Ends(own_rows(job.start.tx, False), own_rows(job.start.rx, scenario.multiuser)),
        basebands=basebands if basebands.tx is None else basebands._replace(tx=basebands.tx / links.amplitude),
        tx_codebook=own_rows(scenario.tx_codebook, False),
        rx_codebook=own_rows(scenario.rx_codebook, scenario.multiuser),
        unroll=job.unroll,
        monitor=job.monitor,
    )
    return task, problem, loosest


def _solve_plainly(job: Job, rows: range) -> _Result:
    """With no gradient, set here because a worker thread inherits no mode. A user's solver may use autograd within."""
    ours = all(type(module).__module__.startswith("torchhybrid.") for module in job.solver.modules())
    with without_autograd(job.scenario.device) if ours else torch.no_grad():
        return _solve_rows(job, rows)


def _solve_rows(job: Job, rows: range) -> _Result:
    links, dtype, users = normalise(job.scenario, rows), job.scenario.dtype, job.scenario.users
    task, problem, loosest = make_task(job, rows, links)
    robust = job.scenario.to_primary_error is not None
    if job.monitor:
        job.monitor.begin_chunk(len(rows))
    with torch.set_grad_enabled(torch.is_grad_enabled() and job.unroll is not None):
        precoder, combiner = job.solver(task)
        if job.unroll and job.solver.iterates:
            seen = task.problem
            watch_amplification(
                [seen.channel, seen.jammer, seen.whitened, seen.budgets.leaks],
                [*precoder[:2], *combiner[:2]],
                len(rows),
            )
        if job.basebands.tx is None:
            precoder = _fit_budgets(precoder, links, dtype, grow=problem.budgets is not loosest)
        precoder = _in_units(precoder, links.amplitude, dtype)
        combiner = _in_units(combiner, links.noise_amplitude.reciprocal().repeat_interleave(users, 0), dtype)

    tx, rx = (
        map_tensors(lambda tensor: tensor.to(DOUBLE) if tensor.is_complex() else tensor, stage)
        for stage in (precoder, combiner)
    )
    sent = tx.matrix / (links.amplitude if job.unroll else links.amplitude.detach())
    user_rates = problem.user_rates(sent, rx.matrix).mean(1)
    rate = (user_rates * links.weights).sum(-1)
    if job.unroll is None and recording(*links):
        rate = rate - budget_term(problem.budgets, sent, design_multipliers(task, tx, rx, sent)).mean(1)
        user_rates = user_rates.detach()  # only their weighted sum is at an optimum
    if job.monitor:
        job.monitor.end_chunk(rate)
    optimum = task.optimum if problem.budgets is loosest else None
    bound = ceiling(links, problem.whitened, loosest, job.streams, optimum, robust)
    converged = precoder.converged & combiner.converged.unflatten(0, (len(rows), users)).all(1)
    status = torch.where(converged, Status.CONVERGED, Status.OUT_OF_ITERATIONS)
    status = status.masked_fill(bound <= 0, Status.NO_SIGNAL).to(torch.int8)
    received = _End(combiner.analog, combiner.baseband)
    if job.scenario.multiuser:
        received = map_tensors(lambda tensor: tensor.unflatten(0, (len(rows), users)), received)
    real = dtype.to_real()
    return _Result(
        _End(precoder.analog, precoder.baseband), received, rate.to(real), user_rates.to(real), bound.to(real), status
    )


def _in_units(stage: Stage, scale: Tensor, dtype: torch.dtype) -> Stage:
    analog = None if stage.analog is None else stage.analog.to(dtype).resolve_conj()
    return stage._replace(analog=analog, baseband=(stage.baseband * scale).to(dtype).resolve_conj().contiguous())


def _fit_budgets(stage: Stage, links: Links, dtype: torch.dtype, grow: bool) -> Stage:
    """Scale a precoder so that it keeps every budget even after rounding to `dtype`."""
    matrix = stage.matrix
    # The size of the rounding on one antenna; a hybrid product is rounded more than once.
    spread = energy(stage.baseband.detach()) * (1 / matrix.shape[-2] if stage.analog is None else 4)
    rounding = torch.finfo(dtype).eps * spread.sqrt()[..., None]
    known, unknown = amplitudes(links, matrix)
    leaked = known + unknown + rounding * (energy(links.leaks.detach()) + links.radius.detach() ** 2).sqrt()
    radiated = energy(matrix).clamp_min(1e-200).sqrt()[..., None] + rounding * matrix.shape[-2] ** 0.5
    worst = torch.cat([radiated, leaked], -1).amax(-1)
    # A robust split may leave room that the exact worst case does not need.
    scale = safe_reciprocal(worst.clamp_min(1e-50)) if grow else torch.where(worst > 1, worst, 1).reciprocal()
    return stage._replace(baseband=stage.baseband * scale[..., None, None])
