"""The stored pieces of a sweep, and which of them can be trusted. When in doubt, a piece is solved again."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhybrid.files.atomic import atomic_write, file_digest
from torchhybrid.problem.design import Design, design_arrays
from torchhybrid.sweeps.config.keys import RUN_FORMAT
from torchhybrid.sweeps.config.own_files import files_read
from torchhybrid.sweeps.report.events import EventFile
from torchhybrid.sweeps.run.measure import links_of, measure, warm_up
from torchhybrid.sweeps.run.plan import Piece, Plan

SAME = 1e-9  # the relative difference between two solves of one chunk


class Notes(NamedTuple):
    """How a chunk was made."""

    run: str  # the same for all chunks of one command
    logged: bool
    design: str  # its file in designs/, if it was kept
    opened: dict[str, str]  # the digest of each file that the user's code read


def read_chunk(path: Path) -> tuple[dict[str, np.ndarray], Notes]:
    try:
        with np.load(path) as stored:
            return dict(stored), Notes(**json.loads(stored["notes"].item()))
    except Exception as error:  # NumPy raises many kinds on a damaged file
        raise ValueError(
            f"Cannot read {path}: {error}. Delete it and run again; all workers must share the output folder."
        ) from error


@cache
def _digest_at(path: str, *_: int) -> str:
    return file_digest(Path(path))


def _digest(path: str) -> str:
    try:
        status = os.stat(path)
        return _digest_at(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return ""


class Cache:
    def __init__(self, plan: Plan, folder: Path, device: torch.device) -> None:
        self._plan, self._folder, self._device = plan, folder, device
        self._warm: set[int] = set()
        self._opened: dict[int, set[Path]] = defaultdict(
            lambda: set(plan.opened)
        )  # code may keep what it has read once

    def _measure(self, piece: Piece, logger: Any = None, timed: bool = True) -> tuple[dict[str, np.ndarray], Design]:
        watch: AbstractContextManager[list[Path]] = files_read() if self._plan.own_code(piece) else nullcontext([])
        with watch as opened:
            links = links_of(self._plan, piece, self._device)
            if timed and piece.method not in self._warm:
                warm_up(self._plan, piece, links)
            found = measure(self._plan, piece, links, logger)
        self._warm.add(piece.method)
        self._opened[piece.method].update(opened)
        return found

    def _keep(self, design: Design) -> str:
        """Under a hash of its content, so that an earlier report's designs are never overwritten."""
        name = hashlib.sha256(b"".join(array.tobytes() for array in design_arrays(design).values())).hexdigest()[:24]
        design.save(self._folder / "designs" / f"{name}.npz")
        return f"{name}.npz"

    def solve(self, piece: Piece, run: str) -> None:
        plan = self._plan
        curves = EventFile(self._folder / plan.curves_folder(piece), piece.key) if plan.logs(piece) else nullcontext()
        with curves as logger:
            arrays, design = self._measure(piece, logger)
        notes = Notes(
            run=run,
            logged=plan.logs(piece),
            design=self._keep(design) if plan.config.designs else "",
            opened={str(file): _digest(str(file)) for file in sorted(self._opened[piece.method])},
        )
        with atomic_write(piece.path(self._folder)) as file:
            np.savez(file, format_version=RUN_FORMAT, notes=json.dumps(notes._asdict()), **arrays)  # type: ignore[arg-type]

    def _lack(self, piece: Piece, arrays: dict[str, np.ndarray], notes: Notes) -> str | None:
        """Why a stored chunk will not do, as far as its notes tell."""
        plan = self._plan
        for file, digest in notes.opened.items():
            if _digest(file) != digest:
                return f"{file} has changed"
        if missing := [label for label, entry in plan.entries.items() if entry not in arrays]:
            return f"the metric {missing[0]} is new or has changed"
        if plan.config.designs and not (self._folder / "designs" / notes.design).is_file():
            return "the designs were not kept"
        return "curves has changed, and logging takes time" if notes.logged != plan.logs(piece) else None

    def _repeats(self, piece: Piece) -> bool:
        new, old = self._measure(piece, timed=False)[0], read_chunk(piece.path(self._folder))[0]
        names = new.keys() - {"seconds", "curve"}
        return all(np.allclose(new[name], old[name], rtol=SAME, atol=0, equal_nan=True) for name in names)

    def stale(self, pieces: Iterable[Piece], say: Callable[[str], None]) -> list[Piece]:
        """The stored pieces to solve again. Of those that one run made with the user's code, one is tried."""
        reasons: dict[Piece, str] = {}
        alike: dict[tuple[Any, ...], list[Piece]] = defaultdict(list)
        for piece in pieces:
            arrays, notes = read_chunk(piece.path(self._folder))
            if reason := self._lack(piece, arrays, notes):
                reasons[piece] = reason
            elif code := self._plan.own_code(piece):
                alike[piece.method, code, notes.run].append(piece)
        for group in alike.values():
            if not self._repeats(group[0]):
                reasons |= dict.fromkeys(group, "a stored chunk comes out differently now")
        titles = [method.title for method in self._plan.config.methods]
        for title, reason in dict.fromkeys((titles[piece.method], reason) for piece, reason in reasons.items()):
            say(f"{title} is solved again, because {reason}.")
        return list(reasons)
