"""Numbers and powers as people type them."""

import math
import re
import string
from fractions import Fraction
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

MAX_RANGE = 10**4
_UNITS = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12, "dbm": 1e-3, "dbw": 1.0}


def number(value: Any) -> Any:
    """Text as an int if it is whole, else as a float. Word processors' minus signs count."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if re.fullmatch(r"[+-]?\d+", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        hint = " Use a point for decimals and no thousands separator." if "," in text else ""
        raise ValueError(f"{value!r} is not a number.{hint}") from None


def watts(value: Any) -> float:
    """A positive power from 0.1, '100 mW' or '20dBm'."""
    match = re.fullmatch(rf"(.+?)\s*({'|'.join(_UNITS)})?", str(value).strip(), re.IGNORECASE)
    try:
        amount, unit = float(number(match[1] if match else "")), ((match and match[2]) or "w").lower()
        power = (10 ** (amount / 10) if unit.startswith("db") else amount) * _UNITS[unit]
    except (ValueError, OverflowError):
        raise ValueError(f"{value!r} is not a power; write watts (0.1, with a point) or '20 dBm'.") from None
    if not 0 < power < math.inf:
        raise ValueError(f"a power must be positive and finite, but this is {value}. For decibels write '{value} dBm'.")
    return power


def _with_unit(units: dict[str, int], example: str, value: Any) -> float:
    """`units` gives each unit's power of ten."""
    match = re.fullmatch(rf"(.*?)\s*({'|'.join(units)})?", str(value).strip(), re.IGNORECASE | re.DOTALL)
    try:
        assert match is not None
        return float(Fraction(str(number(match[1]))) * Fraction(10) ** units.get((match[2] or "").lower(), 0))
    except (ValueError, OverflowError):
        raise ValueError(f"{value!r} is not a number with a unit that fits; write it as {example}.") from None


hertz = partial(_with_unit, {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "thz": 12}, "28e9 or '28 GHz'")
seconds = partial(_with_unit, {"s": 0, "us": -6, "ns": -9, "ps": -12}, "2e-10 or '200 ps'")


def is_range(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(r"[\d\s.eE+−-]+(:[\d\s.eE+−-]+){1,2}", value) is not None


def _range(text: str) -> list[float]:
    """MATLAB's first:last or first:step:last, which includes the last."""
    first, *middle, last = (Fraction(str(number(part))) for part in text.split(":"))
    step = middle[0] if middle else 1
    count = math.floor((last - first) / step) + 1 if step else 0
    if not 1 <= count <= MAX_RANGE:
        raise ValueError(f"{text} has {max(count, 0):,} values; a range is first:step:last, with 1 to {MAX_RANGE:,}.")
    return [
        int(value) if value.denominator == 1 else float(value) for value in (first + n * step for n in range(count))
    ]


def expand_ranges(values: Any) -> Any:
    if values is None:
        return None
    return [item for value in as_list(values) for item in _expanded(value)]


def _expanded(value: Any) -> list[Any]:
    """A range may end in a unit, as in 0:10:30 dBm."""
    text = value.rstrip(string.ascii_letters) if isinstance(value, str) else value
    if not is_range(text):
        return [value]
    return _range(text) if text == value else [f"{item} {value[len(text) :]}" for item in _range(text)]


def decibel_unit(values: Any) -> str | None:
    """The unit that all these powers were typed in, if it is dBm or dBW."""
    units = {str(value).strip(" ]'").lower()[-3:] for value in as_list(values) or ()}
    return {"dbm": "dBm", "dbw": "dBW"}.get(units.pop()) if len(units) == 1 else None


def as_list(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


Real = Annotated[float, BeforeValidator(number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(number)]
Power = Annotated[float, BeforeValidator(watts)]
Hertz = Annotated[float, BeforeValidator(lambda value: hertz(value))]
Seconds = Annotated[float, BeforeValidator(lambda value: seconds(value))]
