"""The paper's whole scenario, drawn at random."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchhybrid.channels.arrays import Array, antenna_count, steering_vectors, travel_times, wavelength
from torchhybrid.channels.models import Device, Dice, Geometric, Model, carrier_of, draw_link, require_complex
from torchhybrid.channels.paths import Band, Paths
from torchhybrid.ops.linalg import left_singular
from torchhybrid.problem.extras import ANTENNA_DELAYS
from torchhybrid.problem.forms import listed
from torchhybrid.problem.scenario import Scenario
from torchhybrid.runtime.checks import require_count, require_range


def _travel_times(paths: Paths, tx: Array, carrier: float) -> Tensor:
    """[samples, tx, paths], the strongest path first."""
    times = travel_times(tx, carrier, paths.departure, paths.departure_zenith, paths.departure_distance)
    return times.take_along_dim(paths.gains.abs().argsort(-1, descending=True)[:, None], -1)


def draw_scenario(
    samples: int,
    *,
    rx: Array = 16,
    tx: Array = 64,
    snr_db: float = 0.0,
    max_power: float = 1.0,
    max_interference: float | Sequence[float] | None = 1.0,
    primary_rx: Array | list[Array] = 16,
    primary_tx: Array = 64,
    primary_streams: int = 4,
    model: Model = Geometric(),
    band: Band | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Device = "cpu",
    users: int | None = None,
    weights: Any = None,
) -> Scenario:
    """A secondary link with one primary user for each entry of `max_interference`; None for none.

    The noise power is max_power / SNR. Each primary sends along the top `primary_streams` right
    singular vectors of its own channel, with total power 1; that is its `primary_channel`.
    `primary_rx` may be a list, one for
    each primary. With `users`, `channel` is [samples, users, (subcarrier,) rx, tx], each user drawn
    apart; otherwise it has no user axis. The true path responses become the scenario's codebooks.
    On a band with a carrier it has `frequencies`, and the paths' `antenna_delays` in its `extras`.

    Examples:
        >>> draw_scenario(10, tx=64, rx=2, users=4, snr_db=10, max_interference=[1.0, 0.1]).channel.shape
        torch.Size([10, 4, 2, 64])
    """
    require_complex(dtype)
    require_range("snr_db", snr_db, -200, 200)
    limits = listed(max_interference)
    receivers = primary_rx if isinstance(primary_rx, list) else [primary_rx] * len(limits)
    if limits and len(receivers) != len(limits):
        raise ValueError(f"primary_rx lists {len(receivers)} users but max_interference has {len(limits)}.")

    require_count("samples", samples, least=0)
    count = 1 if users is None else require_count("users", users)

    def by_user(tensor: Tensor) -> Tensor:
        return tensor if users is None else tensor.unflatten(0, (samples, count))

    def link(rows: Array, columns: Array, *stream: int, each: int = 1, device: Device = device) -> Tensor:
        return draw_link(model, samples * each, rows, columns, band, Dice(seed, *stream, device=device))[0]

    to_primary, from_primary, primary_channel = [], [], []
    for user, receiver in enumerate(receivers[: len(limits)]):
        rank = min(antenna_count(receiver, "primary_rx"), antenna_count(primary_tx, "primary_tx"))
        streams = min(require_count("primary_streams", primary_streams, least=0), rank)
        own = link(receiver, primary_tx, 1, user, device="cpu")  # a singular vector's phase differs between devices
        right = left_singular(own.mH)[0][..., :streams]
        primary_channel.append((own @ right / max(streams, 1) ** 0.5).to(device, dtype))
        right = right.to(device).repeat_interleave(count, 0)
        from_primary.append(
            by_user(link(rx, primary_tx, 2, user, each=count) @ right / max(streams, 1) ** 0.5).to(dtype)
        )
        to_primary.append(link(receiver, tx, 3, user).to(dtype))
    channel, paths = draw_link(model, samples * count, rx, tx, band, Dice(seed, 0, device=device))
    carrier = carrier_of(model, band)

    def responses(array: Array, azimuth: Tensor, zenith: Tensor | None, distance: Tensor | None) -> Tensor:
        wavelengths = None if distance is None or carrier is None else distance / wavelength(carrier)
        return steering_vectors(array, azimuth, zenith, distance=wavelengths)

    several = isinstance(max_interference, Sequence)
    scenario = Scenario(
        by_user(channel.to(dtype)),
        (to_primary if several else to_primary[0]) if limits else None,
        (from_primary if several else from_primary[0]) if limits and primary_streams else None,
        noise_power=max_power * 10 ** (-snr_db / 10),
        max_power=max_power,
        max_interference=max_interference,
        wideband=band is not None,
        tx_codebook=paths
        and responses(tx, paths.departure, paths.departure_zenith, paths.departure_distance)
        .unflatten(0, (samples, count))
        .transpose(1, 2)
        .flatten(2),
        rx_codebook=paths and by_user(responses(rx, paths.arrival, paths.arrival_zenith, paths.arrival_distance)),
        frequencies=band and band.frequencies,
        extras={ANTENNA_DELAYS: by_user(_travel_times(paths, tx, band.carrier))}
        if paths and band and band.carrier
        else None,
        multiuser=users is not None,
        weights=weights,
        primary_channel=primary_channel if primary_streams else None,
    )
    scenario._true_paths = frozenset({"tx_codebook", "rx_codebook", "extras"})
    return scenario
