"""A sweep as independent pieces, each stored as it finishes."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from torchhybrid.api import checked_job, resolve, solve
from torchhybrid.channels.errors import estimate_scenario
from torchhybrid.experiments.config import MAX_SAMPLES, RUN_FORMAT, Method, Setting, Sweep
from torchhybrid.experiments.events import EventFile
from torchhybrid.experiments.report import report
from torchhybrid.experiments.run_folder import claim
from torchhybrid.experiments.source import CHUNK_ENTRIES, FileCache, Source
from torchhybrid.experiments.summary import MEASURES, folder_name, point_label
from torchhybrid.experiments.workers import Workers
from torchhybrid.files.atomic import PARTIAL, atomic_write
from torchhybrid.learning.checkpoint import is_checkpoint
from torchhybrid.problem.metrics import energy_efficiency, evaluate
from torchhybrid.problem.scenario import listed
from torchhybrid.solvers.base import Solver

DRAWN_SAMPLES = 100
MAX_PIECES = 10**6


class Piece(NamedTuple):
    point: int
    method: int
    rows: range

    def path(self, folder: Path) -> Path:
        return folder / "chunks" / f"{self.point}-{self.method}-{self.rows.start}.npz"


def _pieces(config: Sweep, sources: list[Source]) -> list[Piece]:
    """Ordered by method, so that dealing them out in turn gives each worker a like load."""
    counts = {
        min(config.samples or MAX_SAMPLES, s.files.samples) if s.files else config.samples or DRAWN_SAMPLES
        for s in sources
    }
    if len(counts) > 1 or 0 in counts:
        raise ValueError(
            f"Every point needs the same number of samples, above 0, but they have {sorted(counts)}. Set samples."
        )
    samples = counts.pop()
    sizes = [max(min(config.chunk_size, CHUNK_ENTRIES // source.entries), 1) for source in sources]
    designs = samples * len(sources) * len(config.methods)
    if designs > MAX_SAMPLES or designs / min(sizes) > MAX_PIECES:
        raise ValueError(
            f"samples x points x methods is {designs:,}, "
            f"past the limit of {MAX_SAMPLES:,} designs in {MAX_PIECES:,} chunks."
        )
    return [
        Piece(point, method, range(start, min(start + size, samples)))
        for method in range(len(config.methods))
        for point, size in enumerate(sizes)
        for start in range(0, samples, size)
    ]


def _solver(method: Method, setting: Setting) -> Solver:
    preset = method.preset or ("default" if is_checkpoint(method.name) else setting.preset)
    return resolve(method.name, preset, method.options)


def _measure(
    config: Sweep, source: Source, method: Method, rows: range, device: torch.device, logger: EventFile | None
) -> dict[str, np.ndarray]:
    """Design on what is known and score on the truth. Every point and method sees the same draws."""
    setting, seed = source.setting, int(np.random.default_rng([config.seed, rows.start]).integers(2**62))
    known = truth = source.scenario(rows, seed).to(device)
    if setting.channel_error:
        known = estimate_scenario(truth, setting.channel_error, robust=method.robust, seed=seed)
    design = solve(known, setting.hardware(), _solver(method, setting), logger=logger, seed=config.seed)
    real = evaluate(design, truth)
    shares = real.power[..., None] * 0
    if truth.to_primary is not None:
        shares = real.interference / torch.stack(listed(truth.max_interference))
    measures = {
        "rate": real.rate,
        "bound": design.bound if known is truth else solve(truth, setting.hardware(), "digital").bound,
        "power": (real.power / truth.max_power)[..., None].flatten(1).amax(1),
        "interference": shares.flatten(1).amax(1),
        "efficiency": energy_efficiency(replace(design, rate=real.rate), config.power_model),
        "status": design.status,
    }
    return {name: values.numpy(force=True) for name, values in measures.items()}


def _check(config: Sweep, source: Source) -> None:
    """Raise now what a solve at this point would raise later."""
    setting, empty = source.setting, source.scenario(range(0), 0)
    for method in config.methods:
        checked_job(empty, setting.hardware(), _solver(method, setting), repr(method.name))


def _curves(config: Sweep, piece: Piece, source: Source, folder: Path) -> AbstractContextManager[EventFile | None]:
    """The first chunk of each point and method logs its convergence."""
    if not config.curves or piece.rows.start:
        return nullcontext()
    method = folder_name(piece.method, config.methods[piece.method].title)
    return EventFile(folder / "tensorboard" / method / folder_name(piece.point, point_label(config, source.setting)))


def _gather(config: Sweep, pieces: list[Piece], folder: Path) -> dict[str, np.ndarray]:
    """Each measure as [point, method, sample]."""
    last = pieces[-1]
    shape = last.point + 1, len(config.methods), last.rows.stop
    results = {name: np.zeros(shape, np.int8 if name == "status" else float) for name in MEASURES}
    for piece in pieces:
        path = piece.path(folder)
        try:
            with np.load(path) as stored:
                for name, values in results.items():
                    values[piece.point, piece.method, piece.rows.start : piece.rows.stop] = stored[name]
        except Exception as error:  # NumPy raises many kinds on a damaged file
            raise ValueError(
                f"Cannot read {path}: {error}. Delete it and run again; all workers must share the output folder."
            ) from error
    return results


def run_sweep(config: Sweep, console: Console) -> Path:
    workers = Workers(config.device)
    with ExitStack() as stack:
        cache = FileCache(stack)
        sources = [Source(setting, cache) for setting in config.points()]
        pieces = _pieces(config, sources)
        for source in sources:
            _check(config, source)
        folder = claim(config, cache.paths() | config.checkpoints())
        stack.enter_context(workers.launched(config.threads))
        console.quiet |= workers.rank > 0
        if workers.rank == 0:
            for leftover in folder.rglob(f".*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
        pending = workers.from_first([piece for piece in pieces if not piece.path(folder).exists()])
        if folder.name != config.name:
            console.print(f"{folder.with_name(config.name)} belongs to another config and is left as it is.")
        console.print(f"{folder}: {len(pieces) - len(pending)} of {len(pieces)} chunks done; on {workers.device}.")
        for piece in track(pending[workers.rank :: workers.count], "Solving", console=console):
            source = sources[piece.point]
            with _curves(config, piece, source, folder) as logger, torch.no_grad():
                measures = _measure(config, source, config.methods[piece.method], piece.rows, workers.device, logger)
            with atomic_write(piece.path(folder)) as file:
                np.savez(file, format_version=RUN_FORMAT, **measures)
        workers.wait()
    if workers.rank == 0:
        report(config, _gather(config, pieces, folder), folder, console)
    return folder
