"""A hash of a user's own code: its whole source files, and the state that it can reach.

No hash sees everything, so `cache.py` also solves a stored chunk again before it trusts the others.
"""

import hashlib
import types
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchhybrid.files.atomic import file_digest
from torchhybrid.sweeps.config.own_files import source_of, with_imports

MOST_OBJECTS = 10**6
_PLAIN = bytes | str | int | float | complex | None


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _parts(item: Any, package: str) -> Iterator[Any]:
    """What an object consists of. Installed code counts by its name."""
    if isinstance(item, torch.Tensor):
        yield item.numpy(force=True) if item.dtype != torch.bfloat16 else item.float()
    elif isinstance(item, np.ndarray):
        yield from (str((item.dtype, item.shape)), item.tolist() if item.dtype.hasobject else item.tobytes())
    elif type(item).__module__.startswith("h5py.") and hasattr(item, "file"):  # opened before the method runs
        yield from (item.name, file_digest(Path(item.file.filename)))
    elif isinstance(item, list | tuple | set | frozenset):
        yield from item if isinstance(item, list | tuple) else sorted(item, key=repr)
    elif isinstance(item, dict):
        yield from (part for pair in item.items() for part in pair)
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, types.CellType):
        yield item.cell_contents
    elif isinstance(item, types.FunctionType):
        yield from (item.__qualname__, getattr(item, "__wrapped__", None))
        if source_of(item, package) is not None:
            named = {name: item.__globals__.get(name) for name in sorted(_names(item.__code__))}
            yield from (item.__code__, item.__defaults__, item.__kwdefaults__, item.__closure__, named, vars(item))
    elif isinstance(item, types.ModuleType | type):
        yield item.__name__
        if source_of(item, package) is not None:
            members = {name: value for name, value in vars(item).items() if name[:2] != "__" or callable(value)}
            yield from (getattr(item, "__bases__", ()), members)
    else:
        yield from (type(item), getattr(item, "__wrapped__", None), getattr(item, "__dict__", None))
        if isinstance(item, torch.nn.Module):
            yield from (item.state_dict(), getattr(item, "code", None))  # the second is TorchScript's
        else:
            yield item.__reduce_ex__(4)  # what pickle would store


def _package(code: Any) -> str:
    """The package that holds the code is the user's own even if it is installed."""
    name = str(getattr(code, "__module__", "")).partition(".")[0]
    return "" if name in ("torch", "torchhybrid", "functools", "numpy") else name


def reachable(code: Any) -> Iterator[Any]:
    """Each object that the code can reach, in a repeatable order, with the number of its parts."""
    stack, package = [code], _package(code)
    seen: dict[int, tuple[int, Any]] = {}
    while stack:
        item = stack.pop()
        if isinstance(item, _PLAIN):
            yield item
        elif id(item) in seen and not isinstance(item, tuple):
            yield f"<{seen[id(item)][0]}>"
        else:
            seen[id(item)], before = (len(seen), item), len(stack)  # kept alive, so that its id stays its own
            with suppress(Exception):  # such as a lock, which has no state to give
                stack.extend(_parts(item, package))
            yield from (item, len(stack) - before)


def method_digest(code: Any) -> str:
    digest, package, sources = hashlib.sha256(), _package(code), set()
    for item in islice(reachable(code), MOST_OBJECTS):
        if isinstance(item, _PLAIN):
            digest.update(hashlib.sha256(item if isinstance(item, bytes) else repr(item).encode()).digest())
        elif isinstance(item, types.FunctionType | types.ModuleType | type):
            sources.add(source_of(item, package))
    for text in sorted(with_imports(filter(None, sources), package).values()):
        digest.update(hashlib.sha256(text).digest())
    return digest.hexdigest()
