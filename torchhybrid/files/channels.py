"""Channels from users' own files."""

import math
import os
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchhybrid.files.axes import Axes, ChannelNotice, boxes, name_axes, read_box
from torchhybrid.files.formats import open_tree
from torchhybrid.files.keys import find
from torchhybrid.files.tree import Node, complex_type, explained
from torchhybrid.ops.checks import require_type

MAX_READ_ENTRIES = 2**32


class ChannelFile:
    """One array of a file, read a range of samples at a time. `stack` closes the file, unless its `root` is open."""

    def __init__(
        self,
        stack: ExitStack,
        path: Path,
        key: str | None = None,
        axes: Axes | None = None,
        conjugate: bool = False,
        root: Node | None = None,
    ) -> None:
        self.path, self._conjugate = path, conjugate
        self.key, self._array = find(path, root or open_tree(path, stack), key, axes)
        self.label = f"{self.key!r} in {path}"
        self._groups = name_axes(self.label, self.key, self._array, axes)
        factors = [factor for group in self._groups for factor in group]
        sizes = {"rx": 1, "tx": 1} | dict(factors)
        self.batch_shape = tuple(size for name, size in factors if name == "batch")
        self.sample_shape = tuple(sizes[name] for name in ("user", "subcarrier", "rx", "tx") if name in sizes)
        self.samples, self.wideband, self.users = math.prod(self.batch_shape), "subcarrier" in sizes, sizes.get("user")
        if self._array.dtype.kind != "c" and "reim" not in sizes:
            warnings.warn(
                f"{self.label} is purely real. If an axis holds real and imaginary parts, name it 'reim', as in "
                "'batch reim rx tx' or 'batch rx (reim tx)'. Two arrays such as H_real and H_imag are joined as H.",
                ChannelNotice,
                stacklevel=3,
            )

    def read(self, start: int, stop: int) -> Tensor:
        """[stop - start, (user,) (subcarrier,) rx, tx]."""
        if (entries := (stop - start) * math.prod(self.sample_shape)) > MAX_READ_ENTRIES:
            raise ValueError(
                f"{self.label} has {entries:,} entries, past the limit of {MAX_READ_ENTRIES:,} for one read. "
                "`torchhybrid solve` streams such files."
            )
        if not entries:
            return torch.from_numpy(np.zeros((stop - start, *self.sample_shape), complex_type(self._array.dtype)))
        with explained(self.path):
            blocks = [read_box(self._array, self._groups, box) for box in boxes(self.batch_shape, start, stop)]
        channels = torch.from_numpy(blocks[0] if len(blocks) == 1 else np.concatenate(blocks))
        return channels.conj_physical_() if self._conjugate else channels


def load_channels(
    path: str | os.PathLike[str], key: str | None = None, axes: Axes | None = None, *, conjugate: bool = False
) -> Tensor:
    """Read channels from `.npy`, `.npz`, `.mat`, HDF5 or `.pt` as [batch, (user,) (subcarrier,) rx, tx].

    Args:
        key: the variable, such as "H", "data.H", "data/H" or "H{3}"; not needed if only one can be
            a channel. Cells and struct arrays of equal elements stack as leading batch axes.
        axes: an element's axes as the program that wrote it shows them, from "rx", "tx", "user",
            "subcarrier", "batch" (several are flattened) and "reim". Parentheses unpack an axis, as in
            "batch (rx=4 tx)". Or "sionna", "deepmimo" or "quadriga". Without it the file is
            [..., rx, tx] and keeps its shape.
        conjugate: the file stores h for y = h^H x.

    Examples:
        >>> scipy.io.savemat("H.mat", {"H": h_ss.permute(1, 2, 0).numpy()})
        >>> th.load_channels("H.mat", key="H", axes="rx tx batch").shape
        torch.Size([8, 4, 16])
    """
    require_type("path", path, str | os.PathLike, "the name of a file")
    require_type("key", key, str | None, "a variable's name")
    with ExitStack() as stack:
        file = ChannelFile(stack, Path(path).expanduser(), key, axes, conjugate)
        channels = file.read(0, file.samples)
    return channels if axes is not None and file.batch_shape else channels.reshape(file.batch_shape + file.sample_shape)
