"""A sweep's figure: a line for each method, and a panel for each combination of the keys that remain."""

import itertools
import math
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchhybrid.files.atomic import atomic_write
from torchhybrid.runtime.checks import require_count
from torchhybrid.sweeps.config.names import shown
from torchhybrid.sweeps.report.latex import has_maths, latex
from torchhybrid.sweeps.report.styles import dashes, styles
from torchhybrid.sweeps.report.summary import interval
from torchhybrid.sweeps.report.view import Places, Scale, View, is_number, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
PANELS_IN_A_ROW = 4
FORMATS = ("pdf", "svg", "png")
LOG_RANGE = 30  # from this ratio of its ends on, an axis is logarithmic
MOST_TICKS, MARKERS_ON_A_CURVE = 8, 6
SHORTEST_LINE = 10  # letters of a y label


class Look(NamedTuple):
    xlabel: str | None = None
    ylabel: str | None = None
    bands: bool = True


def _unless_set(setting: str, ours: Any) -> Any:
    """The user's Matplotlib style comes before ours."""
    from matplotlib import rcParams, rcParamsDefault

    return ours if rcParams[setting] == rcParamsDefault[setting] else rcParams[setting]  # type: ignore[index]


def own_size() -> Any:
    return _unless_set("figure.figsize", None)


def _text(text: str) -> str:
    """Formulas are set as such, and any other dollar sign stays one."""
    if _unless_set("text.usetex", False):
        return latex(text)
    return text if has_maths(text) else text.replace("$", r"\$")


def _positions(axes: "Axes", scale: Scale) -> list[float]:
    values = scale.values
    if not all(map(is_number, values)):
        axes.set_xticks(range(len(values)), [_text(shown(value)) for value in values])
        return list(range(len(values)))
    whole = all(isinstance(value, int) for value in values) and len(values) <= MOST_TICKS
    if min(values) > 0 and max(values) >= LOG_RANGE * min(values) and not scale.unit.startswith("dB"):
        axes.set_xscale("log")
    if whole:
        axes.set_xticks([], minor=True)
        axes.set_xticks(values, list(map(str, values)))
    return values


def _label_short_log_axis(axes: "Axes") -> None:
    """Within two decades Matplotlib labels the minor ticks too, and along x they run into each other."""
    from matplotlib import ticker

    low, high = sorted(axes.get_xlim())
    axis = axes.xaxis
    if axes.get_xscale() != "log" or high >= 100 * low or isinstance(axis.get_major_locator(), ticker.FixedLocator):
        return
    axis.set_major_locator(ticker.LogLocator(subs=(1, 3)) if high >= 10 * low else ticker.MaxNLocator(4, integer=True))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw_mean(
    axes: "Axes", x: np.ndarray, samples: np.ndarray, bands: tuple[float, float] | None, **style: Any
) -> Any:
    """`bands` are the limits of the interval, if it is to be drawn."""
    order = x.argsort(kind="stable")
    x, mean, half = x[order], samples.mean(-1)[order], interval(samples)[order]
    (line,) = axes.plot(x, mean, **style)
    if bands:
        low, high = np.clip([mean - half, mean + half], *bands)
        if len(x) == 1:
            axes.vlines(x, low, high, color=line.get_color(), linewidth=1)
        axes.fill_between(x, low, high, alpha=0.12, color=line.get_color(), linewidth=0)
    return line


def _draw_cdf(axes: "Axes", samples: np.ndarray, **style: Any) -> Any:
    """A sample that is NaN counts, but is never reached."""
    values = np.sort(samples, None)
    shares = np.arange(len(values) + 1) / len(values)
    return axes.plot(np.r_[values[0], values], shares, drawstyle="steps-post", **style)[0]


def _draw_convergence(axes: "Axes", curves: np.ndarray, method: int, **style: Any) -> Any:
    """A method that has stopped stays at its rate. One in closed form has it from the start."""
    curve = curves[method, : np.isfinite(curves).any(0).nonzero()[0].max(initial=1) + 1].copy()
    last = np.isfinite(curve).nonzero()[0].max(initial=0)
    curve[last:] = curve[last]
    return axes.plot(np.arange(1, len(curve) + 1), curve, **style)[0]


def _curves(view: View, metric: str) -> np.ndarray:
    if metric not in ("rate", "objective") or view.relative_to is not None:
        raise ValueError("A figure of convergence shows the rate or the objective itself, and takes no relative_to.")
    if (name := "curves" if metric == "rate" else "objective_curves") not in view.more:
        raise ValueError("This run has no curves. Run it again with curves: true.")
    return view.more[name]


def fit_ylabel(axes: "Axes") -> None:
    """Break the label into as many lines as the axes' height needs."""
    label = axes.yaxis.label
    text = label.get_text()
    for width in range(len(text) - 1, SHORTEST_LINE, -2) if "$" not in text and "\n" not in text else ():
        if label.get_window_extent().height <= axes.bbox.height:
            return
        label.set_text(textwrap.fill(text, width, break_long_words=False))


def _axis_labels(axes: "Axes", view: View, metric: str, look: Look) -> None:
    quantity, scale = view.quantity(metric), view.along and scale_of(view.config, view.along).title
    x, y = {"mean": (scale or "", quantity), "cdf": (quantity, "CDF"), "convergence": ("Iteration", quantity)}[
        view.kind
    ]
    axes.set_xlabel(_text(x if look.xlabel is None else look.xlabel))
    axes.set_ylabel(_text(y if look.ylabel is None else look.ylabel))


