"""What a network of phase shifters can realise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.ops.linalg import tangent


def phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def grid_offset(angles: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The nearest multiple of 2π / 2^bits, and the distance to it from 0 (on it) to 1 (midway)."""
    spacing = 2 * math.pi / 2**bits
    steps = angles / spacing
    return steps.round() * spacing, 2 * (steps - steps.round()).abs()


def nearest_phases(matrix: Tensor, bits: int | None = None, mask: Tensor | None = None) -> Tensor:
    """Project onto unit-modulus entries, the paper's Π_F; an entry of 0 becomes 1.

    With `bits`, phases are rounded to multiples of 2π / 2^bits and the gradient passes straight
    through the rounding. Entries outside the boolean `mask` become 0.

    >>> analog = nearest_phases(torch.randn(64, 4, dtype=torch.complex64), bits=3)
    """
    phases = (matrix + (matrix == 0)).sgn()
    if bits is not None:
        phases = phasor(grid_offset(phases.detach().angle(), bits)[0]) + tangent(phases)
    return phases if mask is None else phases * mask


@dataclass(frozen=True, eq=False)
class Shifters:
    """One end's phase shifters. `mask` [antennas, chains] is None when all are wired."""

    antennas: int
    chains: int
    mask: Tensor | None = None
    bits: int | None = None

    @property
    def ideal(self) -> bool:
        return self.mask is None and self.bits is None

    def project(self, matrix: Tensor, reach: float = 1.0, chain: slice = slice(None)) -> Tensor:
        """Π_F for the columns `chain`. Only phases within `reach` (0 to 1) of the grid go onto it."""
        mask = None if self.mask is None else self.mask[:, chain]
        if self.bits is None or reach <= 0:
            return nearest_phases(matrix, mask=mask)
        rounded = nearest_phases(matrix, self.bits, mask)
        if reach >= 1:
            return rounded
        near = grid_offset(matrix.detach().angle(), self.bits)[1] <= reach
        return torch.where(near, rounded, nearest_phases(matrix, mask=mask))
