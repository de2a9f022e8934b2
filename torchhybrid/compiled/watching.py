"""Curves from the kernels, which note each iteration in a ring of slots and pause once in a block."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchhybrid.solvers.monitor import BLOCK, Curves, Monitor


class Watch:
    """For one run of a kernel, whose `steps` and `done` are those of each sample."""

    def __init__(self, monitor: Monitor, steps: np.ndarray, done: np.ndarray) -> None:
        self.monitor, self._steps, self._done, self.first = monitor, steps, done, 0
        monitor.settle()

    def blocks(self, iterations: int) -> Iterator[int]:
        """The most iterations that each block can have."""
        for self.first in range(0, iterations, BLOCK):
            if self._done.all():
                return
            yield min(BLOCK, iterations - self.first)

    @property
    def count(self) -> int:
        """Of the iterations that this block has had."""
        return int(self._steps.max()) - self.first

    def read(self, ring: np.ndarray, offsets: list[int]) -> Tensor:
        """[batch, offsets, ...]. A sample that has stopped repeats its last iteration."""
        if offsets == list(range(len(offsets))) and self._steps.min() >= self.first + len(offsets):
            return torch.from_numpy(ring[:, : len(offsets)])
        slots = np.minimum(self.first + np.array(offsets), self._steps[:, None] - 1) % BLOCK
        return torch.from_numpy(ring[np.arange(len(ring))[:, None], slots])

    def record(self, group: str, measure: Callable[[list[int]], Curves], achieved: dict[int, Curves]) -> None:
        due = self.monitor.due(self.count)
        stopped = self._done & (self._steps <= self.first + np.array(due, int)[:, None] + 1)
        values = measure(due) | {"converged": torch.from_numpy(stopped)} if due else {}
        self.monitor.record_block(group, self.count, values, None if self.monitor.preliminary else achieved)

    def achieved_at(self, count: int) -> list[int]:
        return [] if self.monitor.preliminary else self.monitor.due(count, achieved=True)
