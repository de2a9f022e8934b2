"""`torchhybrid inspect`: what a file holds, and a command that would solve it."""

import math
import shlex
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchhybrid.files.axes import Axes, as_vector, boxes, likely, likely_preset, name_axes, read_box
from torchhybrid.files.contents import Entry, Ragged
from torchhybrid.files.formats import open_tree
from torchhybrid.files.keys import SHOWN, arrays_of, candidates, describe, entries
from torchhybrid.files.tree import Array, ChannelNotice, explained
from torchhybrid.sweeps.report.writing import print_table

MEASURED_ENTRIES = 2**24
MAX_ROWS = 200


class _Levels(NamedTuple):
    gain: float  # the mean of |h|² over the finite entries
    silent: float  # the share of samples that are all zero
    partial: bool


def _guess_axes(name: str, array: Array) -> str | None:
    own = list(array.shape[array.cells :])
    if name.endswith("user.channel"):
        return "deepmimo" if len(own) != 2 else "tx subcarrier"  # its version 1
    if array.dtype.kind == "c" and not array.matlab and (usual := likely_preset(tuple(own))):
        return usual
    split = own.index(2) if array.dtype.kind != "c" and len(own) > 2 and 2 in own else None
    rest = tuple(size for axis, size in enumerate(own) if axis != split)
    if split is None and len(own) <= (2 if array.matlab else 3):
        return None
    names = likely(rest)[0].split() if array.matlab and len(rest) > 2 else ["batch"] * (len(rest) - 2) + ["rx", "tx"]
    return " ".join(names if split is None else [*names[:split], "reim", *names[split:]])


def _levels(path: Path, name: str, array: Array, axes: Axes | None) -> _Levels | None:
    array = as_vector(array, axes)
    if len(array.shape) - array.cells < 2 or 0 in array.shape:
        return None
    with warnings.catch_warnings(action="ignore", category=ChannelNotice):
        groups = name_axes(repr(name), name, array, axes)
    batch = [size for group in groups for kind, size in group if kind == "batch"]
    total = math.prod(batch)
    count = min(total, MEASURED_ENTRIES // (math.prod(array.shape) // total))
    if not count:
        return None
    with explained(path), np.errstate(all="ignore"):
        powers = np.concatenate(
            [abs(read_box(array, groups, box)).astype(float) ** 2 for box in boxes(batch, 0, count)]
        )
    powers = powers.reshape(count, -1)
    finite = powers[np.isfinite(powers)]
    return _Levels(finite.mean() if finite.size else math.nan, (powers == 0).all(1).mean(), count < total)


def _unpacked(found: dict[str, Entry]) -> dict[str, Entry]:
    """Elements that do not stack get rows of their own."""
    rows: dict[str, Entry] = {}
    for name, entry in found.items():
        rows[name] = entry
        if isinstance(entry, Ragged):
            rows |= {key.lstrip("./"): part for key, part in list(entry.parts.items())[:SHOWN]}
    return rows


def inspect_file(path: Path, key: str | None, axes: str | None, console: Console) -> None:
    with ExitStack() as stack:
        rows = _unpacked(entries(path, open_tree(path, stack), key))
        options = candidates({name: entry for name, entry in rows.items() if isinstance(entry, Array)}, axes)
        options = {name: entry for name, entry in options.items() if math.prod(arrays_of(entry)[0].shape) > 1}
        best = min(options, key=lambda name: (name != "H_ss", not name.endswith("user.channel")), default=None)
        table, levels = Table("key", "shape", "type", "mean gain", "all-zero samples", box=None, pad_edge=False), {}
        for name, entry in [row for place, row in enumerate(rows.items()) if place < MAX_ROWS or row[0] == best]:
            cells = [name, describe(entry)]
            if isinstance(entry, Array):
                cells.append(entry.dtype.name + " in cells" * bool(entry.cells))
                level = levels[name] = _levels(
                    path, name, entry, (axes if name in options else None) or _guess_axes(name, entry)
                )
                if level:
                    decibels = 10 * math.log10(level.gain) if level.gain else -math.inf
                    cells += [f"{decibels:.1f} dB", f"{level.silent:.1%}" + " of the first" * level.partial]
            table.add_row(*map(Text, cells))
    print_table(console, table)
    if len(rows) > MAX_ROWS:
        console.print(f"and {len(rows) - MAX_ROWS:,} more; --key narrows the list.")
    if best is None:
        console.print(f"{path} holds no channel.")
        return
    words = ["torchhybrid", "solve", str(path), "--key", best]
    if guess := axes or _guess_axes(best, arrays_of(rows[best])[0]):
        words += ["--axes", guess]
    if (level := levels[best]) and 0 < level.gain < 1e-3:
        words += ["--noise-power", f"{level.gain:.0e}"]
    if best == "H_ss" and "H_ps" in rows:
        words += ["--max-interference", words[-1] if "--noise-power" in words else "1"]
    console.print(f"\nTo solve it, try this. The axes and the powers are guesses, so check them:\n{shlex.join(words)}")
