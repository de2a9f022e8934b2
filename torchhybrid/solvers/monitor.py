"""Per-iteration curves: kept as tensors, and streamed to a Lightning logger in blocks."""

import math
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.loop import put

BLOCK = 25
OVERLAY = "achieved/rate"  # TensorBoard sorts tags by name, and this one comes first
OBJECTIVE_OVERLAY = "achieved/the_objective"
_LOW_IS_WORST = ("rate", "objective", "achieved_objective", "converged")

_steps_of_loggers: dict[int, Counter[str]] = {}


def budget_shares(usage: Tensor) -> dict[str, Tensor]:
    """Curves from usage [batch, subcarrier, budgets], each on its worst subcarrier."""
    power, *primaries = usage.amax(1).unbind(-1)
    names = ["interference"] if len(primaries) == 1 else [f"interference_{index}" for index in range(len(primaries))]
    return {"power": power, **dict(zip(names, primaries, strict=True))}


def _steps(logger: Any) -> Counter[str]:
    """How far each group of curves has come in this logger, over all solves."""
    if id(logger) not in _steps_of_loggers:
        with suppress(TypeError):  # an object that takes no weak reference is not remembered
            weakref.finalize(logger, _steps_of_loggers.pop, id(logger))
            _steps_of_loggers[id(logger)] = Counter()
    return _steps_of_loggers.get(id(logger), Counter())


class Monitor:
    """Collects one solve. In a logger, each chunk and each solve follows the one before."""

    def __init__(self, logger: Any = None, keeps_achieved: bool = False) -> None:
        self._keeps_achieved = keeps_achieved
        self._logger, self._steps = logger, _steps(logger)
        self._chunks: list[dict[str, list[Tensor]]] = []
        self._sizes: list[int] = []
        self._pending: list[tuple[str, dict[str, Tensor]]] = []
        self._iterations, self.preliminary = 0, False

    def begin_chunk(self, samples: int) -> None:
        self._sizes.append(samples)
        self._chunks.append(defaultdict(list))

    def end_chunk(self, rate: Tensor) -> None:
        """The overlay ends on the design's own rate."""
        self._queue("achieved", {OVERLAY: rate.detach().double()})
        self.flush()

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
                seen = put(latest, rows, seen)
                finished = converged.index_copy(0, rows, finished)
            latest, converged = seen, finished
            values = {**measure(latest), "converged": converged}
            if samples := self._sizes[-1]:
                # A curve may have a row for each user or subcarrier; a sample gets the worst, or the mean rate.
                rows_of = {name: value.double().reshape(samples, -1) for name, value in values.items()}
                values = {name: v.amin(1) if name in _LOW_IS_WORST else v.amax(1) for name, v in rows_of.items()}
                values |= {name: rows_of[name].mean(1) for name in ("rate", "achieved") if name in rows_of}
            self.record(group, values)

        return observe

    def record(self, group: str, values: dict[str, Tensor]) -> None:
        """One iteration. "achieved", if it is given, goes to the overlay in place of "rate"; NaN is no design."""
        values = {name: value.detach().to(torch.float64, copy=True) for name, value in values.items()}
        achieved, objective = values.pop("achieved", values.get("rate")), values.pop("achieved_objective", None)
        if objective is not None:
            if self._keeps_achieved:
                self._chunks[-1][f"{group}/achieved_objective"].append(objective)
            self._queue(OBJECTIVE_OVERLAY, {OBJECTIVE_OVERLAY: objective})
        for name, value in values.items():
            self._chunks[-1][f"{group}/{name}"].append(value)
        self._queue(group, values)
        if achieved is not None:
            achieved = achieved * torch.nan if self.preliminary else achieved
            if self._keeps_achieved:
                self._chunks[-1][f"{group}/achieved"].append(achieved)
            self._queue("achieved", {OVERLAY: achieved})
        self._iterations += 1
        if self._iterations % BLOCK == 0:
            self.flush()

    def amend(self, group: str, values: dict[str, Tensor]) -> None:
        """One more iteration, in which the group's other curves stay where they were."""
        curves = {
            name.partition("/")[2]: points[-1]
            for name, points in self._chunks[-1].items()
            if name.startswith(f"{group}/") and not name.startswith(f"{group}/achieved")
        }
        self.record(group, curves | values)

    def _queue(self, group: str, values: dict[str, Tensor]) -> None:
        if self._logger is not None and values and all(map(len, values.values())):
            self._pending.append((group, values))

    def flush(self) -> None:
        """Send the pending iterations to the logger, with one transfer from the device."""
        if not self._pending:
            return
        curves = [(name, value) for _, values in self._pending for name, value in values.items()]
        worst = [value.min() if name in _LOW_IS_WORST else value.max() for name, value in curves]
        numbers = iter(torch.stack([torch.stack([v.mean() for _, v in curves]), torch.stack(worst)], 1).tolist())
        for group, values in self._pending:
            metrics: dict[str, float] = {}
            for name, (mean, extreme) in zip(values, numbers, strict=False):
                metrics |= (
                    {name: mean}
                    if name in (OVERLAY, OBJECTIVE_OVERLAY)
                    else {f"{group}/{name}/mean": mean, f"{group}/{name}/worst": extreme}
                )
            if math.isnan(metrics.get(OVERLAY, metrics.get(OBJECTIVE_OVERLAY, 0))):
                continue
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
        for name, example in {name: part[0] for chunk in self._chunks for name, part in chunk.items()}.items():
            parts = [
                chunk.get(name) or [example.new_full((size,), torch.nan)]
                for chunk, size in zip(self._chunks, self._sizes, strict=True)
            ]
            length = max(map(len, parts))
            padded = [torch.stack(part + part[-1:] * (length - len(part))) for part in parts]
            curves[name] = torch.cat(padded, 1).reshape(length, *batch).to(dtype)
        return curves


@contextmanager
def preliminary(monitor: Monitor | None, applies: bool = True) -> Iterator[None]:
    """Iterates that use more than the hardware has, or ignore a budget, are no designs, and achieve no rate."""
    if monitor is None or monitor.preliminary or not applies:
        yield
        return
    monitor.preliminary = True
    try:
        yield
    finally:
        monitor.preliminary = False
