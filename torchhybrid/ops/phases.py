"""Numbers of modulus 1, and grids of phases."""

import math

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.linalg import squared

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
