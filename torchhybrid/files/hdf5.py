"""HDF5: plain, as MATLAB's v7.3 uses it, and as Octave's -hdf5 does. The last two reverse the axes."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torchhybrid.files.tree import Array, Box, Cell, Node, Other, Struct, complex_type, sparse

_NUMERIC_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_OCTAVE = "OCTAVE_NEW_FORMAT"

Reader = Callable[[Any, Any], Node]  # of the file and one item in it


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _value_type(stored: np.dtype) -> np.dtype | None:
    """The type of the numbers, which may be stored as a compound of two parts."""
    if sorted(name[0].lower() for name in stored.names or ()) == ["i", "r"] and stored[0].kind in "iuf":
        return complex_type(stored[0])
    return stored if stored.kind in "iufc" else None


def _joined(values: np.ndarray) -> np.ndarray:
    if not values.dtype.names:
        return values
    real, imaginary = sorted(values.dtype.names, key=lambda name: name[0] in "iI")
    numbers = np.array(values[real], complex_type(values.dtype[real]))
    numbers.imag = values[imaginary]
    return numbers


def _array(file: Any, dataset: Any, reverse: bool) -> Node:
    dtype, shape = _value_type(dataset.dtype), dataset.shape
    if dtype is None or shape is None:
        return Other("not numbers")
    reference = dataset.ref  # HDF5 slows down when many datasets stay open

    def read(box: Box) -> np.ndarray:
        stored = file[reference]
        return _joined(np.asarray(stored[box[::-1]]).T if reverse else np.asarray(stored[box]))

    return Array(shape[::-1] if reverse else shape, dtype, read, reverse)


def _sparse(shape: tuple[int, int], group: Any, rows: str, columns: str) -> Node:
    from scipy.sparse import csc_matrix

    def densify() -> np.ndarray:
        if "data" not in group:
            return np.zeros(shape)
        values, indices, starts = (_joined(group[name][()]).ravel() for name in ("data", rows, columns))
        matrix = csc_matrix(
            (values[: starts[-1]], indices[: starts[-1]].astype(np.int64), starts.astype(np.int64)), shape
        )
        matrix.check_format(full_check=True)
        return matrix.toarray()

    return sparse(shape, (_value_type(group["data"].dtype) if "data" in group else None) or np.dtype(float), densify)


def _children(file: Any, group: Any, reader: Reader) -> Struct:
    import h5py

    def names() -> list[str]:
        return [name for name in group if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)]

    def get(name: str) -> Node | None:
        if "/" in name or name == "." or not isinstance(group.get(name, getlink=True), h5py.HardLink | h5py.SoftLink):
            return None
        return reader(file, group[name])

    return Struct(names, get)


def _plain(file: Any, item: Any) -> Node:
    import h5py

    if _OCTAVE in item.attrs:
        return _octave(file, item)
    if isinstance(item, h5py.Group):
        return _children(file, item, _plain)
    return _array(file, item, reverse=False) if isinstance(item, h5py.Dataset) else Other("a type")


def _matlab(file: Any, item: Any) -> Node:
    import h5py

    attributes = item.attrs
    is_group = isinstance(item, h5py.Group)
    kind = _text(attributes.get("MATLAB_class", "struct" if is_group else "double"))
    if "MATLAB_empty" in attributes:
        return Other("empty")
    if not is_group and kind == "cell":
        references = cache(lambda: item[()].T)
        return Cell(item.shape[::-1], lambda index: _matlab(file, file[references()[index]]))
    if kind in _NUMERIC_CLASSES:
        if is_group:
            return _sparse((int(attributes["MATLAB_sparse"]), len(item["jc"]) - 1), item, "ir", "jc")
        return _array(file, item, reverse=True)
    if kind != "struct":
        return Other("text" if kind == "char" else f"a {kind}")
    # A struct array keeps each field as references, with no class of their own.
    first = next(iter(item.values()), None)
    if not isinstance(first, h5py.Dataset) or not first.dtype.hasobject or "MATLAB_class" in first.attrs:
        return _children(file, item, _matlab)
    fields, field = list(item), cache(lambda name: item[name][()].T)

    def element(index: tuple[int, ...]) -> Node:
        return Struct(lambda: fields, lambda name: _matlab(file, file[field(name)[index]]) if name in fields else None)

    return element((0,) * first.ndim) if first.size == 1 else Cell(first.shape[::-1], element)


def _octave(file: Any, item: Any) -> Node:
    kind, value = _text(item["type"][()]), item["value"]
    if "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return Other("empty")
    if kind == "cell":
        shape = tuple(value["dims"][()][::-1].tolist())
        names = cache(lambda: sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:])))
        return Cell(shape, lambda index: _octave(file, value[names()[np.ravel_multi_index(index, shape, order="F")]]))
    if kind == "scalar struct":
        return _children(file, value, _octave)
    if kind == "struct":  # each field is a cell
        fields: dict[str, Any] = {name: _octave(file, value[name]) for name in value}
        first = next(iter(fields.values()), None)
        if not isinstance(first, Cell):
            return Other("empty")

        def element(index: tuple[int, ...]) -> Node:
            return Struct(lambda: list(fields), lambda name: fields[name].get(index) if name in fields else None)

        return element((0,) * len(first.shape)) if math.prod(first.shape) == 1 else Cell(first.shape, element)
    if "bool" in kind or not kind.endswith(("matrix", "scalar")) or "diagonal" in kind or "permutation" in kind:
        return Other(f"a {kind}")
    if kind.startswith("sparse"):
        return _sparse((int(value["nr"][()]), int(value["nc"][()])), value, "ridx", "cidx")
    return _array(file, value, reverse=True)


def is_octave(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r") as file:
        first = next(iter(file), None)
        return (
            first is not None
            and isinstance(file.get(first, getlink=True), h5py.HardLink)
            and _OCTAVE in file[first].attrs
        )


def _open(reader: Reader, path: Path, stack: ExitStack) -> Node:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    return _children(file, file, reader)


open_hdf5, open_v73 = partial(_open, _plain), partial(_open, _matlab)
