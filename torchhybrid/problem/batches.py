"""What `Scenario` and `Design` share as batches: length, indexing, moving, detaching and stacking."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.data import default_collate

Change = Callable[[list[Tensor], int], Tensor]  # one tensor of each item, and how many last axes are not batch
Held = dict[str, tuple[Tensor, int]]  # an object's tensors that follow the batch, with the same count


class Batch:
    """Tensors that share leading batch axes."""

    batch_shape: torch.Size
    device: torch.device
    dtype: torch.dtype

    def _combined(self, others: Sequence[Self], change: Change) -> Self:
        """A copy in which each tensor is `change` of this batch's and the others'."""
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is one sample, with no batch axis.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Self:
        """Index the batch axes as those of a tensor."""
        batch, keys = self.batch_shape, key if isinstance(key, tuple) else (key,)
        if not any(item is Ellipsis for item in keys):
            keys = (*keys, ...)
        torch.empty((), device=self.device).expand(batch)[keys]  # raises for an index past the batch axes

        def pick(tensors: list[Tensor], axes: int) -> Tensor:
            return over_batch(tensors[0], batch, axes)[(*keys, *[slice(None)] * axes)]

        return self._combined([], pick)

    def detach(self) -> Self:
        """A copy that carries no gradient."""
        return self._combined([], lambda tensors, _: tensors[0].detach())

    def _target(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[torch.device, torch.dtype]:
        """The device and the complex dtype that the arguments of `Tensor.to` ask for."""
        probe = torch.empty(0, dtype=self.dtype.to_real(), device=self.device)
        probe = probe.to(*args, **kwargs)
        if probe.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be single or double precision, real or complex, but is {probe.dtype}.")
        return probe.device, probe.dtype.to_complex()


def over_batch(tensor: Tensor, batch: Sequence[int], axes: int) -> Tensor:
    """A tensor with `axes` axes of its own, broadcast over a batch."""
    return tensor.expand((*batch, *tensor.shape[tensor.ndim - axes :]))


def flat_rows(tensor: Tensor, batch: torch.Size, axes: int, rows: range | Tensor) -> Tensor:
    """Rows of the flattened batch of a tensor with `axes` axes of its own; copies only those rows."""
    full = over_batch(tensor, batch, axes)
    if len(batch) == 1 and len(full) and not full.stride(0) and not full.requires_grad:  # one for all samples
        return full[:1].expand(len(rows), *full.shape[1:])
    if len(batch) <= 1 or not len(rows):
        flat = full.reshape(batch.numel(), *full.shape[len(batch) :])
        return flat[rows.start : rows.stop] if isinstance(rows, range) else flat[rows]
    index = torch.arange(rows.start, rows.stop, device=tensor.device) if isinstance(rows, range) else rows
    return full[torch.unravel_index(index, batch)]


Item = TypeVar("Item", bound=Batch)


def select(batch: Item, rows: range | Tensor) -> Item:
    """Some samples of the flattened batch."""
    return batch._combined([], lambda tensors, axes: flat_rows(tensors[0], batch.batch_shape, axes, rows))


def cloned(batch: Item) -> Item:
    """A copy for a user's code, which may edit it in place. Gradients pass through."""
    return batch._combined([], lambda tensors, _: tensors[0].clone())


def concatenate(parts: Sequence[Item]) -> Item:
    """Batches of one axis, end to end."""

    def joined(tensors: list[Tensor], axes: int) -> Tensor:
        return torch.cat([over_batch(t, part.batch_shape, axes) for t, part in zip(tensors, parts, strict=True)])

    return parts[0]._combined(parts[1:], joined)


def unflatten(parts: Sequence[Item], batch: torch.Size) -> Item:
    """Consecutive results of `select`, as one batch of this shape."""
    return concatenate(parts)._combined([], lambda tensors, _: tensors[0].reshape(batch + tensors[0].shape[1:]))


def stack(items: Sequence[Any]) -> Any:
    """Scenarios or designs of one shape as one batch, along a new first axis; pairs of them as a pair.

    It serves as a DataLoader's `collate_fn`, and a `Scenario` as its data set.

    Examples:
        >>> loader = torch.utils.data.DataLoader(scenario, batch_size=4, shuffle=True, collate_fn=th.stack)
        >>> len(next(iter(loader)))
        4
    """
    items = list(items)
    kinds = {type(item) for item in items}
    if kinds <= {tuple, list} and len(set(map(len, items))) == 1:
        columns = zip(*items, strict=True)
        return tuple(
            stack(column) if isinstance(column[0], Batch) else default_collate(list(column)) for column in columns
        )
    if len(kinds) != 1 or not isinstance(items[0], Batch):
        found = ", ".join(sorted(kind.__name__ for kind in kinds)) or "nothing"
        raise ValueError(f"stack takes a list of Scenarios or of Designs, but got {found}.")
    batch = items[0].batch_shape

    def stacked(tensors: list[Tensor], axes: int) -> Tensor:
        shapes = {(*item.batch_shape, *t.shape[t.ndim - axes :]) for item, t in zip(items, tensors, strict=True)}
        if len(shapes) > 1:
            raise ValueError(f"stack needs items of one shape, but got {sorted(map(list, shapes))}.")
        return torch.stack([over_batch(tensor, batch, axes) for tensor in tensors])

    return items[0]._combined(items[1:], stacked)


def require_alike(name: str, forms: Sequence[Any]) -> None:
    if any(form != forms[0] for form in forms):
        raise ValueError(f"These items cannot form one batch: they differ in {name}.")


def shared_frequencies(items: Sequence[Tensor | None], device: torch.device) -> Tensor | None:
    """Frequencies belong to a whole batch."""
    if len(items) > 1:
        require_alike("frequencies", [None if item is None else item.tolist() for item in items])
    return None if items[0] is None else items[0].to(device, copy=True)
