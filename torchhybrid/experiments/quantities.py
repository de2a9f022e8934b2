"""Numbers and powers as people type them."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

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


def as_list(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


Real = Annotated[float, BeforeValidator(number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(number)]
Power = Annotated[float, BeforeValidator(watts)]
