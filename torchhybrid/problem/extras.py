"""The user's own tensors in a scenario, which are indexed and moved with its links."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchhybrid.problem.batches import Held
from torchhybrid.runtime.checks import as_tensor, require_type

ANTENNA_DELAYS = "antenna_delays"  # the name of the paths' travel times


class Extras(dict[str, Tensor]):
    """`axes` says how many last axes of each tensor are not batch."""

    axes: dict[str, int]

    @staticmethod
    def of(tensors: Mapping[str, Tensor], axes: Mapping[str, int]) -> "Extras":
        extras = Extras(tensors)
        extras.axes = dict(axes)
        return extras

    def without(self, name: str) -> "Extras":
        return self._holding({key: tensor for key, tensor in self.items() if key != name})

    def _held(self) -> Held:
        for name in self.keys() - self.axes.keys():
            raise ValueError(f"extras[{name!r}] was added afterwards. Use scenario.replace(extras=...).")
        return {name: (tensor, self.axes[name]) for name, tensor in self.items()}

    def _holding(self, tensors: Mapping[str, Tensor]) -> "Extras":
        return Extras.of(tensors, {name: self.axes[name] for name in tensors})


def checked_extras(given: Any, batches: list[torch.Size], like: Tensor) -> Extras:
    """The leading axes of each tensor are the first of `batches` that they fit. A single number has none."""
    require_type("extras", given, Mapping | None, "a dict of tensors")
    known, tensors, axes = getattr(given, "axes", {}), {}, {}
    for name, value in (given or {}).items():
        tensor = as_tensor(f"extras[{name!r}]", value)
        tensors[name] = tensor.to(like.device, like.dtype if tensor.is_complex() else None)
        fitting = [
            len(batch)
            for batch in batches
            if tensor.ndim >= len(batch) and all(size in (1, n) for size, n in zip(tensor.shape, batch, strict=False))
        ]
        if not fitting and tensor.ndim and name not in known:
            raise ValueError(
                f"extras[{name!r}] has shape {list(tensor.shape)}, but must begin with the batch axes "
                f"{list(batches[0])}. Give a tensor that all samples share an axis of size 1 for each."
            )
        axes[name] = known.get(name, tensor.ndim - (fitting or [0])[0])
    return Extras.of(tensors, axes)
