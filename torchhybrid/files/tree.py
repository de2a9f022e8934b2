"""What a file holds, as a tree that is opened only as far as it is asked for."""

import math
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

Box = tuple[slice, ...]

MAX_DEPTH = 32
MAX_ELEMENTS = 10**7  # in cells and structs
MAX_DENSE_ENTRIES = 2**28  # of a sparse matrix


class Array(NamedTuple):
    shape: tuple[int, ...]  # as the program that wrote it shows it
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    matlab: bool = False  # whether last axes of size 1 may have been dropped
    cells: int = 0  # how many first axes are those of cells or struct arrays


class Struct(NamedTuple):
    """Named children: a file's variables, a struct's fields, an HDF5 group, a dict."""

    names: Callable[[], list[str]]
    get: Callable[[str], "Node | None"]


class Cell(NamedTuple):
    """Numbered children: a cell, a struct array, a list."""

    shape: tuple[int, ...]
    get: Callable[[tuple[int, ...]], "Node"]


class Other(NamedTuple):
    """Something that cannot be a channel."""

    kind: str


Node = Array | Struct | Cell | Other


class ChannelNotice(UserWarning):
    """A file was read as asked, but may not mean what was asked."""


class ContentError(ValueError):
    """A file is refused for a stated reason, which is no sign of damage."""


class LimitError(ContentError):
    """It is past a limit."""


def struct_of(children: dict[str, Callable[[], Node]]) -> Struct:
    return Struct(lambda: list(children), lambda name: children[name]() if name in children else None)


def whole(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray], matlab: bool = False) -> Array:
    """An array that its format can only give in one piece."""
    loaded = cache(load)
    return Array(shape, dtype, lambda box: loaded()[box], matlab)


def sparse(shape: tuple[int, ...], dtype: np.dtype, densify: Callable[[], np.ndarray]) -> Array:
    def load() -> np.ndarray:
        if math.prod(shape) > MAX_DENSE_ENTRIES:
            raise LimitError(f"A sparse {list(shape)} matrix is past the limit of {MAX_DENSE_ENTRIES:,} entries.")
        return densify()

    return whole(shape, dtype, load, matlab=True)


def complex_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind in "fc" and np.finfo(dtype).bits <= 32 else np.complex128)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} is damaged or holds Python objects, which are never unpickled. Save arrays or a dict of them."
        ) from error
    except ContentError as error:
        raise ValueError(f"{path}: {error}") from None
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and re.search("unable to lock|already open for write", str(error), re.IGNORECASE):
            raise ValueError(f"{path} is locked by a program that has it open for writing. Close it there.") from error
        raise ValueError(f"{path} is truncated or damaged: {error}") from error
