"""TensorBoard event files that any worker can write."""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import text

from torchhybrid.files.atomic import writing

_PREFIX = "events.out.tfevents."


class EventFile:
    """The part of a Lightning logger that a solve uses; it replaces what `folder` held.

    Lightning's own writes on rank 0 only, and from a thread in which a full disk goes unreported.
    """

    def __init__(self, folder: Path, key: str = "") -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder, self._key = folder, key
        self._writer: RecordWriter | None = None

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        self._write(Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]), step)

    def add_text(self, tag: str, words: str, step: int) -> None:
        self._write(text(tag, words), step)

    def _write(self, summary: Summary, step: int) -> None:
        if self._writer is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._writer = RecordWriter(
                (self._folder / f"{_PREFIX}{int(time.time())}.{self._key}".rstrip(".")).open("wb")
            )
            self._writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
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


def arrange_curves(run: Path, wanted: dict[str, Path]) -> None:
    """Move each piece's curves to the folder that its method and point have now; put the others aside."""
    aside = run / "earlier" / "curves"
    for file in [*run.glob(f"tensorboard/*/*/{_PREFIX}*.*"), *aside.glob("*.*")]:
        stamp = file.name.removeprefix(_PREFIX)
        place = wanted.get(stamp.rpartition(".")[2])
        target = aside / stamp if place is None else run / place / f"{_PREFIX}{stamp}"
        if target != file:
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
            with suppress(OSError):  # it still holds something
                os.removedirs(file.parent)
