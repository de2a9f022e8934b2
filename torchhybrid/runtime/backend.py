"""Which back end runs the inner loops: PyTorch, which is the reference, or their compiled twins."""

import functools
import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch

from torchhybrid.runtime.checks import suggestion
from torchhybrid.runtime.modes import transforming

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

BACKENDS = ("auto", "torch", "compiled")
VARIABLE = "TORCHHYBRID_BACKEND"

compiling_seconds = 0.0  # so far in this process; a sweep leaves them out of its times
_twins: ContextVar[Any] = ContextVar("twins", default=None)


class KernelError(RuntimeError):
    """A kernel cannot be had, so its PyTorch twin runs."""


_given_up: list[str] = []


def _give_up(reason: str) -> None:
    _given_up.append(reason)
    warnings.warn(f"Solves take the slower PyTorch path, because {reason}", stacklevel=3)


@functools.cache
def _numba_fault() -> str | None:
    if importlib.util.find_spec("numba") is None:
        return "Numba is not installed"
    try:
        importlib.import_module("torchhybrid.kernels.compiling")
    except Exception as error:  # such as a NumPy that is too new for it
        warnings.warn(f"Numba fails to import, so solves take the slower PyTorch path: {error}", stacklevel=2)
        return f"Numba fails to import: {error}"
    if importlib.import_module("numba").config.DISABLE_JIT:
        _give_up("NUMBA_DISABLE_JIT is set.")
    return None


def is_compiled(backend: str, device: torch.device) -> bool:
    """Whether kernels run where they cover the problem. "auto" gives way to the environment's choice."""
    if backend == "auto":
        backend = os.environ.get(VARIABLE, "").strip().lower() or "auto"
        if backend not in BACKENDS:
            raise ValueError(f"{VARIABLE} is {backend!r}. {suggestion(backend, BACKENDS)}")
    if backend == "torch" or device.type != "cpu" or transforming():
        return False
    if backend == "compiled" and (fault := _numba_fault()):
        raise ValueError(f'The back end is "compiled", but {fault}. Install the extra "fast", or choose "auto".')
    return _numba_fault() is None and not _given_up


@contextmanager
def using(twins: Any) -> Iterator[None]:
    """In this thread, `twins` stands in for each function that is `twinned`. None is PyTorch."""
    token = _twins.set(twins)
    try:
        yield
    finally:
        _twins.reset(token)


def twinned(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The twin of this name gets the same arguments, and returns NotImplemented for what it does not cover."""

    def decorate(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(reference)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            found: Any = NotImplemented
            if (twins := _twins.get()) is not None and not _given_up:
                try:
                    found = getattr(twins, name)(*args, **kwargs)
                except KernelError as error:
                    _give_up(f"the kernel {error}")
            return reference(*args, **kwargs) if found is NotImplemented else found

        return call

    return decorate
