"""What a finished sweep leaves: per-sample results, a CSV, a figure, TensorBoard scalars and a table."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from torchhybrid.experiments.config import RUN_FORMAT, Sweep
from torchhybrid.experiments.events import EventFile
from torchhybrid.experiments.figure import draw_figure
from torchhybrid.experiments.summary import folder_name, point_label, shown, summarise
from torchhybrid.files.atomic import atomic_write


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula; the apostrophe keeps it text."""
    text = shown(value)
    return f"'{text}" if isinstance(value, str) and text.lstrip().startswith(("=", "+", "-", "@")) else text


def _write_csv(path: Path, config: Sweep, summary: dict[str, np.ndarray], samples: int) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*config.sweep, "method", "samples", *summary, "format_version"])
    for point, setting in enumerate(config.points()):
        for index, method in enumerate(config.methods):
            values = [getattr(setting, key) for key in config.sweep] + [method.title, samples]
            values += [column[point, index] for column in summary.values()]
            writer.writerow([*map(_cell, values), RUN_FORMAT])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _table(config: Sweep, summary: dict[str, np.ndarray]) -> Table:
    table = Table(*config.sweep, Column("method", no_wrap=True), box=None, pad_edge=False)
    for header in ("bit/s/Hz", "± 95%", "of bound", "over budget"):
        table.add_column(header, justify="right")
    for point, setting in enumerate(config.points()):
        for index, method in enumerate(config.methods):
            rate, interval, share, violations = (
                summary[name][point, index] for name in ("rate", "rate_ci95", "share_of_bound", "violations")
            )
            names = [shown(getattr(setting, key)) for key in config.sweep] + [method.title]
            table.add_row(*map(Text, names), f"{rate:.3f}", f"{interval:.3f}", f"{share:.1%}", f"{violations:.0%}")
    return table


def report(config: Sweep, results: dict[str, np.ndarray], folder: Path, console: Console) -> None:
    summary = summarise(results)
    labels = {
        "points": np.array([point_label(config, setting) for setting in config.points()]),
        "methods": np.array([method.title for method in config.methods]),
    }
    with atomic_write(folder / "results.npz") as file:
        np.savez(file, format_version=RUN_FORMAT, **labels, **results)
    _write_csv(folder / "summary.csv", config, summary, results["rate"].shape[-1])
    with atomic_write(folder / "figure.png") as file:
        draw_figure(config, summary).savefig(file, format="png", dpi=110)
    for index, method in enumerate(config.methods):
        with EventFile(folder / "tensorboard" / folder_name(index, method.title) / "summary") as events:
            for point, rate in enumerate(summary["rate"][:, index]):
                events.log_metrics({"sweep/rate": rate, "sweep/bound": summary["bound"][point, index]}, point)
    console.print(_table(config, summary))
    console.print(f"Results are in {folder}. Curves: tensorboard --logdir {folder / 'tensorboard'}")
