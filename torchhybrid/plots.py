"""Beam patterns and convergence curves. Matplotlib is loaded only when something is drawn."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchhybrid.channels.arrays import (
    Array,
    antenna_count,
    array_response,
    require_convention,
    warn_of_degrees,
    wavelength,
)
from torchhybrid.ops.linalg import energy, squared
from torchhybrid.problem.design import Design
from torchhybrid.runtime.checks import (
    as_frequencies,
    as_matrices,
    as_real,
    complex_dtype,
    device_of,
    require_count,
    suggestion,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["beam_pattern", "plot_band_gain", "plot_beam_focus", "plot_beam_pattern", "plot_history", "plot_wiring"]

FOCUS_RANGE_DB = 20
LEAST_DBI = -50


def beam_pattern(
    matrix: Any, azimuth: Any, array: Array | None = None, *, users: int | None = None, convention: str = "paper"
) -> Tensor:
    """The gain over one isotropic antenna, [..., angles], of a beamformer [..., antennas, streams].

    Streams add in power. Angles are radians in the horizontal plane; the array is linear if not given.
    With `users`, each user's columns have a pattern of their own, [..., user, angles].
    For a precoder, `convention` is that of the channel, as in `multipath_channel`.

    Examples:
        >>> beam_pattern(design.precoder.matrix, torch.linspace(-1.5, 1.5, 90)).shape
        torch.Size([8, 90])
    """
    matrix, azimuth = (
        as_matrices("matrix", matrix, "antennas, streams", device_of(matrix, azimuth)),
        as_real("azimuth", azimuth),
    )
    matrix = matrix.to(complex_dtype([matrix]))
    if users is not None:
        if matrix.shape[-1] % require_count("users", users):
            raise ValueError(f"matrix has {matrix.shape[-1]} columns, which {users} users cannot share equally.")
        matrix = matrix.unflatten(-1, (users, -1)).movedim(-2, -3)
    antennas = matrix.shape[-2]
    if array is not None and antenna_count(array) != antennas:
        raise ValueError(f"array has {antenna_count(array)} antennas but the matrix has {antennas} rows.")
    responses = array_response(
        array or antennas, azimuth.to(matrix.device, matrix.dtype.to_real()), convention=convention
    )
    total = squared(matrix).sum((-2, -1)).clamp_min(torch.finfo(matrix.dtype).tiny)
    return antennas * squared(responses.mH @ matrix).sum(-1) / total[..., None]


def _covariance_root(covariance: Any, antennas: int) -> Tensor:
    covariance = as_matrices("covariance", covariance, "antennas, antennas").detach().to("cpu", torch.complex128)
    if covariance.shape != (antennas, antennas):
        raise ValueError(f"covariance has shape {list(covariance.shape)}; pick one sample, [{antennas}, {antennas}].")
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()


def plot_beam_pattern(
    matrix: Any,
    *,
    primary_directions: Any = None,
    to_primary: Any = None,
    array: Array | None = None,
    label: str | None = None,
    axes: "Axes | None" = None,
    users: int | None = None,
    covariance: Any = None,
    convention: str = "paper",
) -> "Axes":
    """Draw one beamformer [antennas, streams] in dBi, with the primary's directions marked.

    Give the directions in radians, or give `to_primary` [primary rx, tx] to mark the peaks of its
    own pattern that are within 10 dB of the highest. With `users`, each has a curve. The pattern
    of a sensing `covariance` [antennas, antennas] is drawn dashed. `axes` may be polar.
    `convention` is as in `beam_pattern`.

    Examples:
        >>> axes = plot_beam_pattern(design.precoder.matrix[0], to_primary=scenario.to_primary[0])
    """
    from matplotlib import pyplot
    from scipy.signal import find_peaks

    matrix = _one_sample("matrix", matrix, "antennas, streams")
    azimuth = torch.linspace(-math.pi / 2, math.pi / 2, 40 * len(matrix) + 1, dtype=torch.float64, device="cpu")
    marks, pattern_of = azimuth[:0], partial(beam_pattern, azimuth=azimuth, array=array, convention=convention)
    if primary_directions is not None:
        warn_of_degrees(primary_directions=primary_directions)
        # A linear array cannot tell front from back, so every direction folds into ±90°.
        marks = as_real("primary_directions", primary_directions).detach().cpu().flatten().sin().asin()
    elif to_primary is not None:
        leak = as_matrices("to_primary", to_primary, "primary rx, tx").detach().to(matrix)
        if leak.shape[1:] != matrix.shape[:1]:
            raise ValueError(f"to_primary has shape {list(leak.shape)}; pick one sample, [primary rx, {len(matrix)}].")
        pattern = pattern_of(leak.mH).numpy()
        marks = azimuth[find_peaks(pattern, height=pattern.max() / 10)[0]]
    axes = axes or pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]
    polar = axes.name == "polar"

    def draw(gain: Tensor, **style: Any) -> None:
        decibels = 10 * gain.clamp_min(1e-12).log10()
        # On polar axes, what lies below the centre would be lost.
        axes.plot(
            *((azimuth, decibels.clamp_min(LEAST_DBI)) if polar else (azimuth.rad2deg(), decibels)),
            linewidth=1,
            **style,
        )

    for user, gain in enumerate(pattern_of(matrix, users=users or 1)):
        draw(gain, label=f"{label or ''} user {user}".strip() if users else label)
    if covariance is not None:
        wanted = pattern_of(_covariance_root(covariance, len(matrix)))
        draw(wanted, color="black", linestyle="--", label="wanted for sensing")
    for index, angle in enumerate((marks if polar else marks.rad2deg()).tolist()):
        axes.axvline(angle, color="crimson", linestyle=":", label=None if index else "primary user")
    if polar:
        axes.set(theta_zero_location="N", theta_direction=-1, xlim=(-math.pi / 2, math.pi / 2), xlabel="Gain (dBi)")
        axes.xaxis.set_label_coords(0.25, 0.15)
        axes.set_yticks(range(LEAST_DBI + 10, 50, 20))
    else:
        axes.set(xlabel="Azimuth (degrees)", ylabel="Gain (dBi)", xlim=(-90, 90))
    axes.set_ylim(LEAST_DBI, max(float(np.asarray(line.get_ydata()).max()) for line in axes.lines) + 3)
    if label or users or len(marks) or covariance is not None:
        axes.legend(loc="lower right")
    return axes


def _one_sample(name: str, value: Any, layout: str) -> Tensor:
    matrix = as_matrices(name, value, layout).detach().to("cpu", torch.complex128)
    if matrix.ndim != len(layout.split(",")):
        raise ValueError(f"{name} has shape {list(matrix.shape)}; pick one sample, [{layout}].")
    return matrix


def plot_beam_focus(
    matrix: Any,
    carrier: float,
    *,
    distances: tuple[float, float] = (1.0, 20.0),
    frequency: float | None = None,
    array: Array | None = None,
    convention: str = "paper",
    axes: "Axes | None" = None,
) -> "Axes":
    """Draw the gain in dBi of one beamformer [antennas, streams] over azimuth and distance, in the horizontal plane.

    Args:
        carrier: in hertz; the antennas are half its wavelength apart.
        distances: the nearest and the farthest, in metres.
        frequency: that of the matrix's subcarrier, if it is not the carrier.
        convention: that of the channel, as in `multipath_channel`.

    Examples:
        >>> axes = plot_beam_focus(design.precoder.matrix[0], 28e9, distances=(0.1, 2.0))
    """
    from matplotlib import pyplot

    matrix = _one_sample("matrix", matrix, "antennas, streams")
    require_convention(convention)
    if array is not None and antenna_count(array) != len(matrix):
        raise ValueError(f"array has {antenna_count(array)} antennas but the matrix has {len(matrix)} rows.")
    if not 0 < distances[0] < distances[1] < math.inf:
        raise ValueError(f"distances is (nearest, farthest) in metres, both above 0, but is {distances}.")
    azimuth = torch.linspace(-math.pi / 2, math.pi / 2, min(6 * len(matrix), 2000) + 181, device="cpu").to(matrix.real)
    metres, length = torch.linspace(*distances, 80, device="cpu").to(azimuth), wavelength(frequency or carrier)
    sent = (matrix if convention == "paper" else matrix.conj()) / energy(matrix).clamp_min(1e-300).sqrt()
    spacing = wavelength(carrier) / length / 2
    rows = (array_response(array or len(matrix), azimuth, None, spacing, distance / length) for distance in metres)
    gains = 10 * torch.stack([len(matrix) * squared(row.mH @ sent).sum(-1) for row in rows]).clamp_min(1e-12).log10()
    axes = axes or pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    mesh = axes.pcolormesh(
        azimuth.rad2deg().numpy(),
        metres.numpy(),
        gains.numpy(),
        vmin=float(gains.max()) - FOCUS_RANGE_DB,
        rasterized=True,
    )
    axes.figure.colorbar(mesh, ax=axes, label="Gain (dBi)")
    axes.set(xlabel="Azimuth (degrees)", ylabel="Distance (m)")
    return axes


def plot_band_gain(
    matrix: Any, channel: Any, frequencies: Any, *, label: str | None = None, axes: "Axes | None" = None
) -> "Axes":
    """Draw ‖H F‖² over the most that a precoder of this power could deliver, on each subcarrier, in dB.

    Args:
        matrix: F [subcarrier, tx, streams], such as one user's columns of one sample.
        channel: that user's H [subcarrier, rx, tx].
        frequencies: [subcarrier], in hertz.

    Examples:
        >>> wide = th.channels.draw_scenario(1, rx=1, tx=16, band=th.channels.Band(4, carrier=1e11, bandwidth=2e10))
        >>> beams = th.solve(wide, th.Hardware(1), preset="fast").precoder.matrix
        >>> axes = plot_band_gain(beams[0], wide.channel[0], wide.frequencies)
    """
    from matplotlib import pyplot

    matrix = _one_sample("matrix", matrix, "subcarrier, tx, streams")
    channel = _one_sample("channel", channel, "subcarrier, rx, tx")
    if channel.shape[::2] != matrix.shape[:2]:
        raise ValueError(f"matrix is {list(matrix.shape)} and channel {list(channel.shape)}; subcarrier and tx differ.")
    share = energy(channel @ matrix) / (torch.linalg.matrix_norm(channel, 2) ** 2 * energy(matrix))
    axes = axes or pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    axes.plot(as_frequencies(frequencies, len(matrix)).cpu() / 1e9, 10 * share.log10(), label=label)
    axes.set(xlabel="Frequency (GHz)", ylabel="Gain against the best beam (dB)")
    axes.grid(alpha=0.3)
    if label:
        axes.legend()
    return axes


_CURVES = {
    "rate": "Rate (bit/s/Hz)",
    "achieved": "Achieved rate (bit/s/Hz)",
    "constraint": "Worst constraint (broken above 0)",
    "power": "Share of the power budget in use",
    "interference": "Share of the interference budget in use",
    "converged": "Share of samples that have stopped",
}


def plot_history(history: Any, curve: str = "rate", *, label: str | None = None, axes: "Axes | None" = None) -> "Axes":
    """Draw the batch's mean of one curve against the iteration, each stage after the one before.

    Args:
        history: a design solved with `history=True`, or its `history` of [iterations, ...].
        curve: such as "rate" or "residual" for every stage that has it, or "joint/rate" for one.
            "achieved", which needs `history="achieved"`, compares methods.

    Examples:
        >>> axes = plot_history(th.solve(scenario, hardware, history=True))
    """
    from matplotlib import pyplot

    curves = history.history if isinstance(history, Design) else history
    if not isinstance(curves, dict) or not curves:
        raise ValueError(
            "There is no history to draw. Pass a design from an iterative method solved with history=True."
        )
    names = [name for name in curves if curve in (name, name.partition("/")[2])]
    if not names:
        known = [*curves, *(name.partition("/")[2] for name in curves)]
        raise ValueError(f"The history has no curve {curve!r}. {suggestion(curve, known)}")
    axes, first, kind = axes or pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1], 1, curve.rpartition("/")[2]
    for name in names:
        mean = as_real(name, curves[name]).detach().cpu()[..., None].flatten(1).mean(1)
        stage = name.partition("/")[0]
        axes.plot(
            range(first, first + len(mean)),
            mean,
            label=label if label and len(names) == 1 else f"{label or ''} {stage}".strip(),
        )
        first += len(mean)
    axes.set(xlabel="Iteration", ylabel=_CURVES.get(kind, kind.replace("_", " ").capitalize()))
    if kind in ("residual", "change"):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    axes.legend()
    return axes


def plot_wiring(analog: Any, *, axes: "Axes | None" = None) -> "Axes":
    """Draw which antenna joins which chain, for one sample's analog stage [antennas, chains].

    A mark's area follows the weight's power, and its colour the phase.

    Examples:
        >>> axes = plot_wiring(th.solve(scenario[0], th.Hardware(2, connectivity="dynamic")).precoder.analog)
    """
    from matplotlib import pyplot

    weights = as_matrices("analog", analog, "antennas, chains").numpy(force=True)
    if weights.ndim != 2:
        raise ValueError(f"analog has shape {list(weights.shape)}; pick one sample, [antennas, chains].")
    axes = axes or pyplot.subplots(figsize=(7, 1.4 + 0.3 * weights.shape[1]), layout="constrained")[1]
    (antenna, chain), joined = weights.nonzero(), weights[weights.nonzero()]
    areas = min(3000 / len(weights), 100) * abs(joined) ** 2 / (abs(joined) ** 2).max(initial=1e-300)
    marks = axes.scatter(antenna, chain, areas, np.angle(joined), cmap="hsv", vmin=-np.pi, vmax=np.pi, edgecolors="0.2")
    axes.figure.colorbar(marks, ax=axes, label="Phase (rad)")
    axes.set(xlabel="Antenna", ylabel="Chain", yticks=range(weights.shape[1]), ylim=(-0.5, weights.shape[1] - 0.5))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return axes
