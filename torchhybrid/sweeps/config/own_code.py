"""A user's methods, objectives and metrics, for as long as a sweep or a command runs them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from torch import nn

from torchhybrid.sweeps.config.digest import MOST_OBJECTS, method_digest, reachable

_before_running: dict[str, str] = {}  # what code does to its own state, such as counting its calls, is no edit


@contextmanager
def evaluating(code: Any) -> Iterator[None]:
    """Every network that the code can reach is in evaluation mode, and is then left as it was."""
    networks = [item for item in islice(reachable(code), MOST_OBJECTS) if isinstance(item, nn.Module)]
    modes = [(layer, layer.training) for network in networks for layer in network.modules()]
    for layer, _ in modes:
        layer.training = False
    try:
        yield
    finally:
        for layer, mode in modes:
            layer.training = mode


def enlist(code: Any, stack: ExitStack) -> str:
    """The code's digest. It is `evaluating` until the stack closes."""
    stack.enter_context(evaluating(code))
    digest = method_digest(code)
    digest = _before_running.get(digest, digest)
    stack.callback(lambda: _before_running.setdefault(method_digest(code), digest))
    return digest
