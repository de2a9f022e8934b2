"""Sending curves to a Lightning logger or to a SummaryWriter."""

import math
import time
import weakref
from collections import Counter
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

SECONDS_BETWEEN_WRITES = 1.0  # TensorBoard's writer would otherwise hold the points for two minutes

_steps_of_loggers: dict[int, Counter[str]] = {}


def require_logger(logger: Any) -> None:
    if logger is not None and not (hasattr(logger, "log_metrics") or hasattr(logger, "add_scalar")):
        raise ValueError(f"logger must be a Lightning logger or a SummaryWriter, but is {type(logger).__name__}.")


def _steps(logger: Any) -> Counter[str]:
    """How far each axis has come in this logger, over all solves."""
    if id(logger) not in _steps_of_loggers:
        with suppress(TypeError):  # an object that takes no weak reference is not remembered
            weakref.finalize(logger, _steps_of_loggers.pop, id(logger))
            _steps_of_loggers[id(logger)] = Counter()
    return _steps_of_loggers.get(id(logger), Counter())


def _is(item: Any, module: str, name: str) -> bool:
    """Of just this class, whose behaviour is known, without importing it."""
    return type(item).__name__ == name and type(item).__module__.startswith(module)


class Stream:
    def __init__(self, logger: Any) -> None:
        self._logger, self._steps, self._written = logger, _steps(logger), time.monotonic()
        self._writer: Any = getattr(logger, "experiment", None) if hasattr(logger, "log_metrics") else logger
        plain = self._writer is logger or (_is(logger, "lightning", "TensorBoardLogger") and not logger._prefix)
        self._direct = plain and _is(self._writer, "torch.utils", "SummaryWriter")
        self._pending: list[tuple[list[int], dict[str, Tensor]]] = []

    def add(self, axis: str, count: int, offsets: list[int], tags: dict[str, Tensor]) -> None:
        """Of `count` further steps on an axis, those at `offsets` have these values."""
        if offsets and tags:
            self._pending.append(([self._steps[axis] + offset for offset in offsets], tags))
        self._steps[axis] += count

    def mark(self, axis: str, number: int, name: str) -> None:
        if hasattr(writer := self._writer or self._logger, "add_text"):
            writer.add_text("stages", f"{number}: {name}", self._steps[axis])

    def _write(self, metrics: dict[str, float], step: int) -> None:
        if self._direct:  # one event takes all the scalars
            from tensorboard.compat.proto.summary_pb2 import Summary

            summary = Summary()
            for tag, value in metrics.items():
                summary.value.add(tag=tag, simple_value=value)
            self._writer._get_file_writer().add_summary(summary, step)
        elif self._writer is self._logger:
            for tag, value in metrics.items():
                self._writer.add_scalar(tag, value, step)
        else:
            self._logger.log_metrics(metrics, step=step)

    def flush(self, last: bool) -> None:
        """With one transfer from the device. A point of an overlay that is NaN is left out."""
        pending, self._pending = self._pending, []
        if pending:
            numbers = iter(torch.cat([torch.stack(list(tags.values()), 1).flatten() for _, tags in pending]).tolist())
            for steps, tags in pending:
                for step in steps:
                    values = zip(tags, numbers, strict=False)
                    if metrics := {tag: v for tag, v in values if not (tag.startswith("achieved/") and math.isnan(v))}:
                        self._write(metrics, step)
        due = last or time.monotonic() - self._written > SECONDS_BETWEEN_WRITES
        if self._writer is not self._logger and (due if self._direct else pending):
            self._logger.save()
        if due and hasattr(self._writer, "flush"):
            self._writer.flush()
            self._written = time.monotonic()
