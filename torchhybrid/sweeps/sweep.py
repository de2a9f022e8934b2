"""A sweep as independent pieces, each stored under a hash of all that it depends on."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from torchhybrid.api import solve
from torchhybrid.channels.errors import estimate_scenario
from torchhybrid.engine.job import checked_plan
from torchhybrid.files.atomic import PARTIAL, atomic_write
from torchhybrid.ops.checks import suggestion
from torchhybrid.problem.metrics import energy_efficiency, evaluate
from torchhybrid.problem.scenario import listed
from torchhybrid.solvers.base import Solver
from torchhybrid.sweeps.config import MAX_SAMPLES, RUN_FORMAT, Point, Setting, Sweep
from torchhybrid.sweeps.config_file import load_config
from torchhybrid.sweeps.demands import Demands, own_names, sensing
from torchhybrid.sweeps.digest import method_digest
from torchhybrid.sweeps.events import EventFile, arrange_curves
from torchhybrid.sweeps.methods import Entrant, describe
from torchhybrid.sweeps.report import plain_console, report
from torchhybrid.sweeps.results import Results
from torchhybrid.sweeps.run_folder import claim, file_digest, fingerprint, keep_earlier, record
from torchhybrid.sweeps.source import FileCache, Source, chunk_seed, seeded
from torchhybrid.sweeps.summary import MEASURES, folder_name, point_label
from torchhybrid.sweeps.workers import Workers

DRAWN_SAMPLES = 100
MAX_PIECES = 10**6
_FILE_KEYS = {"file", "key", "to_primary", "from_primary", "frequencies"}


class Piece(NamedTuple):
    point: int
    method: int
    rows: range
    key: str

    def path(self, folder: Path) -> Path:
        return folder / "chunks" / f"{self.key}.npz"


class Plan:
    """A checked sweep: its points, their channels, its methods and its pieces."""

    def __init__(self, config: Sweep, files: FileCache, given: Mapping[int, Callable[..., Any]]) -> None:
        self.config, self.points = config, config.grid()
        self.entrants = [Entrant(method, given.get(index)) for index, method in enumerate(config.methods)]
        known = [*Setting.model_fields, *(name for entrant in self.entrants for name in entrant.options)]
        for key in config.sweep.keys() - known:
            raise ValueError(
                f"sweep: {key!r} is neither a key nor an option of these methods. {suggestion(key, known)}"
            )
        self.sources = [Source(point.setting, files) for point in self.points]
        digest = cache(file_digest)
        self.inputs = [list(map(digest, source.files.paths)) if source.files else [] for source in self.sources]
        self.samples, self.demands = self._samples(), Demands(config.power_model)
        self._own_digest = cache(lambda name: method_digest(self.demands.load(name)))
        for point, source in zip(self.points, self.sources, strict=True):
            empty = source.scenario(range(0), 0)
            for entrant in self.entrants:  # raise now what a solve would raise later
                setting = entrant.method.setting(point.setting)
                asked = self.demands.applied(setting, empty)
                checked_plan(entrant.solver(point)[0], asked, setting.hardware(), repr(entrant.method.name))
        # Ordered by method, so that dealing them out in turn gives each worker a like load.
        self.pieces = [
            Piece(point, method, rows, fingerprint(identity, rows.start, rows.stop)[:24])
            for method in range(len(self.entrants))
            for point, source in enumerate(self.sources)
            for identity in [self._identity(point, method)]
            for rows in source.chunks(self.samples, config.chunk_size)
        ]

    def _samples(self) -> int:
        config = self.config
        counts = {
            min(config.samples or MAX_SAMPLES, s.files.samples) if s.files else config.samples or DRAWN_SAMPLES
            for s in self.sources
        }
        if len(counts) > 1 or 0 in counts:
            raise ValueError(
                f"Every point needs the same number of samples, above 0, but they have {sorted(counts)}. Set samples."
            )
        samples = counts.pop()
        designs = samples * len(self.points) * len(self.entrants)
        smallest = min(source.chunk_size(config.chunk_size) for source in self.sources)
        if designs > MAX_SAMPLES or designs / smallest > MAX_PIECES:
            raise ValueError(
                f"samples x points x methods is {designs:,}, "
                f"past the limit of {MAX_SAMPLES:,} designs in {MAX_PIECES:,} chunks."
            )
        return samples

    def _identity(self, point: int, method: int) -> str:
        entrant = self.entrants[method]
        setting = entrant.method.setting(self.points[point].setting)
        own = [self._own_digest(name) for name in own_names(setting)]
        keys = setting.model_dump(mode="json", exclude={"preset"})
        return fingerprint(keys, own, self.inputs[point], entrant.identity(self.points[point]))

    def curves_folder(self, piece: Piece) -> Path:
        method = folder_name(piece.method, self.config.methods[piece.method].title)
        return Path("tensorboard", method, folder_name(piece.point, point_label(self.points[piece.point].values)))


def _measure(plan: Plan, piece: Piece, device: torch.device, logger: EventFile | None) -> dict[str, np.ndarray]:
    """Design on what is known and score on the truth. Every point and method sees the same draws."""
    point: Point = plan.points[piece.point]
    entrant, seed = plan.entrants[piece.method], chunk_seed(plan.config.seed, piece.rows)
    setting = entrant.method.setting(point.setting)
    hardware, links = setting.hardware(), plan.sources[piece.point].scenario(piece.rows, seed).to(device)
    known = truth = plan.demands.applied(setting, links)
    if point.setting.channel_error:
        known = estimate_scenario(truth, point.setting.channel_error, robust=entrant.method.robust, seed=seed)
    solver, options = entrant.solver(point)
    options.setdefault("seed", plan.config.seed)
    with seeded(seed, device), torch.set_grad_enabled(not isinstance(solver, Solver)):  # theirs may call backward
        start = time.perf_counter()
        design = solve(known, hardware, solver, logger=logger, **options).detach()
        design.rate.cpu()  # waits for a GPU
        seconds = time.perf_counter() - start
    real, budgeted = evaluate(design, truth), truth.replace(objective="sum-rate", min_rates=None, constraints=None)
    shares = real.power[..., None] * 0
    if truth.to_primary is not None:
        shares = real.interference.reshape(*real.power.shape, -1) / torch.stack(listed(truth.max_interference))
    shares, power = (
        shares.reshape(len(truth), truth.subcarriers, -1),
        real.power.reshape(len(truth), -1) / truth.max_power,
    )
    if truth.budgets == "band":
        shares, power = shares.mean(1), power.mean(1, keepdim=True)
    measures = {
        "rate": real.rate,
        "bound": design.bound if known is truth else solve(budgeted, hardware, "digital", iterations=0).bound,
        "power": power.amax(1),
        "interference": shares.flatten(1).amax(1),
        "efficiency": energy_efficiency(replace(design, rate=real.rate), plan.config.power_model),
        "status": design.status,
        "weakest": real.rate if real.user_rates is None else real.user_rates.amin(-1),
        "objective": real.objective,
        "sensing_error": sensing(setting, truth).error(design.precoder.matrix)
        if setting.sensing_degrees
        else real.rate * torch.nan,
    }
    return {name: values.numpy(force=True) for name, values in measures.items()} | {"seconds": np.array(seconds)}


def _curves(plan: Plan, piece: Piece, folder: Path) -> AbstractContextManager[EventFile | None]:
    """The first chunk of each point and method logs its convergence."""
    if not plan.config.curves or piece.rows.start:
        return nullcontext()
    return EventFile(folder / plan.curves_folder(piece), piece.key)


def _gather(plan: Plan, folder: Path) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each measure as [point, method, sample], and the seconds for one channel as [point, method]."""
    shape = len(plan.points), len(plan.entrants), plan.samples
    results, seconds = (
        {name: np.zeros(shape, np.int8 if name == "status" else float) for name in MEASURES},
        np.zeros(shape[:2]),
    )
    for piece in plan.pieces:
        path = piece.path(folder)
        try:
            with np.load(path) as stored:
                seconds[piece.point, piece.method] += stored["seconds"] / plan.samples
                for name, values in results.items():
                    values[piece.point, piece.method, piece.rows.start : piece.rows.stop] = stored[name]
        except Exception as error:  # NumPy raises many kinds on a damaged file
            raise ValueError(
                f"Cannot read {path}: {error}. Delete it and run again; all workers must share the output folder."
            ) from error
    return results, seconds


