"""Beam patterns. Matplotlib is loaded only when something is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhybrid.channels.arrays import Array, antenna_count, array_response
from torchhybrid.ops.checks import as_tensor
from torchhybrid.ops.linalg import squared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["beam_pattern", "plot_beam_pattern"]


def beam_pattern(matrix: Tensor, azimuth: Tensor, array: Array | None = None) -> Tensor:
    """The gain over one isotropic antenna, [..., angles], of a beamformer [..., antennas, streams].

    Streams add in power. Angles are radians in the horizontal plane; the array is linear if not given.
    """
    antennas = matrix.shape[-2]
    if array is not None and antenna_count(array) != antennas:
        raise ValueError(f"array has {antenna_count(array)} antennas but the matrix has {antennas} rows.")
    responses = array_response(array or antennas, azimuth.to(matrix.device, matrix.dtype.to_real()))
    total = squared(matrix).sum((-2, -1)).clamp_min(torch.finfo(matrix.dtype).tiny)
    return antennas * squared(responses.mH @ matrix).sum(-1) / total[..., None]


def plot_beam_pattern(
    matrix: Tensor,
    *,
    primary_directions: Tensor | Sequence[float] | None = None,
    to_primary: Tensor | None = None,
    array: Array | None = None,
    label: str | None = None,
    axes: "Axes | None" = None,
) -> "Axes":
    """Draw one beamformer [antennas, streams] in dBi, with the primary's directions marked.

    Give the directions in radians, or give `to_primary` [primary rx, tx] to mark the peaks of its
    own pattern that are within 10 dB of the highest.

    >>> plot_beam_pattern(design.precoder.matrix[0], to_primary=scenario.to_primary[0])
    """
    from matplotlib import pyplot
    from scipy.signal import find_peaks

    matrix = as_tensor("matrix", matrix).detach().to("cpu", torch.complex128)
    if matrix.ndim != 2:
        raise ValueError(f"matrix has shape {list(matrix.shape)}; pick one sample, [antennas, streams].")
    azimuth = torch.linspace(-math.pi / 2, math.pi / 2, 40 * len(matrix) + 1, dtype=torch.float64, device="cpu")
    marks = azimuth[:0]
    if primary_directions is not None:
        # A linear array cannot tell front from back, so every direction folds into ±90°.
        marks = as_tensor("primary_directions", primary_directions).detach().cpu().flatten().sin().asin()
    elif to_primary is not None:
        heard = beam_pattern(as_tensor("to_primary", to_primary).detach().to(matrix).mH, azimuth, array).numpy()
        marks = azimuth[find_peaks(heard, height=heard.max() / 10)[0]]
    axes = axes or pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]
    gain = 10 * beam_pattern(matrix, azimuth, array).clamp_min(1e-12).log10()
    axes.plot(azimuth.rad2deg(), gain, label=label, linewidth=1)
    for index, angle in enumerate(marks.rad2deg().tolist()):
        axes.axvline(angle, color="crimson", linestyle=":", label=None if index else "primary user")
    axes.set(xlabel="azimuth (degrees)", ylabel="gain (dBi)", xlim=(-90, 90), ylim=(-50, None))
    if label or len(marks):
        axes.legend(loc="lower right")
    return axes
