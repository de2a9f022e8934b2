"""What a network of phase shifters can realise."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.linalg import squared

if TYPE_CHECKING:
    from torchhybrid.ops.delays import Delayers

MAX_PHASE_BITS = 16
ROUNDED_ZERO = 1e-9  # of a column's mean power


def phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def dft(size: int, like: Tensor) -> Tensor:
    """The DFT matrix with entries of modulus 1, in complex128."""
    index = torch.arange(size, dtype=torch.float64, device=like.device)
    return phasor(index[:, None] * index * (2 * math.pi / size))


def grid_offset(angles: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The nearest multiple of 2π / 2^bits, and the distance to it from 0 (on it) to 1 (midway)."""
    spacing = 2 * math.pi / 2**bits
    steps = angles / spacing
    return steps.round() * spacing, 2 * (steps - steps.round()).abs()


def unit_modulus(matrix: Tensor, bits: int | None = None, mask: Tensor | None = None) -> Tensor:
    """Π_F: z / |z|, and 1 for 0. Rounding to `bits` passes the gradient straight through."""
    phases = (matrix + (matrix == 0)).sgn()
    if bits is not None:
        rounded = phasor(grid_offset(phases.detach().angle(), bits)[0])
        phases = rounded + tangent(phases) if recording(phases) else rounded
    return phases if mask is None else phases * mask


def continuous(matrix: Tensor) -> Tensor:
    """Π_F inside a solver. An entry that is 0 but for rounding sits on the jump, and gets no gradient."""
    if not recording(matrix):
        return (matrix + torch.finfo(matrix.dtype).tiny).sgn()  # quicker than finding the zeros
    sizes = squared(matrix.detach())
    return unit_modulus(torch.where(sizes > ROUNDED_ZERO * sizes.mean(-2, keepdim=True), matrix, matrix.detach()))


@dataclass(frozen=True, eq=False)
class Shifters:
    """One end's phase shifters. `mask` [antennas, chains] is None when all are wired.

    A `digital` end has none, and a chain on every antenna.
    """

    antennas: int
    chains: int
    mask: Tensor | None = None
    bits: int | None = None
    digital: bool = False
    delayers: "Delayers | None" = None

    @property
    def undelayed(self) -> "Shifters":
        return replace(self, delayers=None)

    def wiring(self, device: torch.device) -> Tensor:
        """`mask`, made if it is None."""
        return (
            torch.ones((self.antennas, self.chains), dtype=torch.bool, device=device)
            if self.mask is None
            else self.mask
        )

    @property
    def wired(self) -> Tensor | int:
        """How many shifters there are."""
        return self.antennas * self.chains if self.mask is None else self.mask.sum(dtype=torch.float64)

    def unconstrained(self, columns: int, subcarriers: int) -> bool:
        """Whether this end can realise any beamformer with so many columns."""
        if self.digital or self.antennas == 1:
            return True
        enough = self.chains == self.antennas or (subcarriers == 1 and self.chains >= 2 * columns)
        return enough and self.mask is None and self.bits is None

    def project(
        self, matrix: Tensor, reach: float = 1.0, chain: slice = slice(None), softness: Tensor | None = None
    ) -> Tensor:
        """Π_F for the columns `chain`. Only phases within `reach` (0 to 1) of the grid go onto it.

        With `softness` s the modulus is |z| √((1 + s²) / (|z|² + s²)), which smooths the jump at 0.
        """
        mask = None if self.mask is None else self.mask[:, chain]
        if softness is not None:
            scaled = matrix * ((squared(matrix) + softness**2) / (1 + softness**2)).rsqrt()
            if self.bits is None or reach <= 0:
                return scaled if mask is None else scaled * mask
            return self.project(matrix, reach, chain) * scaled.abs()
        phases = continuous(matrix)
        if self.bits is None or reach <= 0:
            return phases if mask is None else phases * mask
        rounded = unit_modulus(phases, self.bits, mask)
        if reach >= 1:
            return rounded
        near = grid_offset(matrix.detach().angle(), self.bits)[1] <= reach
        return torch.where(near, rounded, phases if mask is None else phases * mask)