def _legend(axes: "Axes", view: View, lines: dict[tuple[int, int], Any], panel: Places) -> tuple[list[Any], list[str]]:
    """The methods, and then the dashes of each value that has lines."""
    from matplotlib.lines import Line2D

    points = [view.point(panel | places) for places in view.places(view.along, view.lines)]
    methods = range(len(view.titles))
    handles, labels = [lines[method, 0] for method in methods], [view.label(method, points) for method in methods]
    for index, places in enumerate(view.places(view.lines) if view.lines else ()):
        handles.append(Line2D([], [], color=axes.xaxis.label.get_color(), linestyle=dashes(index), linewidth=1))
        labels.append(view.named(places))
    return handles, list(map(_text, labels))


def draw_panel(axes: "Axes", view: View, metric: str, panel: int, look: Look) -> tuple[list[Any], list[str]]:
    """Draw one panel, and return the handles and the labels for a legend."""
    places = view.panels[require_count("panel", panel, 0, len(view.panels) - 1)]
    if view.along is None:
        x = np.zeros(1)
        if view.kind == "mean":
            axes.set_xticks([])
    else:
        x = np.array(_positions(axes, scale_of(view.config, view.along)))
    values: Any = {"mean": view.means, "cdf": view.samples, "convergence": lambda name: _curves(view, name)}[view.kind](
        metric
    )
    withheld, bands = view.withheld(metric), view.limits(metric) if look.bands and view.kind == "mean" else None
    values = [
        np.where(over.reshape(-1, *[1] * (each.ndim - 1)), np.nan, each)
        for over, each in zip(withheld, values, strict=True)
    ]
    looks, lines = styles(view.config.methods), {}
    for (method, style), (index, line) in itertools.product(enumerate(looks), enumerate(view.places(view.lines))):
        points = [view.point(places | line | along) for along in view.places(view.along)]
        style = style | {
            "label": _text(", ".join(filter(None, [view.label(method, points), view.named(line)]))),
            "linewidth": _unless_set("lines.linewidth", 1.2),
            "zorder": 2.9 - method / len(looks) / 2,  # the first methods lie on top
            "markersize": _unless_set("lines.markersize", 5),
        }
        style |= {"linestyle": dashes(index)} if view.lines else {}
        spaced = {"markevery": (method / len(looks) / MARKERS_ON_A_CURVE, 1 / MARKERS_ON_A_CURVE)}
        if view.kind == "mean":
            lines[method, index] = _draw_mean(axes, x, np.stack(values)[points, method], bands, **style)
        elif view.kind == "cdf":
            lines[method, index] = _draw_cdf(axes, values[points[0]][method], **style | spaced)
        else:
            lines[method, index] = _draw_convergence(axes, values[points[0]], method, **style | spaced)
    if view.kind == "convergence":
        axes.set_xscale("log")
    elif metric in ("ber", "seconds") and view.relative_to is None and (view.means(metric) > 0).any():
        axes.set(**{"yscale" if view.kind == "mean" else "xscale": "log"})
    _label_short_log_axis(axes)
    _axis_labels(axes, view, metric, look)
    if places:
        axes.set_title(_text(view.named(places)), fontsize="medium")
    if _unless_set("axes.grid", None) is None:
        axes.grid(alpha=0.3)
    return _legend(axes, view, lines, places)


def draw_figure(view: View, metrics: list[str], look: Look, size: tuple[float, float] | None) -> "Figure":
    from matplotlib.figure import Figure

    count = len(view.panels)
    panels = list(itertools.product(metrics, range(min(count, MAX_PANELS))))
    columns = min(count if count > 1 else len(panels), PANELS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    if size is not None and not (len(size) == 2 and all(0.5 <= side <= 100 for side in size)):
        raise ValueError(f"size is a width and a height in inches, from 0.5 to 100, but is {size}.")
    figure = Figure(figsize=size or own_size() or (max(4 * columns, 6), 3.8 * rows + 0.6), layout="constrained")
    first: dict[str, Axes] = {}
    legends = []
    for place, (metric, panel) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, sharey=first.get(metric))
        first.setdefault(metric, axes)
        handles, labels = draw_panel(axes, view, metric, panel, look)
        legends.append(labels)
    labels = [max(labels, key=len) for labels in zip(*legends, strict=True)]
    for across in range(min(len(labels), 2 + 2 * columns), 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=across, frameon=False, columnspacing=1
        )
        if across == 1 or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    if count > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {count} panels; summary.csv has them all")
    figure.draw_without_rendering()  # only the layout tells how high the axes are
    for axes in figure.axes:
        fit_ylabel(axes)
    return figure


def save_figure(figure: "Figure", path: Path) -> None:
    from matplotlib import rc_context

    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise ValueError(
            f"A figure's name ends in .pdf, .svg or .png, or a table's in .tex, but {path.name!r} does not."
        )
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42}):  # journals refuse the default Type 3 fonts
        figure.savefig(file, format=kind, dpi=_unless_set("savefig.dpi", 110 if path.name == "figure.png" else 200))
