"""Compiling a kernel on its first use."""

import shutil
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from torchhybrid.kernels.cache import cache_folder, turn
from torchhybrid.kernels.counting import count_plainly
from torchhybrid.runtime import backend

Function = TypeVar("Function", bound=Callable[..., Any])
Array = np.ndarray

# These allow vectorised sums. The rest of fastmath would assume away the NaN that marks a failed trial.
# Even these can remove `math.isfinite`, which is computed as x - x; `abs(x) < inf` is safe.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_compiling = threading.Lock()


def loop(function: Function) -> Function:
    """A function that kernels may call."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)


def plain(function: Function) -> Function:
    """The same for one that neither makes nor returns an array, and so need not count references."""
    return register_jitable(no_cfunc_wrapper=True, _nrt=False, **_OPTIONS)(function)


class _Unaliased(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, args: Any, result: Any, flags: Any, names: Any) -> None:
        flags.noalias = True
        super().__init__(typing, target, library, args, result, flags, names)


def apart(function: Function) -> Function:
    """A `plain` function that reaches nothing that it writes by way of another argument.

    Without that promise each vector loop first checks for overlaps, which takes as long as a short loop itself.
    """
    return register_jitable(no_cfunc_wrapper=True, _nrt=False, pipeline_class=_Unaliased, **_OPTIONS)(function)


class _SelfContained(Compiler):
    """Gives a kernel private copies of the functions that it calls.

    Numba would link it to whichever copy came first in the process, and the copies round differently. A result
    would then depend on whether the cache was warm.
    """

    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = target.codegen().create_library("kernel")
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def privately() -> None:
            for function in library._final_module.functions:
                if function.name.startswith("_ZN") and function.linkage.name == "linkonce_odr":
                    function.linkage = "internal"
            count_plainly(library)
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
                self._versions[first.dtype] = self._versions.get(first.dtype) or self._obtained(arguments, first.dtype)
                backend.compiling_seconds += time.perf_counter() - start
        return self._versions[first.dtype](*arguments)

    def _obtained(self, arguments: tuple[Any, ...], dtype: Any) -> Callable[..., Any]:
        """From the cache; else with its entry made anew; else without it."""
        if (folder := cache_folder()) is not None:
            entry = folder / f"{self._function.__name__}-{dtype}"
            with turn(entry):
                for _ in range(2):
                    with suppress(Exception):  # a damaged entry raises many kinds
                        return self._compiled(arguments, entry)
                    shutil.rmtree(entry, ignore_errors=True)
        try:
            return self._compiled(arguments, None)
        except Exception as error:
            raise backend.KernelError(f"{self._function.__name__} does not compile: {error}") from error

    def _compiled(self, arguments: tuple[Any, ...], entry: Path | None) -> Callable[..., Any]:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(entry or "")
        try:
            dispatcher = numba.njit(
                cache=entry is not None, nogil=True, pipeline_class=_SelfContained, no_cfunc_wrapper=True, **_OPTIONS
            )(self._function)
        finally:
            numba.config.CACHE_DIR = usual
        try:
            with event.install_listener("numba:compile", _Announcer()):
                dispatcher.compile(tuple(map(numba.typeof, arguments)))
        except OSError as error:
            if not dispatcher.signatures:
                raise
            warnings.warn(f"A kernel could not be stored, and will be compiled again: {error}", stacklevel=2)
        return dispatcher
