"""Labels with mathematics, and a sweep's means as a LaTeX table."""

import math
import re
import unicodedata
import warnings

import numpy as np

from torchhybrid.sweeps.config.names import shown
from torchhybrid.sweeps.report.summary import interval
from torchhybrid.sweeps.report.view import View, scale_of

_SPECIAL = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
    '"': "''",
}
# What LaTeX can set in a formula without a package. Greek letters go by their names, unless they look like Latin ones.
_SYMBOLS = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", (rf"\mathrm{{{letter}}}" for letter in "ABEZHIKMNOPTXo"), strict=True)) | {
    "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "≪": r"\ll", "≫": r"\gg", "∼": r"\sim", "∝": r"\propto",
    "±": r"\pm", "×": r"\times", "·": r"\cdot", "⋅": r"\cdot", "−": "-", "∞": r"\infty", "√": r"\surd", "∈": r"\in",
    "→": r"\rightarrow", "←": r"\leftarrow", "↔": r"\leftrightarrow", "↑": r"\uparrow", "↓": r"\downarrow", "‖": r"\|",
    "∑": r"\sum", "∂": r"\partial", "∇": r"\nabla", "ℓ": r"\ell", "°": r"{}^\circ", "′": "{}'", "ς": r"\varsigma",
    "ϑ": r"\vartheta", "∆": r"\Delta",
}  # fmt: skip
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau upsilon phi chi psi omega"
)
_TEXT = "–—‘’“”…"  # with Latin-1 and accented Latin letters, what pdfLaTeX reads as it is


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


def _symbol(mark: str) -> str | None:
    """The character in a formula, if it needs one."""
    if mark.isascii() or mark in _SYMBOLS:
        return _SYMBOLS.get(mark)
    plain, kind = unicodedata.normalize("NFKC", mark), unicodedata.decomposition(mark).partition(" ")[0]
    if kind in ("<super>", "<sub>"):
        return f"{{}}{'^' if kind == '<super>' else '_'}{{{_formula(plain)}}}"
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], ""))
    if greek is None or greek[2].lower() not in _GREEK.split():
        return None
    name = greek[2].lower().replace("lamda", "lambda")
    return _SYMBOLS.get(plain) or f"\\{name if greek[1] == 'SMALL' else name.capitalize()}"


def _formula(text: str) -> str:
    text = re.sub(r"(?<!\\)([#%&])", r"\\\1", text)
    return "".join(mark if (symbol := _symbol(mark)) is None else f"{symbol} " for mark in text)


def _character(mark: str) -> str:
    return _SPECIAL.get(mark, mark) if (symbol := _symbol(mark)) is None else f"${symbol}$"


def latex(text: str) -> str:
    """A label in which all but its formulas stays text."""
    text = unicodedata.normalize("NFC", text)
    parts = text.split("$") if has_maths(text) else [text]
    result = "".join(
        f"${_formula(part)}$" if place % 2 else "".join(map(_character, part)) for place, part in enumerate(parts)
    )
    if foreign := [mark for mark in result if ord(mark) > 0x17F and mark not in _TEXT]:
        warnings.warn(f"pdfLaTeX cannot set {foreign[0]!r} in {text!r}. Use LuaLaTeX, or another label.", stacklevel=2)
    return result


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
    values, columns, withheld = view.means(metric), view.places(view.along), view.withheld(metric)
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
            cells = (
                "infeasible" if withheld[point, method] else _cell(means[point, method], halves[point, method])
                for point in points
            )
            lines.append(row(latex(view.label(method, points)), *cells))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
