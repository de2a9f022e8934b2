"""Channels from users' own files."""

import math
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchhybrid.files.axes import Axes, arrange, boxes, layouts, name_axes
from torchhybrid.files.formats import Stored, explained, open_arrays
from torchhybrid.ops.checks import suggestion

MAX_READ_ENTRIES = 2**32


class ChannelFile:
    """One array of a file, read a range of samples at a time. `stack` closes the file."""

    def __init__(self, stack: ExitStack, path: Path, key: str | None = None, axes: Axes | None = None) -> None:
        arrays, matlab = open_arrays(path, stack)
        self.path = path
        self.key, self._stored = _pick(path, arrays, key, axes, matlab)
        self.label = f"{self.key!r} in {path}"
        self._names = name_axes(self.label, self._stored.shape, axes, matlab)
        sizes = list(zip(self._names, [*self._stored.shape, *[1] * len(self._names)], strict=False))
        self.batch_shape = tuple(size for name, size in sizes if name == "batch")
        self.sample_shape = tuple(dict(sizes)[name] for name in ("subcarrier", "rx", "tx") if name in self._names)
        self.samples = math.prod(self.batch_shape)
        self.wideband = "subcarrier" in self._names

    def read(self, start: int, stop: int) -> Tensor:
        """[stop - start, (subcarrier,) rx, tx]."""
        if (entries := (stop - start) * math.prod(self.sample_shape)) > MAX_READ_ENTRIES:
            raise ValueError(
                f"{self.label} has {entries:,} entries, past the limit of {MAX_READ_ENTRIES:,} for one read. "
                "`torchhybrid solve` streams such files."
            )
        if start == stop:
            return torch.from_numpy(self._block((slice(0, 0),) * len(self.batch_shape))[:0])
        blocks = [self._block(box) for box in boxes(self.batch_shape, start, stop)]
        return torch.from_numpy(blocks[0] if len(blocks) == 1 else np.concatenate(blocks))

    def _block(self, batch_box: tuple[slice, ...]) -> np.ndarray:
        parts = iter(batch_box)
        box = tuple(next(parts) if name == "batch" else slice(None) for name in self._names)
        stored_axes = len(self._stored.shape)
        with explained(self.path):
            values = self._stored.read(box[:stored_axes])
        return arrange(self.label, values[(..., *[None] * (len(box) - stored_axes))], self._names)


def _pick(
    path: Path, arrays: dict[str, Stored | None], key: str | None, axes: Axes | None, matlab: bool
) -> tuple[str, Stored]:
    numeric = {name: stored for name, stored in arrays.items() if stored is not None}
    if key is not None:
        key = key.lstrip("/")
        if key in numeric:
            return key, numeric[key]
        if key in arrays:
            raise ValueError(f"{key!r} in {path} is not an array of numbers.")
        raise ValueError(f"{path} has no {key!r}. {suggestion(key, numeric)} It holds {_listing(numeric)}.")

    def is_setting(stored: Stored) -> bool:
        """A scalar, or a real vector such as a list of SNRs, which MATLAB stores with two axes."""
        if sum(size > 1 for size in stored.shape) > 1 or len(stored.shape) > 2:
            return False
        with explained(path):
            return math.prod(stored.shape) == 1 or stored.read((slice(0, 1),) * 2).dtype.kind != "c"

    options = {name: stored for name, stored in numeric.items() if len(stored.shape) >= 2}
    if axes is not None:
        counts = {len(names) for names in layouts(axes)}
        fits = range(max(counts) + 1) if matlab else counts
        options = {name: stored for name, stored in options.items() if len(stored.shape) in fits} or options
    if len(options) > 1:
        options = {name: stored for name, stored in options.items() if not is_setting(stored)} or options
    if len(options) == 1:
        return next(iter(options.items()))
    if options:
        raise ValueError(f"{path} holds several arrays that can be a channel: {_listing(options)}. Pass a key.")
    raise ValueError(
        f"{path} holds no array of numbers with two axes or more, but {_listing(numeric)}. "
        "Objects, cells and v5 structs are not opened."
    )


def _listing(arrays: dict[str, Stored]) -> str:
    return ", ".join(f"{name} {stored.shape}" for name, stored in arrays.items()) or "no numeric array"


def load_channels(path: str | os.PathLike[str], key: str | None = None, axes: Axes | None = None) -> Tensor:
    """Read channels from `.npy`, `.npz`, `.mat`, HDF5 or `.pt` as [batch, (subcarrier,) rx, tx].

    Args:
        key: the variable; not needed if only one can be a channel.
        axes: the file's axes as the program that wrote it shows them, from "rx", "tx",
            "subcarrier", "batch" (several are flattened) and "reim"; or "sionna", "deepmimo"
            or "quadriga". Without it the file is [..., rx, tx] and keeps its shape.

    >>> channel = load_channels("H.mat", key="H", axes="rx tx batch")
    """
    with ExitStack() as stack:
        file = ChannelFile(stack, Path(path).expanduser(), key, axes)
        channels = file.read(0, file.samples)
    return channels if axes is not None and file.batch_shape else channels.reshape(file.batch_shape + file.sample_shape)
