"""TensorBoard event files that any worker can write."""

import shutil
import time
from pathlib import Path
from typing import Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from torchhybrid.files.atomic import writing


class EventFile:
    """The part of a Lightning logger that a solve uses; it replaces what `folder` held.

    Lightning's own writes on rank 0 only, and from a thread in which a full disk goes unreported.
    """

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder = folder
        self._writer: RecordWriter | None = None

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        if self._writer is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._writer = RecordWriter((self._folder / f"events.out.tfevents.{int(time.time())}").open("wb"))
            self._writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()])
        self._writer.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())

    def save(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with writing(self._folder):
            if self._writer is not None:
                self._writer.close()
            if isinstance(error, OSError):
                raise error
