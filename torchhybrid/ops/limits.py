"""Every budget as the user stated it: the power, each primary's worst case, and each antenna.

`Budgets` is the quadratic form of the first two on one subcarrier, which the sum-rate solvers work with.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.linalg import energy, safe_sqrt, squared


class Limits(NamedTuple):
    power: Tensor  # [batch, 1, 1], the limit on ‖F‖²
    leaks: Tensor  # G_j [batch, subcarrier, primaries, primary rx, tx], each with a limit of 1
    radius: Tensor | None  # ε [batch, 1, primaries]
    antennas: Tensor | None  # [batch, 1, tx], each antenna's limit
    band: bool  # whether they hold for the mean over subcarriers
    rounding: float = 0.0  # the error that each antenna's weights may yet get, as a share of ‖F‖

    def in_units_of(self, power: Tensor) -> "Limits":
        """The limits on F / √power, for `power` [batch, 1, 1]."""
        return self._replace(
            power=self.power / power,
            leaks=self.leaks * power.sqrt()[..., None, None],
            radius=None if self.radius is None else self.radius * power.sqrt(),
            antennas=None if self.antennas is None else self.antennas / power,
        )

    def usage(self, precoder: Tensor, rounding: Tensor | None = None) -> Tensor:
        """The share in use, [batch, subcarrier or 1, 1 + primaries + antennas], of F [batch, subcarrier, tx, columns].

        `rounding` [batch, subcarrier, 1] is the size of an error on each antenna, in place of the usual one.
        """
        power, leaked = energy(precoder)[..., None], energy(self.leaks @ precoder[:, :, None])
        if self.radius is not None:
            leaked = (safe_sqrt(leaked) + self.radius * safe_sqrt(power)).square()
        parts = [power / self.power, leaked]
        usage = torch.cat(parts + ([] if self.antennas is None else [squared(precoder).sum(-1) / self.antennas]), -1)
        if rounding is None and self.rounding:
            rounding = self.rounding * safe_sqrt(power)
        if rounding is not None:
            usage = (usage.clamp_min(POWER_FLOOR).sqrt() + rounding * self._gains().sqrt()).square()
        return usage.mean(1, keepdim=True) if self.band else usage

    def _gains(self) -> Tensor:
        """The usage of an error of size 1 on every antenna."""
        leaked = energy(self.leaks.detach()) + (0 if self.radius is None else self.radius.detach() ** 2)
        parts = [(self.leaks.shape[-1] / self.power.detach()).expand(*leaked.shape[:2], 1), leaked]
        if self.antennas is not None:
            parts.append(self.antennas.detach().reciprocal().expand(*leaked.shape[:2], -1))
        return torch.cat(parts, -1)

    def shrinkage(self, precoder: Tensor) -> Tensor:
        """The factor [batch, subcarrier or 1, 1, 1], at most 1, that brings F inside every budget."""
        return self.usage(precoder).amax(-1).clamp_min(1).rsqrt()[..., None, None]
