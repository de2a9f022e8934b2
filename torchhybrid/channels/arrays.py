"""Responses of uniform linear and planar arrays."""

import math
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.checks import as_real, device_of, require_count
from torchhybrid.ops.phases import phasor

Array = int | tuple[int, int]  # the antennas of a linear array, or (columns, rows) of a planar one


def antenna_count(array: Array, name: str = "array") -> int:
    sides = array if isinstance(array, tuple | list) else (array,)
    if len(sides) not in (1, 2):
        raise ValueError(f"{name} is a number of antennas or (columns, rows), but is {array!r}.")
    return math.prod(require_count(name, side) for side in sides)


def array_response(array: Array, azimuth: Any, zenith: Any = None, spacing: Any = 0.5) -> Tensor:
    """Unit-norm responses [..., antennas, paths] for angles [..., paths] in radians.

    Element m of a linear array has the phase 2π · spacing · m · sin(azimuth), with the spacing in
    wavelengths. Element (m, n) of a planar array is antenna m · rows + n, and has
    2π · spacing · (m · sin(azimuth) · sin(zenith) + n · cos(zenith)).

    Examples:
        >>> array_response(64, torch.tensor([0.0, 0.5])).shape
        torch.Size([64, 2])
    """
    azimuth = torch.atleast_1d(as_real("azimuth", azimuth).to(device_of(azimuth, zenith, spacing) or "cpu"))
    zenith = None if zenith is None else torch.atleast_1d(as_real("zenith", zenith).to(azimuth.device))
    spacing = spacing if isinstance(spacing, float | int) else as_real("spacing", spacing).to(azimuth.device)
    index = torch.arange(antenna_count(array), dtype=azimuth.dtype, device=azimuth.device)[:, None]
    across = azimuth.sin()[..., None, :]
    if not isinstance(array, tuple | list):
        distance = index * across
    elif zenith is None:
        distance = (index // array[1]) * across
    else:
        zenith = zenith[..., None, :]
        distance = (index // array[1]) * across * zenith.sin() + (index % array[1]) * zenith.cos()
    return phasor(2 * math.pi * spacing * distance) / len(index) ** 0.5
