"""True-time delayers between a chain and its phase shifters.

On a subcarrier of frequency f, entry (n, r) of the analog stage is analog[n, r] · exp(-j 2π f · delays[d, r]), where
d is the antenna's delayer. 2π f τ reaches thousands of radians, so both are always in double precision.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.phases import phasor

INSIDE = 0.995  # a delay starts just inside its range, as the sine has no slope at the ends


def delayer_of(wired: Tensor, count: int) -> Tensor:
    """[..., antennas, chains] from a mask of that shape: a chain's wired antennas are dealt out in equal runs."""
    return (wired.cumsum(-2) - 1).clamp_min(0) * count // wired.sum(-2, keepdim=True).clamp_min(1)


def _one_hot(index: Tensor, count: int) -> Tensor:
    return index[..., None] == torch.arange(count, device=index.device)


def spread(values: Tensor, index: Tensor) -> Tensor:
    """[..., antennas, chains] from each delayer's values [..., delayers, chains].

    Sums by index, which the gradient of `gather` is too, do not repeat on CUDA. Products with a one-hot matrix do.
    """
    if recording(values):
        return torch.einsum("...dc,...acd->...ac", values, _one_hot(index, values.shape[-2]).to(values.dtype))
    batch = torch.broadcast_shapes(values.shape[:-2], index.shape[:-2])
    return values.expand(*batch, -1, -1).gather(-2, index.expand(*batch, -1, -1))


def delayed(analog: Tensor, delays: Tensor, frequencies: Tensor, index: Tensor | None = None) -> Tensor:
    """The analog stage [..., subcarrier, antennas, chains], for `delays` [..., delayers, chains].

    `frequencies` is [..., subcarrier]. Without `index`, the entries that are 0 are those that are not wired.
    """
    index = delayer_of(analog != 0, delays.shape[-2]) if index is None else index
    turns = phasor(-2 * math.pi * frequencies[..., None, None] * delays[..., None, :, :])
    return analog[..., None, :, :] * spread(turns, index[..., None, :, :])


@dataclass(frozen=True, eq=False)
class Delayers:
    """Those of each transmit chain. A solver's variable is u, with τ = max_delay · (1 + sin(u / r)) / 2."""

    count: int
    most: float  # seconds
    index: Tensor  # [antennas, chains]
    frequencies: Tensor  # [subcarrier]
    reference: Tensor  # a solver counts phases from it: from the carrier, a delay leaves the middle of the band alone
    stretch: Tensor  # r, which gives u the curvature of a phase

    @staticmethod
    def of(count: int, most: float, wired: Tensor, frequencies: Tensor) -> "Delayers":
        if count > (fewest := int(wired.sum(0).min())):
            raise ValueError(f"delayers is {count}, but a chain is wired to only {fewest} antennas.")
        antennas = wired.sum(dtype=torch.float64) / (wired.shape[1] * count)
        stretch = (math.pi * most * frequencies.std(correction=0) * antennas**0.5).clamp_min(1)
        return Delayers(count, most, delayer_of(wired, count), frequencies.clone(), frequencies.mean(), stretch)

    @property
    def carrier(self) -> Tensor:
        return self.frequencies.mean()

    @property
    def from_zero(self) -> "Delayers":
        """With phases that count from 0 Hz, so that the elements take no share of a delay."""
        return replace(self, reference=0 * self.reference)

    def at_antennas(self, delays: Tensor) -> Tensor:
        """[batch, antennas, chains] from [batch, delayers, chains]."""
        return spread(delays, self.index)

    def total(self, values: Tensor) -> Tensor:
        """[batch, delayers, chains]: the sum of [batch, antennas, chains] over each delayer's antennas."""
        return torch.einsum("bac,acd->bdc", values, _one_hot(self.index, self.count).to(values.dtype))

    def mean(self, values: Tensor, wired: Tensor) -> Tensor:
        """The same, as a mean over the `wired` ones."""
        return self.total(values * wired) / self.total(wired.expand_as(values).to(values))

    def delays(self, variables: Tensor) -> Tensor:
        return self.most * (1 + (variables.double() / self.stretch).sin()) / 2

    def variables(self, delays: Tensor) -> Tensor:
        return self.stretch * (2 * delays / max(self.most, DOUBLE_FLOOR) - 1).clamp(-INSIDE, INSIDE).asin()

    @property
    def speeds(self) -> Tensor:
        """[subcarrier], the radians that a second of delay turns each by."""
        return -2 * math.pi * (self.frequencies - self.reference)

    def turns(self, variables: Tensor, dtype: torch.dtype) -> Tensor:
        """The factors on F_RF^T [batch, subcarrier, chains, antennas], for u [batch, delayers, chains]."""
        turns = phasor(self.speeds[:, None, None] * self.delays(variables)[:, None]).to(dtype)
        return spread(turns, self.index).mT

    def gradient(self, variables: Tensor, in_phases: Tensor) -> Tensor:
        """In u, from the gradient in the phases of `turns`."""
        in_delays = self.total((in_phases.movedim(1, -1) @ self.speeds.to(in_phases.dtype)).mT)
        return in_delays * (self.most / (2 * self.stretch) * (variables / self.stretch).cos()).to(in_delays)

    def carrier_phases(self, delays: Tensor) -> Tensor:
        """What the shifters must add [batch, antennas, chains], so that the delays count from 0 Hz."""
        return 2 * math.pi * self.reference * self.at_antennas(delays)
