"""Channel models. Each has E|H_ij|² = 1, on linear and planar arrays, on one carrier or a band."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhybrid.channels.arrays import Array, antenna_count, array_response
from torchhybrid.ops.checks import (
    as_real,
    as_tensor,
    common_batch,
    complex_dtype,
    device_of,
    require_count,
    require_range,
    require_type,
)
from torchhybrid.ops.loop import map_tensors
from torchhybrid.ops.modes import exact
from torchhybrid.ops.phases import phasor

Device = torch.device | str


@dataclass(frozen=True)
class Band:
    """An OFDM band.

    Args:
        subcarriers: how many.
        max_delay: path delays are uniform up to this, in OFDM symbols.
        squint: bandwidth / carrier frequency. Above 0, each subcarrier sees its own array response.

    Examples:
        >>> draw_channel(5, rx=4, tx=16, band=Band(32)).shape
        torch.Size([5, 32, 4, 16])
    """

    subcarriers: int
    max_delay: float = 0.25
    squint: float = 0.0

    def __post_init__(self) -> None:
        require_count("subcarriers", self.subcarriers)
        require_range("max_delay", self.max_delay, 0, 1)
        require_range("squint", self.squint, 0, 2)

    def offsets(self, like: Tensor) -> Tensor:
        """Each subcarrier's distance from the carrier, in subcarrier spacings."""
        return torch.arange(self.subcarriers, dtype=like.dtype, device=like.device) - (self.subcarriers - 1) / 2


class Paths(NamedTuple):
    """Propagation paths; each field is [..., paths], NumPy or torch.

    Gains are complex amplitudes, and angles are radians. `multipath_channel` says what unit delays have.

    Examples:
        >>> multipath_channel(Paths(gains=[1.0], arrival=[0.2], departure=[-0.5]), rx=4, tx=16).shape
        torch.Size([4, 16])
    """

    gains: Any
    arrival: Any
    departure: Any
    arrival_zenith: Any = None
    departure_zenith: Any = None
    delays: Any = None


def require_band(band: Any) -> None:
    require_type("band", band, Band | None, "a Band, such as Band(8) for 8 subcarriers")


def _checked(paths: Paths) -> Paths:
    require_type("paths", paths, Paths, "Paths(gains, arrival, departure)")
    gains = as_tensor("gains", paths.gains).to(device_of(*paths) or "cpu")
    others = {
        name: field if field is None else as_real(name, field)
        for name, field in paths._asdict().items()
        if name != "gains"
    }
    fields = {"gains": gains} | {name: field for name, field in others.items() if field is not None}
    shape = common_batch({name: field.shape for name, field in fields.items()}) or (1,)
    dtype = complex_dtype(fields.values())
    return Paths(
        **{
            name: field.to(gains.device, dtype if name == "gains" else dtype.to_real()).expand(shape)
            for name, field in fields.items()
        }
    )


@exact
def multipath_channel(
    paths: Paths,
    rx: Array,
    tx: Array,
    band: Band | None = None,
    *,
    normalise: bool = True,
    subcarrier_spacing: float | None = None,
) -> Tensor:
    """H = Σ gain · exp(-j 2π f · delay) · a_rx a_tx^H, [..., (subcarrier,) rx, tx].

    The steering vectors a have entries of modulus 1.
    It is differentiable in the gains, the angles and the delays. f is a subcarrier's offset from the carrier.

    Args:
        normalise: divide by the root of the number of paths, as suits random gains of unit variance.
            Pass False for measured or ray-traced gains, which are then taken as given.
        subcarrier_spacing: in hertz. With it, delays are in seconds; without it, in OFDM symbols.

    Examples:
        >>> paths = Paths(gains=[2e-5, 1e-5j], arrival=[0.1, -0.4], departure=[0.3, 0.9], delays=[0, 5e-8])
        >>> multipath_channel(paths, 4, 16, Band(32), normalise=False, subcarrier_spacing=120e3).shape
        torch.Size([32, 4, 16])
    """
    require_band(band)
    paths = _checked(paths)
    spacing: Tensor | float = 0.5
    if subcarrier_spacing is not None:
        require_range("subcarrier_spacing", subcarrier_spacing, 1e-3, 1e12)
    if band is not None:
        offsets = band.offsets(paths.arrival)[:, None]
        paths = map_tensors(lambda field: field[..., None, :], paths)
        delays = torch.zeros_like(paths.arrival) if paths.delays is None else paths.delays
        if subcarrier_spacing is None and not normalise and delays.numel() and 0 < delays.abs().max() < 1e-4:
            warnings.warn(
                "These delays look like seconds, but count as OFDM symbols. Pass subcarrier_spacing.", stacklevel=2
            )
        paths = paths._replace(gains=paths.gains * phasor(-2 * math.pi * (subcarrier_spacing or 1) * offsets * delays))
        if band.squint:
            spacing = 0.5 * (1 + band.squint * offsets[..., None] / band.subcarriers)
    receive = array_response(rx, paths.arrival, paths.arrival_zenith, spacing)
    transmit = array_response(tx, paths.departure, paths.departure_zenith, spacing)
    scale = math.sqrt(antenna_count(rx) * antenna_count(tx) / (paths.gains.shape[-1] if normalise else 1))
    return (receive * (scale * paths.gains[..., None, :])) @ transmit.mH


