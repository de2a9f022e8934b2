"""MATLAB's v4 and v5 files. SciPy reads the values, a variable at a time."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from torchhybrid.files.tree import MAX_ELEMENTS, Array, Cell, LimitError, Node, Other, sparse, struct_of, whole

# Codes from MathWorks' "MAT-File Format".
_COMPRESSED, _SINGLE, _OPAQUE = 15, 7, 17
_CONTAINERS, _SPARSE, _NUMERIC = (1, 2), 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_KINDS = {3: "an object", 4: "text", 16: "a function", _OPAQUE: "an object, such as a string or a table"}


class _Header(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The contents of consecutive data elements; a small one shares 8 bytes with its tag."""
    while True:
        kind, size = struct.unpack(f"{order}II", data[:8])
        if kind >> 16:
            yield data[4 : 4 + (kind >> 16)]
            data = data[8:]
        else:
            yield data[8 : 8 + size]
            data = data[8 + -(-size // 8) * 8 :]


def _headers(file: IO[bytes], length: int) -> Iterator[_Header]:
    """Each variable's header. SciPy's `whosmat` gives up on the whole file at one object."""
    file.seek(126)
    order, position = "<" if file.read(2) == b"IM" else ">", 128
    while position < length:
        file.seek(position)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if (position := position + 8 + size) > length:
            raise EOFError(f"{position - length} bytes of a variable are missing")
        head = file.read(min(size, 2**17))
        parts = _elements(
            zlib.decompressobj().decompress(head, 4096)[8:] if kind == _COMPRESSED else head[:4096], order
        )
        (flags,) = struct.unpack(f"{order}I", next(parts)[:4])
        shape = () if flags & 0xFF == _OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
        if name := next(parts).decode("latin1"):  # the nameless one holds the objects' own data
            yield _Header(name, flags, shape)


def _node(value: Any) -> Node:
    """What SciPy made of a value."""
    from scipy.sparse import issparse

    if issparse(value):
        return sparse(value.shape, value.dtype, value.toarray) if value.dtype.kind in "iufc" else Other("logical")
    if type(value) is not np.ndarray:
        return Other("an object")
    if value.dtype.kind in "iufc":
        return Array(value.shape, value.dtype, value.__getitem__, matlab=True)
    if value.dtype.names:

        def element(index: tuple[int, ...]) -> Node:
            return struct_of({name: partial(_node, value[index][name]) for name in value.dtype.names})

        return element((0,) * value.ndim) if value.size == 1 else Cell(value.shape, element)
    return Cell(value.shape, lambda index: _node(value[index])) if value.dtype.hasobject else Other("text")


def _variable(header: _Header, load: Callable[[], Any]) -> Node:
    kind, is_complex = header.flags & 0xFF, header.flags & _COMPLEX_FLAG
    if kind in _CONTAINERS:
        if math.prod(header.shape) > MAX_ELEMENTS:
            raise LimitError(
                f"{header.name} has {math.prod(header.shape):,} elements, past the limit of {MAX_ELEMENTS:,}."
            )
        return _node(load())
    if header.flags & _LOGICAL_FLAG or (kind != _SPARSE and kind not in _NUMERIC):
        return Other(_KINDS.get(kind, "logical"))
    dtype = np.dtype(
        {(True, True): "c8", (True, False): "f4", (False, True): "c16"}.get((kind == _SINGLE, bool(is_complex)), "f8")
    )
    if kind == _SPARSE:
        return sparse(header.shape, dtype, lambda: load().toarray())
    return whole(header.shape, dtype, load, matlab=True)


def _load(file: IO[bytes], names: list[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy calls every object "None", and then reports the duplicates
        return loadmat(file, variable_names=names)


def open_v5(path: Path, stack: ExitStack) -> Node:
    file = stack.enter_context(path.open("rb"))

    @cache
    def load(name: str) -> Any:
        return _load(file, [name])[name]

    headers = list(_headers(file, path.stat().st_size))
    return struct_of({header.name: partial(_variable, header, partial(load, header.name)) for header in headers})


def open_v4(path: Path, _: ExitStack) -> Node:
    with path.open("rb") as file:
        return struct_of({name: partial(_node, value) for name, value in _load(file, None).items()})
