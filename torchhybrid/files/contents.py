"""The arrays under a node: cells of equal arrays stacked, and real and imaginary parts joined."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchhybrid.files.tree import (
    MAX_DEPTH,
    MAX_ELEMENTS,
    Array,
    Box,
    Cell,
    LimitError,
    Node,
    Other,
    Struct,
    complex_type,
)

_SPELLINGS = [("real", "imag"), ("real", "imaginary"), ("real", "img"), ("re", "im"), ("r", "i")]


class Ragged(NamedTuple):
    """Elements that cannot be stacked, by the keys that pick each."""

    parts: dict[str, "Array | Other"]


Entry = Array | Ragged | Other


def halves(names: list[str]) -> dict[str, tuple[str, str]]:
    """Pairs of names such as H_real and H_imag, Hre and Him, or real and imag, by the name that they share."""
    known, pairs = set(names), {}
    cases = [
        (case(real), case(imaginary)) for real, imaginary in _SPELLINGS for case in (str.lower, str.title, str.upper)
    ]
    for name, (real, imaginary) in itertools.product(names, cases):
        for match in re.finditer(rf"^{real}|{real}$|(?<=_){real}(?=_)", name) if real in name else ():
            before, after = name[: match.start()], name[match.end() :]
            stem = f"{before.rstrip('_')}{'_' * bool(before and after)}{after.lstrip('_')}"
            if before + imaginary + after in known and stem not in known:
                pairs[stem] = name, before + imaginary + after
    return pairs


def joined(real: Entry | None, imaginary: Entry | None) -> Array | None:
    """One complex array, if these are two real ones of a shape."""
    if not isinstance(real, Array) or not isinstance(imaginary, Array):
        return None
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        return None
    dtype = np.result_type(complex_type(real.dtype), complex_type(imaginary.dtype))

    def read(box: Box) -> np.ndarray:
        values = np.array(real.read(box), dtype)
        values.imag = imaginary.read(box)
        return values

    return real._replace(dtype=dtype, read=read)


def stacked(sizes: tuple[int, ...], elements: list[Array]) -> Array:
    """Equal arrays, listed with the last index running fastest, as one. Axes of size 1 are dropped unless all are."""
    first, sizes = elements[0], tuple(size for size in sizes if size != 1)
    if not sizes and first.cells:
        return first
    sizes, dtype = sizes or (1,), np.result_type(*{element.dtype for element in elements})
    places = np.arange(len(elements)).reshape(sizes)
    # A lone inner cell of one element adds no axis either.
    lone = int(first.cells == 1 and first.shape[0] == 1)

    def read(box: Box) -> np.ndarray:
        chosen, inner = places[box[: len(sizes)]], box[len(sizes) :]
        shape = [len(range(size)[part]) for size, part in zip(first.shape[lone:], inner, strict=True)]
        values = np.empty((chosen.size, *shape), dtype)
        for row, place in enumerate(chosen.flat):
            values[row] = elements[place].read((slice(None),) * lone + inner).reshape(shape)
        return values.reshape(*chosen.shape, *shape)

    return Array(sizes + first.shape[lone:], dtype, read, first.matlab, len(sizes) + first.cells - lone)


def indices(cell: Cell) -> Iterator[tuple[int, ...]]:
    if (count := math.prod(cell.shape)) > MAX_ELEMENTS:
        raise LimitError(f"A cell has {count:,} elements, past the limit of {MAX_ELEMENTS:,}.")
    return itertools.product(*map(range, cell.shape))


def subscript(cell: Cell, index: tuple[int, ...]) -> str:
    """As MATLAB writes it, counting from 1."""
    vector = sum(size > 1 for size in cell.shape) <= 1
    return "{" + ",".join(str(place + 1) for place in ([sum(index)] if vector else index)) + "}"


def merged(cell: Cell, contents: list[dict[str, Entry]]) -> dict[str, Entry]:
    """The contents of a cell from those of its elements."""
    result: dict[str, Entry] = {}
    for suffix in dict.fromkeys(key for content in contents for key in content):
        entries = [content.get(suffix) for content in contents]
        arrays = [entry for entry in entries if isinstance(entry, Array)]
        if len(arrays) == len(entries) and len({(array.shape, array.cells) for array in arrays}) == 1:
            result[suffix] = stacked(cell.shape, arrays)
        elif all(isinstance(entry, Other | None) for entry in entries):
            result[suffix] = next(entry for entry in entries if entry is not None)
        else:
            parts: dict[str, Array | Other] = {}
            for index, entry in zip(indices(cell), entries, strict=True):
                if isinstance(entry, Ragged):
                    parts |= {subscript(cell, index) + key: part for key, part in entry.parts.items()}
                elif entry is not None:
                    parts[subscript(cell, index) + suffix] = entry
            result[suffix] = Ragged(parts)
    return result or {"": Other("empty")}


def prefixed(prefix: str, content: dict[str, Entry]) -> dict[str, Entry]:
    """The same contents as seen from further up, with this before each key."""
    return {
        prefix + key: Ragged({prefix + k: part for k, part in entry.parts.items()})
        if isinstance(entry, Ragged)
        else entry
        for key, entry in content.items()
    }


class Walk:
    """One pass over a file, within the limits on nesting and on size."""

    def __init__(self) -> None:
        self._visited = 0

    def visit(self, depth: int) -> None:
        self._visited += 1
        if depth > MAX_DEPTH or self._visited > MAX_ELEMENTS:
            past = (
                f"nests more than {MAX_DEPTH} deep" if depth > MAX_DEPTH else f"has more than {MAX_ELEMENTS:,} elements"
            )
            raise LimitError(f"It {past}, which is the limit. Pass a key that leads past that part.")

    def contents(self, node: Node, depth: int = 0) -> dict[str, Entry]:
        """Everything under a node, by the rest of its key, such as ".user.channel"."""
        self.visit(depth)
        if isinstance(node, Cell):
            return merged(node, [self.contents(node.get(index), depth + 1) for index in indices(node)])
        if not isinstance(node, Struct):
            return {"": node}
        fields = {name: self.contents(node.get(name) or Other("missing"), depth + 1) for name in node.names()}
        for stem, pair in halves(list(fields)).items():
            if all(name in fields for name in pair) and (whole := join_contents(*(fields[name] for name in pair))):
                fields = {name: content for name, content in fields.items() if name not in pair} | {stem: whole}
        return {
            key: entry
            for name, content in fields.items()
            for key, entry in prefixed(f".{name}" if name else "", content).items()
        }


def join_contents(real: dict[str, Entry], imaginary: dict[str, Entry]) -> dict[str, Entry] | None:
    arrays = {key: array for key, entry in real.items() if (array := joined(entry, imaginary.get(key)))}
    return {**arrays} if len(arrays) == len(real) == len(imaginary) else None
