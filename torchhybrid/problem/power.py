"""What the radios draw from the wall."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Parts(NamedTuple):
    """Counts over the transmitter and all users."""

    antennas: int
    chains: int
    shifters: Tensor  # [...]
    delayers: int = 0

    @staticmethod
    def of(
        precoder: Tensor | None,
        combiner: Tensor | None,
        delays: Tensor | None,
        tx: int,
        rx: int,
        users: int,
        like: Tensor,
    ) -> "Parts":
        """From the analog stages [..., tx, chains] and [..., user, rx, chains]; None is a digital end."""
        chains, shifters = 0, torch.zeros_like(like.detach())
        for analog, antennas, radios, axes in [(precoder, tx, 1, (-2, -1)), (combiner, rx, users, (-3, -2, -1))]:
            chains += radios * (antennas if analog is None else analog.shape[-1])
            shifters = shifters if analog is None else shifters + (analog != 0).sum(axes)
        return Parts(tx + users * rx, chains, shifters, 0 if delays is None else delays.shape[-2:].numel())


@dataclass(frozen=True)
class PowerModel:
    """Watts drawn by both ends: radiated / efficiency + chains + phase shifters + delayers + amplifiers + fixed.

    The defaults are round figures of the size found in the hybrid beamforming literature.

    Attributes:
        amplifier_efficiency: divides the radiated power.
        chain: watts for each RF chain.
        shifter: watts for each wired phase shifter.
        antenna: watts for each antenna.
        fixed: watts, once.
        delayer: watts for each true-time delayer.

    Examples:
        >>> efficiency = th.energy_efficiency(design, th.PowerModel(chain=0.1))
    """

    amplifier_efficiency: float = 0.4
    chain: float = 0.25
    shifter: float = 0.01
    antenna: float = 0.02
    fixed: float = 0.4
    delayer: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.amplifier_efficiency <= 1:
            raise ValueError(f"amplifier_efficiency must be in (0, 1], but is {self.amplifier_efficiency}.")
        for name, watts in vars(self).items():
            if not 0 <= watts < torch.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {watts}.")


def watts_drawn(model: PowerModel, radiated: Tensor, parts: Parts) -> Tensor:
    circuits = (
        parts.antennas * model.antenna + parts.chains * model.chain + parts.delayers * model.delayer + model.fixed
    )
    return radiated / model.amplifier_efficiency + parts.shifters.to(radiated.dtype) * model.shifter + circuits
