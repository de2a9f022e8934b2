"""A sweep's figure: the first swept key along x, the others as panels, a line for each method."""

import itertools
import math
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchhybrid.files.atomic import atomic_write
from torchhybrid.ops.checks import require_count, suggestion
from torchhybrid.sweeps.config import Method, Sweep
from torchhybrid.sweeps.summary import interval, per_sample, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
PANELS_IN_A_ROW = 4
FORMATS = ("pdf", "svg", "png")
_METRICS = {
    "rate": ("Rate", "bit/s/Hz"),
    "weakest": ("Rate of the weakest user", "bit/s/Hz"),
    "share_of_bound": ("Share of the bound", ""),
    "violations": ("Share of samples over the primary's budget", ""),
    "infeasible": ("Share of infeasible designs", ""),
    "efficiency": ("Energy efficiency", "bit/s/Hz/W"),
    "objective": ("Objective", ""),
    "sensing_error": ("Squared error of the sensing covariance", ""),
}
_KEYS = {
    "snr_db": "SNR (dB)",
    "tx": "Transmit antennas",
    "rx": "Receive antennas",
    "chains": "RF chains",
    "tx_chains": "RF chains at the transmitter",
    "rx_chains": "RF chains at the receiver",
    "phase_bits": "Phase resolution (bits)",
    "max_power": "Power budget (W)",
    "max_interference": "Interference budget (W)",
    "noise_power": "Noise power (W)",
    "primaries": "Primary users",
    "users": "Secondary users",
    "primary_tx": "Transmit antennas of the primary",
    "primary_rx": "Receive antennas of the primary",
    "primary_streams": "Streams of the primary",
    "channel_error": "Channel error (share of the RMS gain)",
    "spread_degrees": "Angular spread (degrees)",
    "max_delay": "Longest delay (OFDM symbols)",
    "min_rates": "Least rate (bit/s/Hz)",
    "max_antenna_power": "Power limit of an antenna (W)",
    "bandwidth": "Bandwidth (Hz)",
    "squint": "Bandwidth / carrier",
}
# Okabe and Ito's colours, which colour-blind readers can tell apart. In grey, the markers do it.
_BLUE, _RED, _GREEN, _PINK, _ORANGE, _SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_STYLES = {
    "digital": ("black", "o"), "joint": (_RED, "s"), "admm": (_BLUE, "^"), "admm-frobenius": (_GREEN, "v"),
    "omp": (_PINK, "D"), "pe-altmin": (_ORANGE, "<"), "mo-altmin": (_SKY, ">"), "sohrabi-yu": ("grey", "P"),
    "cvxpy": ("grey", "x"), "sdr-altmin": (_ORANGE, "p"), "sic": (_SKY, "h"), "wmmse": ("grey", "+"),
    "zf": (_BLUE, "1"), "rzf": (_SKY, "2"), "bd": (_GREEN, "3"), "phased-zf": (_ORANGE, "d"),
    "hybrid-bd": (_BLUE, "X"), "two-stage": (_PINK, "4"), "delay-phase": (_GREEN, "8"),
}  # fmt: skip
_OWN_COLOURS = ("#332288", "#882255", "#117733", "#999933", "#661100", "#44AA99", "#AA4499")
_OWN_MARKERS = ("*", (4, 1, 0), (6, 1, 0), (3, 1, 0), (4, 1, 45), (3, 1, 180), (5, 2, 0), (8, 2, 0), "H", "8", "|")
_DASHES = {None: "-", "default": "-", "fast": ":", "paper": "--"}


def style(method: Method) -> dict[str, Any]:
    """The same in every figure: it depends on what the method is, and not on its place or its label."""
    variant = f"{sorted(method.options.items())}{method.robust}{method.own_keys or ''}"
    number = zlib.crc32(f"{method.name.rpartition(':')[2]}{variant}".encode())
    own = _OWN_COLOURS[number % len(_OWN_COLOURS)], _OWN_MARKERS[number % len(_OWN_MARKERS)]
    plain = method.name in _STYLES and not (method.options or method.robust or method.own_keys)
    colour, marker = _STYLES[method.name] if plain else own
    fill = "white" if _DASHES[method.preset] != "-" else colour
    dashes = _DASHES[method.preset] if plain or method.preset else "-."
    return {
        "color": colour,
        "marker": marker,
        "linestyle": dashes,
        "markerfacecolor": fill,
        "markersize": 5 if plain else 7,
    }


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would read it as mathematics


