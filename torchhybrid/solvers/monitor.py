"""Per-iteration curves: kept as tensors, and streamed to a Lightning logger in blocks."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.loop import map_tensors

BLOCK = 25
_LOW_IS_WORST = ("rate", "converged")


def budget_shares(usage: Tensor) -> dict[str, Tensor]:
    """Curves from usage [batch, subcarrier, budgets], each on its worst subcarrier."""
    power, *users = usage.amax(1).unbind(-1)
    names = ["interference"] if len(users) == 1 else [f"interference_{index}" for index in range(len(users))]
    return {"power": power, **dict(zip(names, users, strict=True))}


class Monitor:
    """Collects one solve. In a logger, each chunk of a large batch follows the one before."""

    def __init__(self, logger: Any = None) -> None:
        self._logger = logger
        self._chunks: list[dict[str, list[Tensor]]] = []
        self._pending: list[tuple[str, dict[str, Tensor]]] = []
        self._steps: dict[str, int] = defaultdict(int)

    def begin_chunk(self) -> None:
        self._chunks.append(defaultdict(list))

    def observer(
        self, group: str, snapshot: Callable[[Any, Any], Any], measure: Callable[[Any], dict[str, Tensor]]
    ) -> Callable[[Any, Any, Tensor, Tensor], None]:
        """An observer for the driver. Finished samples go on counting, with their last snapshot."""
        latest = converged = None

        @torch.no_grad()
        def observe(data: Any, state: Any, rows: Tensor, finished: Tensor) -> None:
            nonlocal latest, converged
            seen = snapshot(data, state)
            if latest is not None and converged is not None:
                seen = map_tensors(lambda whole, part: whole.index_copy(0, rows, part), latest, seen)
                finished = converged.index_copy(0, rows, finished)
            latest, converged = seen, finished
            self._record(group, {**measure(latest), "converged": converged})

        return observe

    def _record(self, group: str, values: dict[str, Tensor]) -> None:
        # A combiner's own curves have a row for each user, and the worst one stands for the sample.
        rows = {
            name: value.detach().double().unflatten(0, (len(values["rate"]), -1 if len(value) else 1))
            for name, value in values.items()
        }
        values = {name: value.amin(1) if name in _LOW_IS_WORST else value.amax(1) for name, value in rows.items()}
        for name, value in values.items():
            self._chunks[-1][f"{group}/{name}"].append(value)
        if self._logger is not None and len(values["converged"]):
            self._pending.append((group, values))
            if len(self._pending) >= BLOCK:
                self.flush()

    def flush(self) -> None:
        """Send the pending iterations to the logger, with one transfer from the device."""
        if not self._pending:
            return
        curves = [(name, value) for _, values in self._pending for name, value in values.items()]
        worst = [value.min() if name in _LOW_IS_WORST else value.max() for name, value in curves]
        numbers = iter(torch.stack([torch.stack([v.mean() for _, v in curves]), torch.stack(worst)], 1).tolist())
        for group, values in self._pending:
            metrics = {}
            for name in values:
                metrics[f"{group}/{name}/mean"], metrics[f"{group}/{name}/worst"] = next(numbers)
            self._logger.log_metrics(metrics, step=self._steps[group])
            self._steps[group] += 1
        self._pending.clear()
        self._logger.save()
        # TensorBoard's writer would otherwise hold the points for two minutes.
        if flush := getattr(getattr(self._logger, "experiment", None), "flush", None):
            flush()

    def history(self, batch: torch.Size, dtype: torch.dtype) -> dict[str, Tensor]:
        """Each curve as [iterations, *batch]; a chunk that stopped early repeats its last value."""
        curves = {}
        for name in self._chunks[0]:
            parts = [chunk[name] for chunk in self._chunks]
            length = max(map(len, parts))
            padded = [torch.stack(part + part[-1:] * (length - len(part))) for part in parts]
            curves[name] = torch.cat(padded, 1).reshape(length, *batch).to(dtype)
        return curves
