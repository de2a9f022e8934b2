"""Compiling on first use, into a cache that is named by all the code that a kernel can contain."""

import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from filelock import FileLock
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from torchhybrid.ops import backend

Function = TypeVar("Function", bound=Callable[..., Any])
Array = np.ndarray

# These allow vectorised sums. The rest of fastmath would assume away the NaN that marks a failed trial.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_PACKAGE = Path(__file__).parents[1]
_compiling = threading.Lock()


def loop(function: Function) -> Function:
    """A function that kernels may call."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)


def plain(function: Function) -> Function:
    """The same for one that neither makes nor returns an array, and so need not count references."""
    return register_jitable(no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)


def cache_key(package: Path = _PACKAGE) -> str:
    """Numba itself notices neither a change in a called function's file nor one in a constant from `ops`."""
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK} {numba.config.OPT}".encode())
    for file in sorted([*package.glob("kernels/*.py"), *package.glob("ops/*.py")]):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first place that can be written to. A shared temporary folder would let others plant code."""
    bases = [numba.config.CACHE_DIR, os.environ.get("XDG_CACHE_HOME"), os.environ.get("LOCALAPPDATA"), "~/.cache"]
    for base in [*filter(None, bases), _PACKAGE / "__pycache__"]:
        with suppress(OSError, RuntimeError):
            folder = Path(base).expanduser() / "torchhybrid" / cache_key()
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


class _SelfContained(Compiler):
    """Gives a kernel private copies of the functions that it calls.

    Numba would link it to whichever copy came first in the process, and the copies round differently. A result
    would then depend on whether the cache was warm.
    """

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = target.codegen().create_library("kernel")
        library.enable_object_caching()
        optimise = getattr(library, "_optimize_final_module", None)

        def privately() -> None:
            for function in library._final_module.functions:
                if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
                    function.linkage = "internal"
            if optimise is not None:
                optimise()

        library._optimize_final_module = privately
        super().__init__(typing, target, library, *others)


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.said and sys.stderr:
            _Announcer.said = True
            print("torchhybrid: compiling loops for this CPU. It takes up to a minute, once.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


class Kernel:
    """A compiled entry point, which releases the GIL. Its first argument's precision selects the version."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._versions: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        first = arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]
        if first.dtype not in self._versions:
            with _compiling:
                start = time.perf_counter()
                self._versions[first.dtype] = self._versions.get(first.dtype) or self._compiled(arguments)
                backend.compiling_seconds += time.perf_counter() - start
        return self._versions[first.dtype](*arguments)

    def _compiled(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        folder, usual = _cache_folder(), numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder or "")
        try:
            dispatcher = numba.njit(
                cache=folder is not None, nogil=True, pipeline_class=_SelfContained, no_cfunc_wrapper=True, **_OPTIONS
            )(self._function)
        finally:
            numba.config.CACHE_DIR = usual
        # Workers that start together take turns: one compiles, and the others load what it stored.
        lock = FileLock(folder / f"{self._function.__name__}.lock") if folder else nullcontext()
        with lock, event.install_listener("numba:compile", _Announcer()):
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return dispatcher