def _words(key: str) -> str:
    return _KEYS.get(key, key.replace("_", " ").capitalize())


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


def _panels(config: Sweep) -> list[dict[str, Any]]:
    others = list(config.sweep)[1:]
    return [
        dict(zip(others, values, strict=True)) for values in itertools.product(*(config.sweep[key] for key in others))
    ]


def draw_panel(
    axes: "Axes",
    config: Sweep,
    arrays: dict[str, np.ndarray],
    metric: str,
    panel: int,
    relative_to: str | None,
    xlabel: str | None,
    ylabel: str | None,
) -> tuple[list[Any], list[str]]:
    """Draw one panel, and return the handles and the labels for a legend."""
    if metric not in _METRICS:
        raise ValueError(f"Unknown metric {metric!r}. {suggestion(metric, _METRICS)}")
    titles, panels, (name, unit) = [method.title for method in config.methods], _panels(config), _METRICS[metric]
    key, values = next(iter(config.sweep.items()), ("", [""]))
    x = np.array(_positions(axes, values))
    order = x.argsort(kind="stable")
    samples = per_sample(arrays, metric)
    samples = samples.reshape(len(x), len(panels), *samples.shape[1:])[
        order, require_count("panel", panel, 0, len(panels) - 1)
    ]
    if name == "Rate" and (
        config.users or "users" in config.sweep or not np.array_equal(arrays["weakest"], arrays["rate"], equal_nan=True)
    ):
        name = "Weighted sum rate" if config.weights or "weights" in config.sweep else "Sum rate"
    if relative_to is not None:
        if relative_to not in titles:
            raise ValueError(f"There is no method {relative_to!r} in this run. {suggestion(relative_to, titles)}")
        samples, name = (
            samples - samples[:, [titles.index(relative_to)]],
            f"{name} minus that of {_literal(relative_to)}",
        )
    lines, labels = [], []
    for index, method in enumerate(config.methods):
        mean, half = samples[:, index].mean(-1), interval(samples[:, index])
        cheats = (per_sample(arrays, "infeasible")[panel :: len(panels), index]).any()
        labels.append(_literal(method.title) + " (some infeasible)" * bool(cheats))
        lines += axes.plot(x[order], mean, linewidth=1.2, label=labels[-1], **style(method))
        if len(x) == 1:
            axes.vlines(x, mean - half, mean + half, color=lines[-1].get_color(), linewidth=1)
        axes.fill_between(x[order], mean - half, mean + half, alpha=0.12, color=lines[-1].get_color(), linewidth=0)
    axes.set_xlabel(_words(key) if xlabel is None else xlabel)
    axes.set_ylabel((f"{name} ({unit})" if unit else name) if ylabel is None else ylabel)
    if panels[panel]:
        axes.set_title(
            _literal(", ".join(f"{_words(k)}: {shown(v)}" for k, v in panels[panel].items())), fontsize="medium"
        )
    axes.grid(alpha=0.3)
    return lines, labels


def draw_figure(
    config: Sweep,
    arrays: dict[str, np.ndarray],
    metrics: list[str],
    relative_to: str | None,
    xlabel: str | None,
    ylabel: str | None,
) -> "Figure":
    from matplotlib.figure import Figure

    count = len(_panels(config))
    panels = list(itertools.product(metrics, range(min(count, MAX_PANELS))))
    columns = min(count if count > 1 else len(panels), PANELS_IN_A_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4 * columns, 6), 3.8 * rows + 0.6), layout="constrained")
    first: dict[str, Axes] = {}
    legend = []
    for place, (metric, panel) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, sharey=first.get(metric))
        first.setdefault(metric, axes)
        lines, labels = draw_panel(axes, config, arrays, metric, panel, relative_to, xlabel, ylabel)
        legend.append(labels)
    titles = [max(labels, key=len) for labels in zip(*legend, strict=True)]
    figure.legend(lines, titles, loc="outside lower center", ncols=min(len(titles), 2 + columns), frameon=False)
    if count > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {count} panels; summary.csv has them all")
    return figure


def save_figure(figure: "Figure", path: Path) -> None:
    from matplotlib import rc_context

    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise ValueError(f"A figure's name ends in .pdf, .svg or .png, but {path.name!r} does not.")
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42}):  # journals refuse the default Type 3 fonts
        figure.savefig(file, format=kind, dpi=110 if path.name == "figure.png" else 200)
