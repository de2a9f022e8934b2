"""One process, or several under torchrun or SLURM's srun, which meet through Lightning Fabric."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch

from torchhybrid.sweeps.config.source import pick_device

Value = TypeVar("Value")


def slurm_tasks() -> Any:
    """Lightning's view of the tasks that srun started, if there are several and torchrun is not among them."""
    # A batch script sees the job's task count too, but is one process until it calls srun.
    script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    if script or "WORLD_SIZE" in os.environ or "SLURM_PROCID" not in os.environ or "SLURM_NTASKS" not in os.environ:
        return None
    from lightning.fabric.plugins.environments import SLURMEnvironment

    class AnyLayout(SLURMEnvironment):
        """Lightning insists on --ntasks-per-node; independent workers can be spread in any way."""

        def __init__(self) -> None:
            self.auto_requeue = False

        def validate_settings(self, num_devices: int, num_nodes: int) -> None:
            pass

    tasks = AnyLayout()
    return tasks if tasks.world_size() > 1 else None


class Workers:
    def __init__(self, device: str) -> None:
        self._cluster = slurm_tasks()
        self.count, self.rank, local_rank = 1, 0, 0
        if self._cluster is not None:
            self.count, self.rank = self._cluster.world_size(), self._cluster.global_rank()
            local_rank = self._cluster.local_rank()
        elif int(os.environ.get("WORLD_SIZE", 1)) > 1:
            self.count, self.rank, local_rank = (
                int(os.environ.get(name, 0)) for name in ("WORLD_SIZE", "RANK", "LOCAL_RANK")
            )
        self.device = pick_device(device, local_rank, share=True)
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
            self._fabric = Fabric(
                accelerator="cpu",
                devices=local,
                num_nodes=self.count // local,
                strategy=strategy,
                plugins=self._cluster,
            )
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
