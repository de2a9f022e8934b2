"""Each method's colour and marker. A method keeps them from figure to figure, unless another one there has them."""

import zlib
from collections.abc import Sequence
from typing import Any

from torchhybrid.sweeps.config.keys import Method

# Okabe and Ito's colours, then Tol's, which colour-blind readers can tell apart. In grey, the markers do it.
_BLUE, _RED, _GREEN, _PINK, _ORANGE, _SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_OWN_COLOURS = ("#332288", "#882255", "#999933", "#661100", "#AA4499")
_COLOURS = (*_OWN_COLOURS, _BLUE, _GREEN, _ORANGE, _PINK, _SKY, "grey", _RED, "black")
_OWN_MARKERS = ("*", (4, 1, 0), (6, 2, 0), "X", "d")
_MARKERS = (*_OWN_MARKERS, "^", "v", "D", "<", ">", "P", "x", "+", "s", "o", "1", "2", "3", "4", "|", "_")
_STYLES = {
    "digital": ("black", "o"), "joint": (_RED, "s"), "admm": (_BLUE, "^"), "admm-frobenius": (_GREEN, "v"),
    "omp": (_PINK, "D"), "pe-altmin": (_ORANGE, "<"), "mo-altmin": (_SKY, ">"), "sohrabi-yu": ("grey", "P"),
    "cvxpy": ("grey", "x"), "sdr-altmin": (_ORANGE, "d"), "sic": (_SKY, "X"), "wmmse": ("grey", "+"),
    "zf": (_BLUE, "^"), "rzf": (_SKY, ">"), "bd": (_GREEN, "<"), "phased-zf": (_ORANGE, "d"),
    "hybrid-bd": (_BLUE, "X"), "two-stage": (_PINK, "D"), "delay-phase": (_GREEN, "P"),
    "learned": (_PINK, "*"), "local-rzf": (_ORANGE, "v"),
}  # fmt: skip
_PRESET_DASHES = {None: "-", "default": "-", "fast": ":", "paper": "--"}


def dashes(index: int) -> Any:
    """Solid, dashed, dotted, and then a dash with more and more dots."""
    return ("-", "--", ":")[index] if index < 3 else (0, (5, 1.5, *(1, 1.5) * (index - 2)))


def _unused(wanted: Any, choices: Sequence[Any], used: list[Any]) -> Any:
    used.append(min((wanted, *choices), key=used.count))
    return used[-1]


def _variant(method: Method) -> str:
    return f"{method.options or ''}{'robust' * method.robust}{method.own_keys or ''}"


def styles(methods: Sequence[Method]) -> list[dict[str, Any]]:
    """Keywords for `Axes.plot`. A colour cycle that the user has set takes the place of our colours."""
    from matplotlib import rcParams, rcParamsDefault

    cycle = rcParams["axes.prop_cycle"]
    own_cycle = cycle.by_key().get("color") if cycle != rcParamsDefault["axes.prop_cycle"] else None
    colours: list[Any] = []
    markers: list[Any] = []
    looks = {}

    def priority(index: int) -> tuple[bool, ...]:
        return methods[index].name not in _STYLES, bool(_variant(methods[index])), bool(methods[index].preset)

    for index in sorted(range(len(methods)), key=priority):
        method = methods[index]
        number = zlib.crc32(f"{method.name.rpartition(':')[2]}{_variant(method)}".encode())
        own = _OWN_COLOURS[number % len(_OWN_COLOURS)], _OWN_MARKERS[number // 7 % len(_OWN_MARKERS)]
        colour, marker = _STYLES.get(method.name, own)
        plain = method.name in _STYLES and not (_variant(method) and marker in markers)
        colour = own_cycle[index % len(own_cycle)] if own_cycle else _unused(colour, _COLOURS, colours)
        looks[index] = {
            "color": colour,
            "marker": _unused(marker, _MARKERS, markers),
            "linestyle": _PRESET_DASHES[method.preset] if plain or method.preset else "-.",
        }
        looks[index] |= {"markerfacecolor": "white"} if _PRESET_DASHES[method.preset] != "-" else {}
    return [looks[index] for index in range(len(methods))]
