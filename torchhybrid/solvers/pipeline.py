"""One solve: normalise, run a solver on each chunk, make the result safe, restore the units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets, soft_fullest
from torchhybrid.ops.linalg import DOUBLE, energy, recording, safe_reciprocal, tangent, whiten
from torchhybrid.ops.loop import detach, join, map_tensors
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import NATS_PER_BIT, combined_rate, information
from torchhybrid.ops.waterfilling import fill
from torchhybrid.problem.checks import require_finite
from torchhybrid.problem.design import Beamformer, Design, Status
from torchhybrid.problem.hardware import Hardware, shifters
from torchhybrid.problem.normalised import Links, normalise
from torchhybrid.problem.scenario import Scenario, flat_rows, listed
from torchhybrid.solvers.base import Ends, Problem, Solver, Stage, Task
from torchhybrid.solvers.baseband import fill_behind
from torchhybrid.solvers.monitor import Monitor
from torchhybrid.solvers.robust import LEAST_HYBRID_SPLIT, amplitudes, best_split, split_budgets

# Channel entries in a chunk: what suits a CPU's cache, and what keeps memory near 1 GB.
CACHE_ENTRIES = 2**20
MEMORY_ENTRIES = 2**22
EVERY_ITERATION = 2**62


@dataclass(frozen=True)
class Job:
    solver: Solver
    scenario: Scenario
    streams: int
    tx: Shifters
    rx: Shifters
    seed: int = 0
    start: Ends | None = None  # [..., antennas, chains], broadcasting over the batch
    unroll: int | None = None
    monitor: Monitor | None = None
    chunk_size: int | None = None


class _Result(NamedTuple):
    precoder: Stage
    combiner: Stage
    rate: Tensor
    bound: Tensor
    status: Tensor


def plan(solver: Solver, scenario: Scenario, hardware: Hardware, **settings: Any) -> Job:
    """The job for this hardware on these arrays; `settings` are the optional fields of `Job`."""
    if not isinstance(scenario, Scenario) or not isinstance(hardware, Hardware):
        found = f"{type(scenario).__name__} and {type(hardware).__name__}"
        raise ValueError(f"Expected a Scenario and then a Hardware, but got {found}.")
    rx, tx = scenario.channel.shape[-2:]
    ends = shifters(hardware, "tx", tx, scenario.device), shifters(hardware, "rx", rx, scenario.device)
    if (start := settings.get("start")) is not None:
        for name, analog, end in zip(Ends._fields, start, ends, strict=True):
            _check_analog(name, analog, (*scenario.batch_shape, end.antennas, end.chains))
        settings["start"] = Ends(*(analog.to(scenario.device) for analog in start))
    if solver.always_unrolled and settings.get("unroll") is None:
        settings["unroll"] = EVERY_ITERATION
    return Job(solver, scenario, solver.streams(hardware.streams, rx, tx), *ends, **settings)


def _check_analog(end: str, analog: Tensor, wanted: tuple[int, ...]) -> None:
    sizes = zip(analog.shape[-3::-1], wanted[-3::-1], strict=False)
    fits = analog.ndim <= len(wanted) and all(found in (1, needed) for found, needed in sizes)
    if not fits or analog.shape[-2:] != wanted[-2:]:
        raise ValueError(
            f"The {end} phases to start from have shape {list(analog.shape)}, but this scenario and "
            f"hardware need [..., antennas, chains] = {list(wanted)}."
        )
    require_finite(f"The {end} analog stage", analog)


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

    def own_rows(matrix: Tensor | None) -> Tensor | None:
        return None if matrix is None else flat_rows(matrix, job.scenario.batch_shape, 2, rows).to(DOUBLE)

    task = Task(
        problem,
        fill(problem.whitened, problem.budgets, job.streams),
        job.streams,
        job.tx,
        job.rx,
        job.scenario.dtype,
        job.seed,
        job.start and map_tensors(lambda end: flat_rows(end, job.scenario.batch_shape, 2, rows).to(DOUBLE), job.start),
        own_rows(job.scenario.tx_codebook),
        own_rows(job.scenario.rx_codebook),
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

    sent = _in_units(precoder, 1.0, DOUBLE).matrix / (links.amplitude if job.unroll else links.amplitude.detach())
    rate = combined_rate(links.channel @ sent, _in_units(combiner, 1.0, DOUBLE).matrix, links.jammer)
    optimum = task.optimum if ceiling is budgets else fill(task.problem.whitened.detach(), detach(ceiling), job.streams)
    bound = optimum.ceiling / NATS_PER_BIT
    if recording(*links):
        digital = optimum.precoder.detach()
        free = tangent(information(whiten(links.channel @ digital, links.jammer)))
        bound = bound + free - _price_of_change(ceiling, digital, optimum.prices)
        if job.unroll is None:
            rate = rate - _price_of_change(budgets, sent, _prices(task, precoder, combiner, sent))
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
    # Scaling by the excess alone, gradient included, holds an active budget active.
    scale = safe_reciprocal(worst.clamp_min(1e-50)) if grow else torch.where(worst > 1, worst, 1).reciprocal()
    return stage._replace(baseband=stage.baseband * scale[..., None, None])


def _price_of_change(budgets: Budgets, precoder: Tensor, prices: Tensor) -> Tensor:
    """Zero, with the gradient of Σ λ_j usage_j in bits: the envelope theorem's second term."""
    return (prices * tangent(budgets.usage(precoder))).sum(-1) / NATS_PER_BIT


@torch.no_grad()
def _prices(task: Task, precoder: Stage, combiner: Stage, sent: Tensor) -> Tensor:
    """The multipliers of the best baseband behind the design's analog stages.

    They are scaled to the design's own gain from more power, which changes nothing at an optimum,
    and elsewhere keeps the gradient true to a change of units.
    """
    precoder, combiner = _in_units(precoder, 1.0, DOUBLE), _in_units(combiner, 1.0, DOUBLE)
    usage = task.problem.budgets.usage(sent)
    one_chain = precoder.analog is not None and task.tx.chains == 1
    prices = soft_fullest(usage)[1] if one_chain else fill_behind(task, precoder.analog, combiner.analog).prices
    signal, matrix, jammer = task.problem.channel @ sent, combiner.matrix, task.problem.jammer
    louder, softer = (combined_rate(signal * (1 + step) ** 0.5, matrix, jammer) for step in (1e-4, -1e-4))
    slope = (louder - softer) * NATS_PER_BIT / 2e-4
    return prices * (slope * safe_reciprocal((prices * usage).sum(-1)))[..., None]
