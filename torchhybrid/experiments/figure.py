"""A sweep's figure: the first swept key along x, the others as panels, a line for each method."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from torchhybrid.experiments.config import Sweep
from torchhybrid.experiments.summary import shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
PANELS_IN_A_ROW = 4
_LABELS = {
    "rate": "rate (bit/s/Hz)",
    "share_of_bound": "share of the digital bound",
    "violations": "share of samples over the primary's budget",
    "efficiency": "energy efficiency (bit/s/Hz/W)",
    "snr_db": "SNR (dB)",
}


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would read it as mathematics


def _positions(axes: "Axes", values: list[Any]) -> list[float]:
    numbers = [value[0] if isinstance(value, list) and len(value) == 1 else value for value in values]
    if all(isinstance(number, int | float) for number in numbers):
        if min(numbers) > 0 and max(numbers) >= 30 * min(numbers):
            axes.set_xscale("log")
        elif all(isinstance(number, int) for number in numbers) and len(numbers) <= 12:
            axes.set_xticks(numbers)
        return numbers
    axes.set_xticks(range(len(values)), [_literal(shown(value)) for value in values])
    return list(range(len(values)))


def draw_figure(config: Sweep, summary: dict[str, np.ndarray]) -> "Figure":
    from matplotlib.figure import Figure

    (x_key, x_values), *others = config.sweep.items() or [("", [""])]
    settings = list(itertools.product(*(values for _, values in others)))
    panels = list(itertools.product(config.plot, range(min(len(settings), MAX_PANELS))))
    columns = min(len(settings) if len(settings) > 1 else len(panels), PANELS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4 * columns, 6.5), 3.8 * rows + 0.6), layout="constrained")
    first: dict[str, Axes] = {}
    for place, (metric, panel) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, sharey=first.get(metric))
        first.setdefault(metric, axes)
        x = _positions(axes, x_values)
        means = summary[metric].reshape(len(x), len(settings), -1)
        halves = summary.get(f"{metric}_ci95", 0 * means).reshape(means.shape)
        lines = []
        for index, (method, marker) in enumerate(zip(config.methods, itertools.cycle("osD^vP<>X"))):
            mean, half = means[:, panel, index], halves[:, panel, index]
            style = "--" if method.preset == "paper" else "-"
            lines += axes.plot(x, mean, marker=marker, markersize=3.5, linewidth=1.2, linestyle=style)
            axes.fill_between(x, mean - half, mean + half, alpha=0.12, color=lines[-1].get_color(), linewidth=0)
        title = ", ".join(f"{key} = {shown(value)}" for (key, _), value in zip(others, settings[panel], strict=True))
        axes.set(xlabel=_LABELS.get(x_key, x_key), ylabel=_LABELS[metric], title=_literal(title))
        axes.grid(alpha=0.3)
    titles = [_literal(method.title) for method in config.methods]
    figure.legend(lines, titles, loc="outside lower center", ncols=min(len(titles), 2 + columns), frameon=False)
    if len(settings) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(settings)} panels; summary.csv has them all")
    return figure
