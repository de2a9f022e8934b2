"""Labels with mathematics, and a sweep's means as a LaTeX table."""

import math
import re
import unicodedata

import numpy as np

from torchhybrid.sweeps.summary import interval, shown
from torchhybrid.sweeps.view import View, scale_of

_SPECIAL = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "µ": r"$\mu$",
    "√": r"$\surd$",
    "\n": " ",
}


def has_maths(text: str) -> bool:
    """Whether the dollar signs enclose formulas that Matplotlib can set. Such a formula holds no other command."""
    from matplotlib.mathtext import MathTextParser

    if not text.count("$") or text.count("$") % 2 or "$$" in text or "\\$" in text:
        return False
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def _character(mark: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
    if greek is None:
        return _SPECIAL.get(mark, mark)
    name = greek[2].lower().replace("lamda", "lambda")
    return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"


def latex(text: str) -> str:
    """A label in which all but its formulas stays text."""
    parts = text.split("$") if has_maths(text) else [text]
    return "".join(
        "$" + re.sub(r"(?<!\\)([#%&])", r"\\\1", part) + "$" if place % 2 else "".join(map(_character, part))
        for place, part in enumerate(parts)
    )


def _cell(mean: float, half: float) -> str:
    """Three or four digits; a very small or large mean shares a power of ten with its interval."""
    if not math.isfinite(mean):
        return "--"
    power = math.floor(math.log10(abs(mean))) if mean else 0
    shift, digits = (0, max(2, 2 - power)) if -2 <= power < 4 else (power, 2)
    text = r" \pm ".join(f"{value / 10**shift:.{digits}f}" for value in (mean, half) if math.isfinite(value))
    if shift:
        text = (f"({text})" if math.isfinite(half) else text) + rf" \times 10^{{{shift}}}"
    return f"${text}$"


def latex_table(view: View, metric: str, bands: bool) -> str:
    """A column for each value of the first swept key, and a block of rows for each combination of the others."""
    values, columns = view.means(metric), view.places(view.along)
    means, halves = values.mean(-1), interval(values) * (1 if bands else np.nan)

    def row(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    def across(text: str, side: str) -> str:
        return row(rf"\multicolumn{{{len(columns) + 1}}}{{{side}}}{{{latex(text)}}}")

    lines = [rf"\begin{{tabular}}{{l{'r' * len(columns)}}}", r"\hline", across(view.quantity(metric), "c")]
    if view.along is not None:
        scale = scale_of(view.config, view.along)
        lines.append(
            row(latex(scale.title), *(re.sub(r"^-(?=\d)", "$-$", latex(shown(value))) for value in scale.values))
        )
    for panel in view.panels:
        points = [view.point(panel | column) for column in columns]
        lines += [r"\hline", *[across(view.named(panel), "l")] * bool(panel)]
        for method in range(len(view.titles)):
            cells = (_cell(means[point, method], halves[point, method]) for point in points)
            lines.append(row(latex(view.label(method, points)), *cells))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
