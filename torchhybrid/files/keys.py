"""Finding the channel in a file: by a key such as data/H, data.H or H{3}, or as the only thing that can be one."""

import math
import re
from pathlib import Path

import numpy as np

from torchhybrid.files.axes import Axes, layouts, preset
from torchhybrid.files.contents import Entry, Ragged, Walk, halves, indices, join_contents, merged, prefixed
from torchhybrid.files.tree import Array, Cell, Node, Other, Struct, explained
from torchhybrid.runtime.checks import suggestion

SHOWN = 12
_SUBSCRIPT = re.compile(r"[{(]\s*(:|\d+(?:\s*,\s*\d+)*)\s*[})]")


class _Missing(Exception):
    """A key leads nowhere; the text says where it stopped."""


def _element(cell: Cell, subscript: str) -> Node:
    """Counting from 1; a single number runs down the columns, as in MATLAB."""
    places = [int(text) - 1 for text in subscript.split(",")]
    sizes = (math.prod(cell.shape),) if len(places) == 1 else cell.shape
    if len(places) != len(sizes) or not all(0 <= place < size for place, size in zip(places, sizes, strict=True)):
        raise _Missing(
            f"{{{subscript}}} is outside a cell of {' x '.join(map(str, cell.shape))}; indices count from 1."
        )
    return cell.get(tuple(map(int, np.unravel_index(places[0], cell.shape, order="F") if len(places) == 1 else places)))


def _under(node: Node, key: str, walk: Walk, depth: int) -> dict[str, Entry]:
    """The contents at `key` below a node, opening nothing else. A field of a cell is that field of every element."""
    key = key.lstrip("/.")
    if not key or (key == "value" and isinstance(node, Array)):  # an Octave variable's own name for its data
        return walk.contents(node, depth)
    walk.visit(depth)
    subscript = _SUBSCRIPT.match(key)
    if isinstance(node, Cell):
        if subscript and subscript[1] != ":":
            picked = _under(_element(node, subscript[1]), key[subscript.end() :], walk, depth + 1)
            return prefixed(subscript[0], picked)
        if number := re.match(r"\d+(?=$|[/.])", key):  # a Python list counts from 0
            return prefixed(
                f"/{number[0]}", _under(_element(node, str(int(number[0]) + 1)), key[number.end() :], walk, depth + 1)
            )
        rest = key[subscript.end() :] if subscript else key
        return merged(node, [_under(node.get(index), rest, walk, depth + 1) for index in indices(node)])
    if isinstance(node, Struct) and subscript and set(subscript[1]) <= set("1:, "):
        return _under(node, key[subscript.end() :], walk, depth + 1)
    if not isinstance(node, Struct):
        raise _Missing(
            f"There is nothing called {key!r} inside {'an array' if isinstance(node, Array) else node.kind}."
        )
    # A name may itself hold a dot or a slash, so the longest is tried first.
    ends = [len(key), *(match.start() for match in reversed(list(re.finditer(r"[/.{(]", key))) if match.start())]
    for end in ends:
        if (child := node.get(key[:end])) is not None:
            return prefixed(f".{key[:end]}", _under(child, key[end:], walk, depth + 1))
    names = node.names()
    for end, pair in ((end, halves(names).get(key[:end])) for end in ends):
        parts = [_under(node.get(name) or Other("missing"), key[end:], walk, depth + 1) for name in pair or ()]
        if parts and (whole := join_contents(*parts)):
            return prefixed(f".{key[:end]}", whole)
    raise _Missing(suggestion(key[: ends[-1]], names[:1000]))


def entries(path: Path, root: Node, key: str | None) -> dict[str, Entry]:
    """Everything at or below `key`, by its full key."""
    with explained(path):
        try:
            found = _under(root, key or "", Walk(), 0)
        except _Missing as error:
            reason = str(error)
        else:
            return {name.lstrip("./") or path.stem: entry for name, entry in found.items()}
    raise ValueError(f"{path} has no {key!r}. {reason} `torchhybrid inspect` lists what it holds.")


