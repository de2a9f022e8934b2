"""The public building blocks: in the caller's own units, for NumPy or torch, with broadcast batch axes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.autograd import first_order, refuse_transforms
from torchhybrid.ops.budgets import Budgets, stack_primaries
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.phases import MAX_PHASE_BITS, unit_modulus
from torchhybrid.ops.projection import project
from torchhybrid.ops.rate import combined_rate, separate
from torchhybrid.ops.waterfilling import fill
from torchhybrid.runtime.checks import (
    as_level,
    as_matrices,
    as_tensor,
    common_batch,
    complex_dtype,
    device_of,
    require_count,
    require_finite,
)
from torchhybrid.runtime.modes import exact


def _amplitude(name: str, level: Any, like: Tensor) -> Tensor:
    """The square root of a power, shaped to scale a batch of matrices."""
    if level is None:
        raise ValueError(f"{name} is missing; each primary user needs a budget.")
    return as_level(name, level, like.device).sqrt()[..., None, None]


def _searched(name: str, value: Any, layout: str, device: torch.device | None = None) -> Tensor:
    """A matrix that goes into a search for multipliers."""
    matrix = as_matrices(name, value, layout, device)
    refuse_transforms(matrix)
    require_finite(name, matrix)
    return matrix


def _budgets(
    matrix: Tensor, antennas: int, amplitude: Tensor, to_primary: Any, max_interference: Any
) -> tuple[Tensor, Budgets]:
    """The matrix and the normalised budgets, broadcast against each other."""
    given = [] if to_primary is None else list(to_primary) if isinstance(to_primary, Sequence) else [to_primary]
    links = [_searched("to_primary", link, "primary rx, tx", matrix.device) for link in given]
    limits = max_interference if isinstance(max_interference, Sequence) else [max_interference] * len(links)
    if len(limits) != len(links):
        raise ValueError(f"max_interference has {len(limits)} budgets for {len(links)} primary users.")
    if any(link.shape[-1] != antennas for link in links):
        raise ValueError(f"to_primary must be [..., primary rx, {antennas}]. Is it transposed?")
    leaks = [
        link.to(DOUBLE) * amplitude / _amplitude("max_interference", limit, matrix)
        for link, limit in zip(links, limits, strict=True)
    ]
    refuse_transforms(matrix, *leaks)
    batch = common_batch(
        {"the matrix": matrix.shape[:-2]} | {f"to_primary[{n}]": g.shape[:-2] for n, g in enumerate(leaks)}
    )
    return matrix.expand(*batch, -1, -1), Budgets.of(stack_primaries(leaks, batch, antennas, matrix))


def nearest_phases(matrix: Any, bits: int | None = None, mask: Any = None) -> Tensor:
    """Π_F, the nearest matrix of unit-modulus entries: z / |z|, and 1 for 0.

    Args:
        matrix: [..., antennas, chains].
        bits: round the phases to multiples of 2π / 2^bits. The gradient passes straight through.
        mask: boolean [antennas, chains]; entries outside it become 0.

    Examples:
        >>> nearest_phases(torch.tensor([3j, -2 + 0.1j]))[0]
        tensor(0.+1.j)
    """
    matrix = as_tensor("matrix", matrix)
    if bits is not None:
        require_count("bits", bits, most=MAX_PHASE_BITS)
    if mask is not None:
        mask = as_tensor("mask", mask).to(matrix.device)
        common_batch({"matrix": matrix.shape, "mask": mask.shape})
    return unit_modulus(matrix, bits, mask)


@exact
def project_onto_budgets(
    precoder: Any, *, max_power: Any = 1.0, to_primary: Any = None, max_interference: Any = None
) -> Tensor:
    """Π_S: the F nearest to `precoder` with ‖F‖² ≤ `max_power` and each ‖G F‖² ≤ `max_interference`.

    Args:
        precoder: [..., tx, streams].
        to_primary: G [..., primary rx, tx], or a list of them.

    Examples:
        >>> feasible = project_onto_budgets(torch.ones(16, 2), to_primary=h_ps, max_interference=0.1)
        >>> feasible.shape
        torch.Size([8, 16, 2])
    """
    precoder = _searched(
        "precoder", precoder, "tx, streams", device_of(precoder, to_primary, max_power, max_interference)
    )
    amplitude = _amplitude("max_power", max_power, precoder)
    scaled, budgets = _budgets(
        precoder.to(DOUBLE) / amplitude, precoder.shape[-2], amplitude, to_primary, max_interference
    )
    return first_order((budgets.shrink(project(scaled, budgets)[0]) * amplitude).to(complex_dtype([precoder])))


@exact
def water_filling(
    channel: Any,
    streams: int,
    *,
    noise_power: Any = 1.0,
    max_power: Any = 1.0,
    to_primary: Any = None,
    max_interference: Any = None,
) -> Tensor:
    """The F [..., tx, streams] that maximises log det(I + H F F^H H^H / σ²) within the budgets.

    Args:
        channel: H [..., rx, tx].
        to_primary: G [..., primary rx, tx], or a list of them.

    Examples:
        >>> water_filling(h_ss, 2, noise_power=0.1, to_primary=h_ps, max_interference=1.0).shape
        torch.Size([8, 16, 2])
    """
    device = device_of(channel, to_primary, noise_power, max_power, max_interference)
    channel = _searched("channel", channel, "rx, tx", device)
    if require_count("streams", streams) > min(channel.shape[-2:]):
        raise ValueError(f"streams is {streams}, but this channel carries 1 to {min(channel.shape[-2:])}.")
    amplitude = _amplitude("max_power", max_power, channel)
    scaled = channel.to(DOUBLE) * amplitude / _amplitude("noise_power", noise_power, channel)
    scaled, budgets = _budgets(scaled, channel.shape[-1], amplitude, to_primary, max_interference)
    return first_order((fill(scaled, budgets, streams).precoder * amplitude).to(complex_dtype([channel])))


def user_rates(
    channel: Tensor, precoder: Tensor, combiner: Tensor, interference: Tensor | None, noise: Tensor
) -> Tensor:
    """[..., user] in double precision. Links and combiners have a user axis; `noise` is σ [..., 1, 1]."""
    received = channel.to(DOUBLE) @ (precoder.to(DOUBLE) / noise)[..., None, :, :]
    interference = received[..., :0] if interference is None else interference.to(DOUBLE) / noise[..., None]
    batch = torch.broadcast_shapes(received.shape[:-2], interference.shape[:-2])
    signal, interference = separate(received.expand(*batch, -1, -1), interference)
    return combined_rate(signal, combiner.to(DOUBLE), interference)


@exact
def rate(
    channel: Any,
    precoder: Any,
    combiner: Any,
    *,
    noise_power: Any = 1.0,
    from_primary: Any = None,
    multiuser: bool = False,
    weights: Any = None,
) -> Tensor:
    """log₂ det(I + (W^H Q W)⁻¹ W^H H F F^H H^H W) in bit/s/Hz, [...], with Q = J J^H + σ² I.

    Args:
        channel: H [..., rx, tx].
        precoder: F [..., tx, streams].
        combiner: W [..., rx, streams].
        from_primary: J [..., rx, primary streams].
        multiuser: H, W and J have a user axis before their last two, and F is [..., tx, users · streams].
            Each user's Q then includes the others' streams, and the result is the weighted sum.
        weights: [..., user]; all 1 if not given.

    Examples:
        >>> bits = rate(h_ss, design.precoder.matrix, design.combiner.matrix, noise_power=0.1)
        >>> bits.shape
        torch.Size([8])
    """
    user = "user, " * bool(multiuser)
    channel = as_matrices("channel", channel, f"{user}rx, tx", device_of(channel, precoder, combiner, from_primary))
    precoder = as_matrices("precoder", precoder, "tx, streams", channel.device)
    ends = {"channel": channel, "combiner": as_matrices("combiner", combiner, f"{user}rx, streams", channel.device)}
    if from_primary is not None:
        ends["from_primary"] = as_matrices("from_primary", from_primary, f"{user}rx, primary streams", channel.device)
    for name, matrix, size in [
        ("precoder", precoder, channel.shape[-1]),
        *((n, m, channel.shape[-2]) for n, m in ends.items()),
    ]:
        if matrix.shape[-2] != size:
            raise ValueError(
                f"{name} has {matrix.shape[-2]} rows but channel, [..., rx, tx], has {size} antennas at that end."
            )
    if not multiuser:
        if weights is not None:
            raise ValueError("weights are for several users; pass multiuser=True.")
        ends = {name: matrix[..., None, :, :] for name, matrix in ends.items()}
    users = ends["channel"].shape[-3]
    if precoder.shape[-1] % users:
        raise ValueError(f"precoder has {precoder.shape[-1]} columns, which {users} users cannot share equally.")
    level = as_level("weights", 1.0 if weights is None else weights, channel.device, allow_zero=True)
    common_batch(
        {name: m.shape[:-2] for name, m in ends.items()}
        | {"precoder": (*precoder.shape[:-2], 1), "weights": level.shape}
    )
    noise = _amplitude("noise_power", noise_power, channel)
    each = user_rates(ends["channel"], precoder, ends["combiner"], ends.get("from_primary"), noise)
    return (each * level).sum(-1).to(complex_dtype([channel]).to_real())
