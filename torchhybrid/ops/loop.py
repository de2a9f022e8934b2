"""The one iteration driver: per-sample stopping over trees of batched tensors."""

from collections.abc import Callable
from contextvars import ContextVar
from threading import Event
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")
Data = TypeVar("Data")
State = TypeVar("State")


abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)  # set in a worker thread


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, which tells the others in this way."""
    if (event := abandoned.get()) is not None and event.is_set():
        raise KeyboardInterrupt


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the tensors in nested tuples; any other leaf is kept as it is."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node, *others)
    elif hasattr(node, "_fields"):
        node = type(node)(*(map_tensors(function, *group) for group in zip(node, *others, strict=True)))
    elif type(node) is tuple:
        node = tuple(map_tensors(function, *group) for group in zip(node, *others, strict=True))
    return node


def take(tree: Tree, rows: Tensor) -> Tree:
    return map_tensors(lambda tensor: tensor.index_select(0, rows), tree)


def put(tree: Tree, rows: Tensor, part: Tree) -> Tree:
    """`tree` with these rows replaced; the inverse of `take`."""
    return map_tensors(lambda whole, new: whole.index_copy(0, rows, new), tree, part)


def join(trees: list[Tree]) -> Tree:
    return trees[0] if len(trees) == 1 else map_tensors(lambda *parts: torch.cat(parts), *trees)


def detach(tree: Tree) -> Tree:
    return map_tensors(Tensor.detach, tree)


def over(leading: Tensor, like: Tensor) -> Tensor:
    """`leading`, which has the first axes of `like`, shaped to broadcast over the rest."""
    return leading[(..., *[None] * (like.ndim - leading.ndim))]


def choose(condition: Tensor, yes: Tree, no: Tree) -> Tree:
    """`torch.where` over trees, with `condition` on their leading axes.

    A tensor may have several consecutive rows for each sample, as the users' combiners have.
    """

    def where(left: Tensor, right: Tensor) -> Tensor:
        if condition.ndim == 1 and len(left) > len(condition):
            return torch.where(over(condition.repeat_interleave(len(left) // len(condition)), left), left, right)
        return torch.where(over(condition, left), left, right)

    return map_tensors(where, yes, no)


def _first_tensor(tree: Any) -> Tensor:
    return tree if isinstance(tree, Tensor) else _first_tensor(tree[0])


def iterate(
    step: Callable[[Data, State, int], State],
    finished: Callable[[Data, State], Tensor],
    data: Data,
    state: State,
    indices: range,
    check_every: int,
    observe: Callable[[Data, State, Tensor, Tensor], None] | None = None,
) -> tuple[State, Tensor]:
    """Run `step` for each index; return the last states and which samples finished.

    Axis 0 of every tensor in `data` and `state` is the sample. A sample stops only at a check,
    where it leaves the batch, so its neighbours never change its result. A check is the one
    place that waits for the device. `observe(data, state, rows, finished)` sees each iteration.
    """
    if not indices:
        return state, finished(data, state)
    done = _first_tensor(state)
    rows = torch.arange(len(done), device=done.device)
    retired_rows, retired_states = [], []
    for count, index in enumerate(indices, 1):
        stop_if_abandoned()
        state = step(data, state, index)
        last = count == len(indices)
        checking = count % check_every == 0
        if checking or last or observe:
            done = finished(data, state)
        if observe:
            observe(data, state, rows, done if checking or last else torch.zeros_like(done))
        if last or not checking:
            continue
        running = len(done) - int(done.sum())
        if running == 0:
            break
        if running < len(done):
            keep, leave = done.view(torch.uint8).argsort(stable=True).tensor_split([running])
            retired_rows.append(rows[leave])
            retired_states.append(take(state, leave))
            data, state, rows = take(data, keep), take(state, keep), rows[keep]
    if not retired_rows:
        return state, done
    order = torch.cat([*retired_rows, rows]).argsort()
    done = torch.cat([done.new_ones(len(order) - len(done)), done])
    return take(join([*retired_states, state]), order), done[order]