def run_sweep(config: Sweep, console: Console, given: Mapping[int, Callable[..., Any]] | None = None) -> Results:
    """`given` holds the methods that came from Python as objects, by their place in the config."""
    workers = Workers(config.device)
    with ExitStack() as stack:
        files = FileCache(stack)
        plan = Plan(config, files, given or {})
        # Each piece's own hash covers its method and its point, so these may change within one folder.
        free = {"methods", "sweep", "plot", "curves", *config.sweep}
        folder, mark = claim(config, () if _FILE_KEYS & free else files.paths(), free, sorted(config.sweep))
        stack.enter_context(workers.launched(config.threads))
        console.quiet |= workers.rank > 0
        pieces = list({piece.key: piece for piece in reversed(plan.pieces)}.values())[::-1]
        if workers.rank == 0:
            for leftover in folder.rglob(f".*{PARTIAL}"):
                leftover.unlink(missing_ok=True)
            arrange_curves(folder, {piece.key: plan.curves_folder(piece) for piece in pieces if not piece.rows.start})
        pending = workers.from_first([piece for piece in pieces if not piece.path(folder).exists()])
        if folder.name != config.name:
            console.print(f"{folder.with_name(config.name)} belongs to another config and is left as it is.")
        console.print(f"{folder}: {len(pieces) - len(pending)} of {len(pieces)} chunks done; on {workers.device}.")
        for piece in track(pending[workers.rank :: workers.count], "Solving", console=console):
            with _curves(plan, piece, folder) as logger:
                measures = _measure(plan, piece, workers.device, logger)
            with atomic_write(piece.path(folder)) as file:
                np.savez(file, format_version=RUN_FORMAT, **measures)  # type: ignore[arg-type]
        workers.wait()
    results = Results(folder, config, *_gather(plan, folder), inputs=["/".join(digests) for digests in plan.inputs])
    if workers.rank == 0:
        keys = {piece.key for piece in pieces}
        if kept := keep_earlier(folder, keys):
            console.print(f"The earlier report has results that this one lacks, and is kept in {kept}.")
        record(folder, config, mark, keys)
        report(results, console)
    return results


