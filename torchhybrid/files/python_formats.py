"""`.npy`, `.npz` and `.pt`, without unpickling."""

import math
import struct
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchhybrid.files.tree import Array, Box, Cell, Node, Other, struct_of, whole

# A smaller member of an .npz is read through zipfile, which also checks its CRC.
STREAM_ABOVE_BYTES = 2**26


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _not_numbers(dtype: np.dtype) -> Other:
    return Other("Python objects, which are never unpickled" if dtype.hasobject else f"an array of {dtype}")


def _mapped(path: Path, offset: int) -> Node:
    """The `.npy` data at `offset`. Each read maps it anew, so that pages already used are let go."""
    with path.open("rb") as file:
        file.seek(offset)
        shape, fortran, dtype = _npy_header(file)
        start = file.tell()
    if dtype.kind not in "iufc":
        return _not_numbers(dtype)
    if (missing := start + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise EOFError(f"{missing} bytes of the array are missing")

    def read(box: Box) -> np.ndarray:
        if 0 in shape:
            return np.zeros(shape, dtype)[box]
        return np.array(np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")[box])

    return Array(shape, dtype, read)


def open_npy(path: Path, _: ExitStack) -> Node:
    return struct_of({path.stem: partial(_mapped, path, 0)})


def open_npz(path: Path, stack: ExitStack) -> Node:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def node(member: zipfile.ZipInfo) -> Node:
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
        if dtype.kind not in "iufc":
            return _not_numbers(dtype)
        if member.compress_type != zipfile.ZIP_STORED or member.file_size <= STREAM_ABOVE_BYTES:
            return whole(shape, dtype, partial(load, member))
        with path.open("rb") as file:
            file.seek(member.header_offset + 26)  # the lengths of the name and of the extra field
            return _mapped(path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return struct_of({member.filename.removesuffix(".npy"): partial(node, member) for member in members})


def _torch_node(value: Any) -> Node:
    def read(box: Box) -> np.ndarray:
        part = value[box]
        if part.dtype == torch.complex32 or (part.is_floating_point() and part.itemsize < 4):
            part = part.to(torch.complex64 if part.is_complex() else torch.float32)
        return np.array(part.numpy(force=True))

    if isinstance(value, Mapping):
        return struct_of({str(key): partial(_torch_node, item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return Cell((len(value),), lambda index: _torch_node(value[index[0]]))
    if isinstance(value, np.ndarray):
        numbers = value.dtype.kind in "iufc"
        return whole(value.shape, value.dtype, lambda: value) if numbers else _not_numbers(value.dtype)
    if not isinstance(value, torch.Tensor) or value.dtype == torch.bool:
        return Other(f"a {type(value).__name__}")
    value = value if value.layout == torch.strided else value.to_dense()
    return Array(tuple(value.shape), read((slice(0, 0),) * value.ndim).dtype, read)


def _numpy_parts() -> list[Any]:
    """What a pickled array of numbers or of text is built with, under the names of NumPy 1 and 2."""
    builders = {"_reconstruct": np.zeros(0).__reduce__()[0], "scalar": np.float64(0).__reduce__()[0]}
    named = [(call, f"numpy.{core}.multiarray.{name}") for name, call in builders.items() for core in ("core", "_core")]
    return [
        *named,
        np.ndarray,
        np.dtype,
        *{type(np.dtype(code)) for code in np.typecodes["AllFloat"] + "bhilqBHILQ?SU"},
    ]


def open_torch(path: Path, _: ExitStack) -> Node:
    allowed = torch.serialization.get_safe_globals()  # leaving the block would take these from the user too
    with torch.serialization.safe_globals([part for part in _numpy_parts() if part not in allowed]):
        value = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    return _torch_node(value if isinstance(value, Mapping | list | tuple) else {path.stem: value})