def has(path: Path, root: Node, key: str) -> bool:
    """Whether the file has a variable that this key starts with."""
    with explained(path):
        first = re.split(r"[/.{(]", key.lstrip("/"))[0]
        if not isinstance(root, Struct):
            return isinstance(root, Cell) and (first.isdigit() or not first)
        return bool({key, first} & {*root.names(), *halves(root.names())})


def describe(entry: Entry) -> str:
    if isinstance(entry, Ragged):
        return "(elements that differ)"
    return str(entry.shape) if isinstance(entry, Array) else f"({entry.kind})"


def _listing(found: dict[str, Entry]) -> str:
    items = [f"{name.lstrip('./')} {describe(entry)}" for name, entry in found.items()]
    return ", ".join(items[:SHOWN]) + f" and {len(items) - SHOWN:,} more" * (len(items) > SHOWN) or "nothing"


def arrays_of(entry: Entry) -> list[Array]:
    parts = entry.parts.values() if isinstance(entry, Ragged) else [entry]
    return [part for part in parts if isinstance(part, Array)]


def _is_matrix(array: Array) -> bool:
    """Not a scalar, a vector, or a cell of scalars."""
    own = array.shape[array.cells :]
    return (sum(size > 1 for size in array.shape) > 1 and math.prod(own) > 1) or len(own) > 2


def candidates(found: dict[str, Entry], axes: Axes | None) -> dict[str, Entry]:
    """The entries that can be the channel. Each test narrows them, unless it would leave none."""
    choices = layouts(axes) if axes is not None else []
    counts = {len(layout.own) for layout in choices}
    options = {
        name: entry for name, entry in found.items() if any(len(a.shape) >= min({2, *counts}) for a in arrays_of(entry))
    }
    split = any("reim" in layout.names for layout in choices)

    def fits(array: Array) -> bool:
        own = len(array.shape) - array.cells
        return not counts or own in counts or (array.matlab and own < max(counts))

    tests = [
        lambda _, array: _is_matrix(array) and (array.dtype.kind != "c" if split else array.dtype.kind == "c"),
        lambda name, _: preset(axes) == "deepmimo" and name.endswith("user.channel"),
        lambda _, array: fits(array),
        lambda _, array: _is_matrix(array) or (array.dtype.kind == "c" and math.prod(array.shape[array.cells :]) > 1),
    ]
    for test in tests:
        options = {
            name: entry for name, entry in options.items() if any(test(name, a) for a in arrays_of(entry))
        } or options
    return options


def find(path: Path, root: Node, key: str | None, axes: Axes | None) -> tuple[str, Array]:
    """The one array that `key`, or else the whole file, offers as a channel."""
    if key is None and preset(axes) == "deepmimo" and has(path, root, "DeepMIMO_dataset"):
        key = "DeepMIMO_dataset.user.channel"
    found = entries(path, root, key)
    options = found if key and len(found) == 1 else candidates(found, axes)
    if len(options) > 1:
        raise ValueError(f"{path} holds several arrays that can be a channel: {_listing(options)}. Pass a key.")
    if not options:
        raise ValueError(
            f"{path} holds no channel, which is an array of numbers with two axes or more, but {_listing(found)}."
        )
    ((name, entry),) = options.items()
    if isinstance(entry, Other):
        raise ValueError(f"{name!r} in {path} is not an array of numbers, but {entry.kind}.")
    if isinstance(entry, Ragged):
        example = next(key for key, part in reversed(entry.parts.items()) if isinstance(part, Array)).lstrip("./")
        raise ValueError(
            f"The elements of {name!r} in {path} differ, so they do not stack: {_listing({**entry.parts})}. "
            f"Pick one with a key such as {example!r}."
        )
    return name, entry
