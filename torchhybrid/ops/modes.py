"""PyTorch's global modes, which must not reach the numerics: autocast, TF32 and torch.compile."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast and reduced-precision products, and put the caller's settings back after."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        # From 2.9 each backend has a setting of its own, which the older call overwrites.
        backends: list[Any] = [
            getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
        ]
        own = [(matmul, matmul.fp32_precision) for matmul in backends if hasattr(matmul, "fp32_precision")]
        try:
            common = torch.get_float32_matmul_precision()
        except RuntimeError:  # raised when the backends' own settings are in use
            common = "highest"
        if common != "highest" or any(value not in ("ieee", "none") for _, value in own):
            for matmul, value in own:
                stack.callback(setattr, matmul, "fp32_precision", value)
            stack.callback(torch.set_float32_matmul_precision, common)
            torch.set_float32_matmul_precision("highest")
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
