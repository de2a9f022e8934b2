"""The projection, water-filling and the rate in the caller's own units, with broadcast batch axes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets, stack_users
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.projection import project
from torchhybrid.ops.rate import combined_rate
from torchhybrid.ops.waterfilling import fill

Level = Tensor | float


def _amplitude(name: str, level: Level | None, like: Tensor) -> Tensor:
    """The square root of a power, shaped to scale a batch of matrices."""
    if level is None:
        raise ValueError(f"{name} is missing; each primary user needs a budget.")
    power = torch.as_tensor(level, dtype=torch.float64, device=like.device)
    if not (power.isfinite() & (power > 0)).all():
        raise ValueError(f"{name} must be positive and finite, but is {level}.")
    return power.sqrt()[..., None, None]


def _budgets(
    matrix: Tensor,
    antennas: int,
    amplitude: Tensor,
    to_primary: Tensor | Sequence[Tensor] | None,
    max_interference: Level | Sequence[Level] | None,
) -> tuple[Tensor, Budgets]:
    """The matrix and the normalised budgets, broadcast against each other."""
    links = [] if to_primary is None else [to_primary] if isinstance(to_primary, Tensor) else list(to_primary)
    limits = max_interference if isinstance(max_interference, Sequence) else [max_interference] * len(links)
    if len(limits) != len(links):
        raise ValueError(f"max_interference has {len(limits)} budgets for {len(links)} primary users.")
    if any(link.shape[-1] != antennas for link in links):
        raise ValueError(f"to_primary must be [..., primary rx, {antennas}]. Is it transposed?")
    leaks = [
        link.to(DOUBLE) * amplitude / _amplitude("max_interference", limit, matrix)
        for link, limit in zip(links, limits, strict=True)
    ]
    batch = torch.broadcast_shapes(matrix.shape[:-2], *(leak.shape[:-2] for leak in leaks))
    return matrix.expand(*batch, -1, -1), Budgets.of(stack_users(leaks, batch, antennas, matrix))


def project_onto_budgets(
    precoder: Tensor,
    *,
    max_power: Level = 1.0,
    to_primary: Tensor | Sequence[Tensor] | None = None,
    max_interference: Level | Sequence[Level] | None = None,
) -> Tensor:
    """The matrix nearest to `precoder` [..., tx, streams] with ‖F‖² ≤ P and each ‖G F‖² ≤ I: Π_S.

    >>> feasible = project_onto_budgets(precoder, to_primary=h_ps, max_interference=0.1)
    """
    amplitude = _amplitude("max_power", max_power, precoder)
    scaled = precoder.to(DOUBLE) / amplitude
    scaled, budgets = _budgets(scaled, precoder.shape[-2], amplitude, to_primary, max_interference)
    return (budgets.shrink(project(scaled, budgets)[0]) * amplitude).to(precoder.dtype.to_complex())


def water_filling(
    channel: Tensor,
    streams: int,
    *,
    noise_power: Level = 1.0,
    max_power: Level = 1.0,
    to_primary: Tensor | Sequence[Tensor] | None = None,
    max_interference: Level | Sequence[Level] | None = None,
) -> Tensor:
    """The F [..., tx, streams] that maximises log det(I + H F F^H H^H / σ²) within the budgets.

    >>> precoder = water_filling(channel, 4, noise_power=0.1, to_primary=h_ps, max_interference=1.0)
    """
    if not 1 <= streams <= min(channel.shape[-2:]):
        raise ValueError(f"streams is {streams}, but this channel carries 1 to {min(channel.shape[-2:])}.")
    amplitude = _amplitude("max_power", max_power, channel)
    scaled = channel.to(DOUBLE) * amplitude / _amplitude("noise_power", noise_power, channel)
    scaled, budgets = _budgets(scaled, channel.shape[-1], amplitude, to_primary, max_interference)
    return (fill(scaled, budgets, streams).precoder * amplitude).to(channel.dtype.to_complex())


def rate(
    channel: Tensor, precoder: Tensor, combiner: Tensor, *, noise_power: Level = 1.0, from_primary: Tensor | None = None
) -> Tensor:
    """log₂ det(I + (W^H Q W)⁻¹ W^H H F F^H H^H W) in bit/s/Hz, with Q = J J^H + σ² I.

    H is [..., rx, tx], F [..., tx, streams], W [..., rx, streams] and J [..., rx, primary streams].

    >>> bits = rate(channel, design.precoder.matrix, design.combiner.matrix, noise_power=0.1)
    """
    noise = _amplitude("noise_power", noise_power, channel)
    signal = channel.to(DOUBLE) @ precoder.to(DOUBLE) / noise
    jammer = signal[..., :0] if from_primary is None else from_primary.to(DOUBLE) / noise
    return combined_rate(signal, combiner.to(DOUBLE), jammer).to(channel.dtype.to_real())