class Dice:
    """Seeded draws, made on the CPU so that a seed means the same on every device."""

    def __init__(self, seed: int, *stream: int, device: Device = "cpu") -> None:
        self._generator = np.random.default_rng([require_count("seed", seed, least=0), *stream, len(stream)])
        self._device = device

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def uniform(self, high: float, *shape: int) -> Tensor:
        return self._tensor(self._generator.uniform(0, high, shape))

    def laplace(self, deviation: float, *shape: int) -> Tensor:
        return self._tensor(self._generator.laplace(0, deviation / math.sqrt(2), shape))

    def gaussian(self, *shape: int) -> Tensor:
        return self._tensor(self._generator.normal(0, math.sqrt(0.5), (*shape, 2)).view(complex)[..., 0])


@dataclass(frozen=True)
class Geometric:
    """The paper's model: independent paths with Gaussian gains and azimuths uniform on [0, 2π).

    Examples:
        >>> draw_channel(5, rx=4, tx=16, model=Geometric(paths=3)).shape
        torch.Size([5, 4, 16])
    """

    paths: int = 15

    def __post_init__(self) -> None:
        require_count("paths", self.paths)


@dataclass(frozen=True)
class Clustered:
    """Saleh-Valenzuela: rays are Laplacian around uniform cluster angles, and share the cluster's delay.

    `spread_degrees` is the standard deviation of a ray's angle.

    Examples:
        >>> draw_channel(5, rx=4, tx=(4, 4), model=Clustered(clusters=3)).shape
        torch.Size([5, 4, 16])
    """

    clusters: int = 5
    rays: int = 10
    spread_degrees: float = 10.0

    def __post_init__(self) -> None:
        require_count("clusters", self.clusters)
        require_count("rays", self.rays)
        require_range("spread_degrees", self.spread_degrees, 0, 360)


@dataclass(frozen=True)
class Rayleigh:
    """Independent Gaussian entries on any array; over a band, the sum of `taps` such matrices.

    Examples:
        >>> draw_channel(5, rx=4, tx=16, model=Rayleigh()).shape
        torch.Size([5, 4, 16])
    """

    taps: int = 8

    def __post_init__(self) -> None:
        require_count("taps", self.taps)


Model = Geometric | Clustered | Rayleigh


def _draw_paths(model: Clustered, samples: int, max_delay: float, dice: Dice) -> Paths:
    def around_centres(high: float, spread: float) -> Tensor:
        centres = dice.uniform(high, samples, model.clusters, 1)
        return (centres + dice.laplace(spread, samples, model.clusters, model.rays)).flatten(1)

    gains = dice.gaussian(samples, model.clusters * model.rays)
    spread = math.radians(model.spread_degrees)
    azimuths = around_centres(2 * math.pi, spread), around_centres(2 * math.pi, spread)
    zeniths = around_centres(math.pi, spread), around_centres(math.pi, spread)
    return Paths(gains, *azimuths, *zeniths, around_centres(max_delay, 0))


def draw_link(
    model: Model, samples: int, rx: Array, tx: Array, band: Band | None, dice: Dice
) -> tuple[Tensor, Paths | None]:
    """A complex128 channel, and its paths if the model has any."""
    size = antenna_count(rx, "rx"), antenna_count(tx, "tx")
    require_count("samples", samples, least=0)
    require_band(band)
    if isinstance(model, Geometric):
        model = Clustered(model.paths, rays=1, spread_degrees=0)
    if isinstance(model, Clustered):
        paths = _draw_paths(model, samples, band.max_delay if band else 0, dice)
        return multipath_channel(paths, rx, tx, band), paths
    if not isinstance(model, Rayleigh):
        raise ValueError(f"model must be Geometric(), Clustered() or Rayleigh(), but is {model!r}.")
    if band is None:
        return dice.gaussian(samples, *size), None
    delays = dice.uniform(band.max_delay, samples, 1, model.taps)
    turns = phasor(-2 * math.pi * band.offsets(delays)[:, None] * delays) / math.sqrt(model.taps)
    return (turns @ dice.gaussian(samples, model.taps, math.prod(size))).unflatten(-1, size), None


def require_complex(dtype: torch.dtype) -> torch.dtype:
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, but is {dtype}.")
    return dtype


def draw_channel(
    samples: int,
    *,
    rx: Array = 16,
    tx: Array = 64,
    model: Model = Geometric(),
    band: Band | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Device = "cpu",
) -> Tensor:
    """Random channels [samples, (subcarrier,) rx, tx]. An array is a count or (columns, rows).

    Examples:
        >>> channel = draw_channel(100, rx=(4, 4), tx=(8, 8), model=Clustered(), seed=1)
    """
    return draw_link(model, samples, rx, tx, band, Dice(seed, 0, device=device))[0].to(require_complex(dtype))
