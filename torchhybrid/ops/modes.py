"""PyTorch's global modes, which must not reach the numerics: autocast, TF32, torch.compile and autograd."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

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


def without_autograd(device: torch.device) -> AbstractContextManager[Any]:
    """Inference mode where it helps, and else `no_grad`.

    It takes a quarter off a small batch's time on a CPU. On a GPU it would add a copy to each conjugate
    product, and a dispatch mode, such as a FLOP counter, would see composite operators and not their parts.
    """
    return torch.inference_mode() if device.type == "cpu" and not is_in_torch_dispatch_mode() else torch.no_grad()
