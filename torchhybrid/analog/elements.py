"""What sits on one wired entry of an analog stage: a weight as a function of a phase."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.ops.linalg import squared
from torchhybrid.ops.phases import continuous, grid_offset, phasor, unit_modulus

NEAREST_LEVELS = 8  # of a finer grid, only these are tried in one move


@dataclass(frozen=True, eq=False)
class Shifter:
    """An ideal phase shifter, e^(jφ). With `bits`, φ is a multiple of 2π / 2^bits."""

    bits: int | None = None

    @property
    def features(self) -> set[str]:
        return {"phase_bits"} if self.bits else set()

    @property
    def conjugate(self) -> "Shifter":
        """The element whose weight at -φ is the conjugate of this one's at φ."""
        return self

    def weights(self, phases: Tensor) -> Tensor:
        return phasor(phases)

    def tangents(self, phases: Tensor, weights: Tensor) -> Tensor:
        """-j d weights / dφ."""
        return weights

    def phases(self, matrix: Tensor) -> Tensor:
        """Those of the nearest weights, on no grid."""
        return matrix.angle()

    def project(self, matrix: Tensor, reach: float = 1.0, softness: Tensor | None = None) -> Tensor:
        """The nearest weights. Only phases within `reach` (0 to 1) of the grid go onto it.

        With `softness` s the modulus is |z| √((1 + s²) / (|z|² + s²)), which smooths the jump at 0.
        """
        if softness is not None:
            scaled = matrix * ((squared(matrix) + softness**2) / (1 + softness**2)).rsqrt()
            return scaled if self.bits is None or reach <= 0 else self.project(matrix, reach) * scaled.abs()
        weights = continuous(matrix)
        if self.bits is None or reach <= 0:
            return weights
        rounded = unit_modulus(weights, self.bits)
        return (
            rounded
            if reach >= 1
            else rounded.where(grid_offset(matrix.detach().angle(), self.bits)[1] <= reach, weights)
        )

    @property
    def temperature(self) -> float:
        """The first one of the annealed search, in nats, at 64 antennas. A hotter one explores, and settles later."""
        return {1: 0.05, 2: 0.015}.get(self.bits or 0, 0.002 * min(4.0 ** (4 - (self.bits or 3)), 1))

    def moves(self, weights: Tensor) -> Tensor:
        """[..., moves], what each weight may become in one move."""
        count = min(levels := 2 ** (self.bits or 3), NEAREST_LEVELS)
        steps = (torch.arange(1, count, dtype=torch.float64, device=weights.device) + count // 2) % count - count // 2
        return weights[..., None] * phasor(steps * (2 * math.pi / levels))

    def excess(self, weights: Tensor) -> dict[str, Tensor]:
        """For each rule, how far each entry is from keeping it."""
        excess = {"modulus": (weights.abs() - 1).abs()}
        if self.bits is not None:
            excess["phase_bits"] = grid_offset(weights.angle(), self.bits)[1] * (math.pi / 2**self.bits)
        return excess
