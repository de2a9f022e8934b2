"""One solve: normalise, run a solver on each chunk, make the result safe, restore the units."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.engine.envelope import bound_slope, budget_slope
from torchhybrid.engine.job import Job
from torchhybrid.engine.normalised import Links, normalise
from torchhybrid.engine.robust import LEAST_HYBRID_SPLIT, amplitudes, best_split, split_budgets
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import DOUBLE, energy, recording, safe_reciprocal, whiten
from torchhybrid.ops.loop import detach, join, map_tensors
from torchhybrid.ops.rate import NATS_PER_BIT, combined_rate
from torchhybrid.ops.waterfilling import fill
from torchhybrid.problem.design import Beamformer, Design, Status
from torchhybrid.problem.scenario import flat_rows, listed
from torchhybrid.solvers.base import Problem, Stage, Task

# Channel entries in a chunk: what suits a CPU's cache, and what keeps memory near 1 GB.
CACHE_ENTRIES = 2**20
MEMORY_ENTRIES = 2**22


class _Result(NamedTuple):
    precoder: Stage
    combiner: Stage
    rate: Tensor
    bound: Tensor
    status: Tensor


def run(job: Job) -> Design:
    scenario, batch = job.scenario, job.scenario.batch_shape
    result = join([_solve_rows(job, rows) for rows in _chunks(job)])
    result = map_tensors(lambda tensor: tensor.reshape(batch + tensor.shape[1:]), result)
    precoder, combiner = (
        Beamformer(stage.analog, stage.baseband if scenario.wideband else stage.baseband.squeeze(-3), scenario.wideband)
        for stage in (result.precoder, result.combiner)
    )
    history = job.monitor.history(batch, scenario.dtype.to_real()) if job.monitor else None
    return Design(precoder, combiner, result.rate, result.bound, result.status, history)


def _chunks(job: Job) -> Iterator[range]:
    scenario, total = job.scenario, job.scenario.batch_shape.numel()
    heard = job.rx.antennas + sum(link.shape[-2] for link in listed(scenario.to_primary))
    entries = (heard + 2 * job.tx.chains) * max(job.tx.antennas, heard)
    entries *= scenario.channel.shape[-3] if scenario.wideband else 1
    # Curves are easier to read when the batch runs as one.
    budget = CACHE_ENTRIES if scenario.device.type == "cpu" and job.monitor is None else MEMORY_ENTRIES
    count = -(-total // job.chunk_size) if job.chunk_size else min(total, round(total * entries / budget))
    size = job.chunk_size or -(-total // max(count, 1))
    for start in range(0, total, size) if total else [0]:
        yield range(start, min(start + size, total))


def make_task(job: Job, rows: range, links: Links) -> tuple[Task, Budgets, Budgets]:
    """The solver's task, with the budgets of the bound and of the design, which carry any gradient."""
    whitened = whiten(links.channel, links.jammer)
    if job.scenario.to_primary_error is None:
        ceiling = budgets = Budgets.of(links.leaks)
    else:
        split = best_split(links, whitened, job.streams)
        ceiling = budgets = split_budgets(links, split)
        if not job.solver.is_digital(job.tx, job.rx, job.streams, whitened.shape[1]):
            budgets = split_budgets(links, split.clamp_min(LEAST_HYBRID_SPLIT))
    problem = Problem(links.channel, links.jammer, whitened, budgets)
    problem = detach(problem) if job.unroll is None else problem

    def own_rows(matrix: Tensor) -> Tensor:
        return flat_rows(matrix, job.scenario.batch_shape, 2, rows).to(DOUBLE)

    task = Task(
        problem,
        fill(problem.whitened, problem.budgets, job.streams),
        job.streams,
        job.tx,
        job.rx,
        job.scenario.dtype,
        job.seed,
        map_tensors(own_rows, job.start),
        map_tensors(own_rows, job.scenario.tx_codebook),
        map_tensors(own_rows, job.scenario.rx_codebook),
        job.unroll,
        job.monitor,
    )
    return task, ceiling, budgets


def _solve_rows(job: Job, rows: range) -> _Result:
    links, dtype = normalise(job.scenario, rows), job.scenario.dtype
    task, ceiling, budgets = make_task(job, rows, links)
    if job.monitor:
        job.monitor.begin_chunk()
    with torch.set_grad_enabled(torch.is_grad_enabled() and job.unroll is not None):
        precoder, combiner = job.solver(task)
        precoder = _fit_budgets(precoder, links, dtype, grow=budgets is not ceiling)
        precoder = _in_units(precoder, links.amplitude, dtype)
        combiner = _in_units(combiner, links.noise_amplitude.reciprocal(), dtype)
    if job.monitor:
        job.monitor.flush()

    tx, rx = _in_units(precoder, 1.0, DOUBLE), _in_units(combiner, 1.0, DOUBLE)
    sent = tx.matrix / (links.amplitude if job.unroll else links.amplitude.detach())
    rate = combined_rate(links.channel @ sent, rx.matrix, links.jammer)
    optimum = task.optimum if ceiling is budgets else fill(task.problem.whitened.detach(), detach(ceiling), job.streams)
    bound = optimum.ceiling / NATS_PER_BIT
    if recording(*links):
        bound = bound + bound_slope(links, ceiling, optimum)
        if job.unroll is None:
            rate = rate + budget_slope(task, budgets, tx, rx, sent)
    status = torch.where(precoder.converged & combiner.converged, Status.CONVERGED, Status.OUT_OF_ITERATIONS)
    status = status.masked_fill((optimum.ceiling <= 0).all(1), Status.NO_SIGNAL).to(torch.int8)
    return _Result(precoder, combiner, rate.mean(1).to(dtype.to_real()), bound.mean(1).to(dtype.to_real()), status)


def _in_units(stage: Stage, scale: Tensor | float, dtype: torch.dtype) -> Stage:
    analog = None if stage.analog is None else stage.analog.to(dtype)
    return Stage(analog, (stage.baseband * scale).to(dtype).resolve_conj().contiguous(), stage.converged)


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