def sweep(config: Any = None, *, quiet: bool = False, **overrides: Any) -> Results:
    """Run a sweep from Python, as `torchhybrid run` does, or finish one that was begun.

    Args:
        config: a shipped config's name, a YAML file or a dict. Without one, every key has its default.
        quiet: print neither the bar nor the table.
        **overrides: any config keys. An entry of `methods`, or its `name`, may be your own function or module.

    Examples:
        >>> results = th.sweep("quickstart", methods=["digital", "omp"], samples=4, quiet=True)
        >>> results.rate.shape  # [point, method, sample]
        (3, 2, 4)
    """
    given: dict[int, Callable[..., Any]] = {}

    def named(index: int, method: Any) -> Any:
        entry = dict(method) if isinstance(method, Mapping) else {"name": method}
        if not callable(entry.get("name")):
            return entry
        given[index] = entry["name"]
        names = describe(entry["name"])
        return {"label": None if entry.get("options") else names["label"]} | entry | {"name": names["name"]}

    methods = overrides.get("methods", config.get("methods") if isinstance(config, Mapping) else None)
    if methods is not None:
        overrides["methods"] = [named(index, method) for index, method in enumerate(listed(methods))]
    return run_sweep(load_config(Sweep, {} if config is None else config, overrides), plain_console(quiet), given)
