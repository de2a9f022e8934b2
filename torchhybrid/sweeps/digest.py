"""A hash of what a user's own method depends on, so that editing it invalidates its results and only its.

It follows the method's code into the user's other functions, classes and modules that it names, and
into the values of globals, closures, defaults and attributes, tensors included. Installed packages
count by name alone, and files that the method opens are not seen.
"""

import ast
import functools
import hashlib
import inspect
import re
import site
import sys
import sysconfig
import textwrap
import types
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

_MUTATORS = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear", "write"}
_INSTALLED: list[Any] = [
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    Path(__file__).parents[1],
]


def _is_users(module: str | None, roots: set[str]) -> bool:
    if (module or "").partition(".")[0] in roots:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if file is None:
        return module == "__main__" or module not in sys.modules
    return not any(Path(file).is_relative_to(folder) for folder in _INSTALLED)


def _source(item: Any) -> str:
    try:
        return textwrap.dedent(inspect.getsource(item))
    except (OSError, TypeError):
        return ""


def _written(source: str) -> set[str]:
    """The names that a function writes to, such as a list of calls. Their values are its output."""
    names = set()
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Global | ast.Nonlocal):
                names.update(node.names)
            elif isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
                names.add(getattr(node.value, "id", ""))
            elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
                call: Any = node.value.func
                names.add(getattr(call.value, "id", "") if getattr(call, "attr", "") in _MUTATORS else "")
    return names


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _function_parts(function: types.FunctionType, roots: set[str]) -> Iterator[Any]:
    source, code = _source(function), function.__code__
    yield from (source, code, function.__defaults__, function.__kwdefaults__)
    names, scope = sorted(_names(code)), {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            scope[name] = cell.cell_contents
    scope |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield {name: value for name, value in scope.items() if name not in _written(source)}
    # Modules that it imports only when it runs.
    for name in sorted(set(re.findall(r"^\s*(?:from|import)\s+(\w+)", source, re.MULTILINE))):
        yield [file.read_bytes() for file in [Path(code.co_filename).with_name(f"{name}.py")] if file.is_file()]


def _parts(item: Any, roots: set[str]) -> Iterator[Any]:
    """What an object consists of: bytes, and further objects."""
    if isinstance(item, torch.Tensor):
        yield item.numpy(force=True) if item.dtype != torch.bfloat16 else item.float()
    elif isinstance(item, np.ndarray):
        yield from (str((item.dtype, item.shape)), item.tolist() if item.dtype.hasobject else item.tobytes())
    elif isinstance(item, dict | types.MappingProxyType):
        yield from (part for pair in item.items() for part in pair)
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(item, key=repr)
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, types.ModuleType):
        yield item.__name__
        if _is_users(item.__name__, roots):
            yield {name: value for name, value in vars(item).items() if not name.startswith("__")}
    elif isinstance(item, types.FunctionType | type):
        yield item.__qualname__
        if not _is_users(item.__module__, roots):
            return
        if isinstance(item, type):
            skipped = ("__dict__", "__weakref__", "__module__", "__firstlineno__", "_abc_impl")
            yield from (item.__bases__, {name: value for name, value in vars(item).items() if name not in skipped})
        else:
            yield from _function_parts(item, roots)
            yield getattr(item, "__wrapped__", None)
    elif hasattr(item, "__wrapped__"):
        yield item.__wrapped__
    elif isinstance(item, torch.nn.Module | types.SimpleNamespace) or (
        hasattr(item, "__dict__") and _is_users(type(item).__module__, roots)
    ):
        yield from (type(item), vars(item))
    else:
        yield re.sub(r" at 0x\w+", "", repr(item)).encode()


def method_digest(method: Any) -> str:
    digest, stack = hashlib.sha256(), [method]
    seen: dict[int, tuple[int, Any]] = {}
    # The package that holds the method is the user's own even if it is installed.
    roots = {(getattr(method, "__module__", None) or "").partition(".")[0]} - {"torch", "torchhybrid", "functools", ""}
    while stack:
        item = stack.pop()
        if isinstance(item, bytes | str | int | float | complex | None):
            digest.update(hashlib.sha256(item if isinstance(item, bytes) else repr(item).encode()).digest())
        elif id(item) in seen and not isinstance(item, tuple):
            digest.update(f"<{seen[id(item)][0]}>".encode())
        else:
            seen[id(item)] = len(seen), item  # kept alive, so that its id stays its own
            parts = list(_parts(item, roots))
            digest.update(f"({len(parts)}".encode())
            stack += parts
    return digest.hexdigest()
