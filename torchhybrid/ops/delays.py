"""True-time delayers between a chain and its phase shifters.

On a subcarrier of frequency f, entry (n, r) of the analog stage is analog[n, r] · exp(-j 2π f · delays[d, r]), where
d is the antenna's delayer. 2π f τ reaches thousands of radians, so both are always in double precision.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.ops.phases import phasor


def delayer_of(wired: Tensor, count: int) -> Tensor:
    """[..., antennas, chains] from a mask of that shape: a chain's wired antennas are dealt out in equal runs."""
    return (wired.cumsum(-2) - 1).clamp_min(0) * count // wired.sum(-2, keepdim=True).clamp_min(1)


def delayed(analog: Tensor, delays: Tensor, frequencies: Tensor, index: Tensor | None = None) -> Tensor:
    """The analog stage [..., subcarrier, antennas, chains], for `delays` [..., delayers, chains].

    `frequencies` is [..., subcarrier]. Without `index`, the entries that are 0 are those that are not wired.
    """
    index = delayer_of(analog != 0, delays.shape[-2]) if index is None else index
    turns = phasor(-2 * math.pi * frequencies[..., None, None] * delays[..., None, :, :])
    batch = torch.broadcast_shapes(turns.shape[:-2], (*index.shape[:-2], 1))
    each = turns.expand(*batch, -1, -1).gather(-2, index[..., None, :, :].expand(*batch, -1, -1))
    return analog[..., None, :, :] * each


@dataclass(frozen=True, eq=False)
class Delayers:
    """Those of each transmit chain."""

    count: int
    most: float  # seconds
    index: Tensor  # [antennas, chains]
    frequencies: Tensor  # [subcarrier]

    @property
    def carrier(self) -> Tensor:
        return self.frequencies.mean()

    def at_antennas(self, delays: Tensor) -> Tensor:
        """[batch, antennas, chains] from [batch, delayers, chains]."""
        return delays.gather(1, self.index.expand(len(delays), -1, -1))

    def mean(self, values: Tensor, wired: Tensor) -> Tensor:
        """[batch, delayers, chains]: the mean of [batch, antennas, chains] over each delayer's wired antennas."""
        index, blank = self.index.expand_as(values), values.new_zeros((len(values), self.count, values.shape[-1]))
        return blank.scatter_add(1, index, values * wired) / blank.scatter_add(
            1, index, wired.expand_as(values).to(values)
        )
