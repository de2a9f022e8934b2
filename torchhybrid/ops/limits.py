"""Every budget as the user stated it, normalised to 1: the power, each primary's worst case, and each antenna.

`Budgets` is the quadratic form of the first two on one subcarrier, which the sum-rate solvers work with.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.linalg import energy, safe_sqrt, squared


class Limits(NamedTuple):
    leaks: Tensor  # G_j [batch, subcarrier, primaries, primary rx, tx]
    radius: Tensor | None  # ε [batch, 1, primaries]
    antennas: Tensor | None  # [batch, 1, tx], each antenna's limit
    band: bool  # whether they hold for the mean over subcarriers

    def usage(self, precoder: Tensor, rounding: Tensor | None = None) -> Tensor:
        """The share in use, [batch, subcarrier or 1, 1 + primaries + antennas], of F [batch, subcarrier, tx, columns].

        `rounding` [batch, subcarrier, 1] is the size of an error that each antenna's weights may yet get.
        """
        power, leaked = energy(precoder)[..., None], energy(self.leaks @ precoder[:, :, None])
        if self.radius is not None:
            leaked = (safe_sqrt(leaked) + self.radius * safe_sqrt(power)).square()
        parts = [power, leaked] + ([] if self.antennas is None else [squared(precoder).sum(-1) / self.antennas])
        usage = torch.cat(parts, -1)
        if rounding is not None:
            usage = (usage.clamp_min(POWER_FLOOR).sqrt() + rounding * self._gains().sqrt()).square()
        return usage.mean(1, keepdim=True) if self.band else usage

    def _gains(self) -> Tensor:
        """The usage of an error of size 1 on every antenna."""
        leaked = energy(self.leaks.detach()) + (0 if self.radius is None else self.radius.detach() ** 2)
        parts = [leaked.new_full((*leaked.shape[:2], 1), self.leaks.shape[-1]), leaked]
        if self.antennas is not None:
            parts.append(self.antennas.detach().reciprocal().expand(*leaked.shape[:2], -1))
        return torch.cat(parts, -1)

    def shrinkage(self, precoder: Tensor) -> Tensor:
        """The factor [batch, subcarrier or 1, 1, 1], at most 1, that brings F inside every budget."""
        return self.usage(precoder).amax(-1).clamp_min(1).rsqrt()[..., None, None]
