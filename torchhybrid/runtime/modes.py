"""PyTorch's global modes, which must not reach the numerics: autocast, TF32, torch.compile and autograd."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _own_precision(setting: Any, parents: list[Any]) -> str:
    """A setting's own value. One that is "none" reads as its parent's, and must go on following it."""
    if (value := setting.fp32_precision) == "none" or not parents:
        return str(value)
    inherited = _own_precision(parents[0], parents[1:])
    parents[0].fp32_precision = "ieee" if value != "ieee" else "tf32"
    follows = setting.fp32_precision != value
    parents[0].fp32_precision = inherited
    return "none" if follows else str(value)


class _Setting:
    """One node of PyTorch's tree of precisions, which it has from 2.9."""

    def __init__(self, backend: str, operator: str) -> None:
        self._key = backend, operator

    @property
    def fp32_precision(self) -> str:
        return str(torch._C._get_fp32_precision_getter(*self._key))

    @fp32_precision.setter
    def fp32_precision(self, value: str) -> None:
        torch._C._set_fp32_precision_setter(*self._key, value)


class _Products:
    """Products in full precision. The setting is the process's, so it goes back when the last thread is done."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._raise_precision()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()

    def _raise_precision(self) -> None:
        backends = ("cuda", "mkldnn") if hasattr(torch._C, "_get_fp32_precision_getter") else ()
        try:
            common = torch.get_float32_matmul_precision()
        except RuntimeError:  # raised when the backends' own settings are in use
            common = "highest"
        if common == "highest" and all(
            _Setting(name, "matmul").fp32_precision in ("ieee", "none") for name in backends
        ):
            return
        for name in backends:  # the older call overwrites these, so they go back after it
            matmul, parents = _Setting(name, "matmul"), [_Setting(name, "all"), _Setting("generic", "all")]
            self._restore.callback(setattr, matmul, "fp32_precision", _own_precision(matmul, parents))
        self._restore.callback(torch.set_float32_matmul_precision, common)
        torch.set_float32_matmul_precision("highest")


_PRODUCTS = _Products()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast and reduced-precision products, and put the caller's settings back after."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(_PRODUCTS)
        yield


def exact(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a public function eagerly and in full precision, whatever surrounds the call."""
    precise = full_precision()(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Disabling imports the compiler, which takes seconds; if nobody has, nothing is being compiled.
        run = torch.compiler.disable(precise) if "torch._dynamo" in sys.modules else precise
        return run(*args, **kwargs)

    return call


def without_autograd(device: torch.device) -> AbstractContextManager[Any]:
    """Inference mode where it helps, and else `no_grad`.

    It takes a quarter off a small batch's time on a CPU. On a GPU it would add a copy to each conjugate
    product, and a dispatch mode, such as a FLOP counter, would see composite operators and not their parts.
    """
    return torch.inference_mode() if device.type == "cpu" and not is_in_torch_dispatch_mode() else torch.no_grad()


def transforming() -> bool:
    """Whether a transform of `torch.func` is running, whose tensors have no memory of their own."""
    return torch._C._are_functorch_transforms_active()
