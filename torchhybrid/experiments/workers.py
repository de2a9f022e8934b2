"""One process, or several under torchrun through Lightning Fabric."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch

from torchhybrid.experiments.source import pick_device

Value = TypeVar("Value")


class Workers:
    def __init__(self, device: str) -> None:
        self.count = int(os.environ.get("WORLD_SIZE", 1))
        self.rank = int(os.environ.get("RANK", 0)) if self.count > 1 else 0
        self.device = pick_device(device, int(os.environ.get("LOCAL_RANK", 0)))
        self._fabric: Any = None

    @contextmanager
    def launched(self, threads: int) -> Iterator[None]:
        """Rounding can depend on the thread count, so it is the config's and not the launcher's."""
        before = torch.get_num_threads()
        if self.count > 1:
            from lightning.fabric import Fabric
            from lightning.fabric.strategies import DDPStrategy

            # Workers exchange only a list and a barrier, so the CPU carries that even beside GPUs.
            local = int(os.environ.get("LOCAL_WORLD_SIZE", self.count))
            strategy = DDPStrategy(timeout=timedelta(days=30))
            self._fabric = Fabric(accelerator="cpu", devices=local, num_nodes=self.count // local, strategy=strategy)
            self._fabric.launch()
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)

    def from_first(self, value: Value) -> Value:
        return value if self._fabric is None else self._fabric.broadcast(value)

    def wait(self) -> None:
        if self._fabric is not None:
            self._fabric.barrier()
