"""A solver's variables: named blocks of one real vector, [batch, 1, variables]."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor


class Blocks:
    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes, self.places, self.size = dict(shapes), dict[str, slice](), 0
        for name, shape in shapes.items():
            self.places[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.places[name].stop

    def view(self, vector: Tensor, name: str) -> Tensor:
        """[batch, *shape]."""
        return vector[:, 0, self.places[name]].unflatten(-1, self.shapes[name])

    def views(self, vector: Tensor, prefix: str) -> dict[str, Tensor]:
        """The blocks whose names begin so, by the rest of their names."""
        return {name[len(prefix) :]: self.view(vector, name) for name in self.shapes if name.startswith(prefix)}

    def pack(self, parts: Mapping[str, Tensor], dtype: torch.dtype, batch: int) -> Tensor:
        """A block that is left out is 0."""
        like, rows = next(iter(parts.values())), []
        for name, place in self.places.items():
            shape = batch, 1, place.stop - place.start
            rows.append(parts[name].reshape(shape).to(dtype) if name in parts else like.new_zeros(shape, dtype=dtype))
        return torch.cat(rows, -1) if len(rows) > 1 else rows[0]


def prefixed(prefix: str, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: part for name, part in parts.items()}
