"""What the radios draw from the wall."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Counts(NamedTuple):
    """What the matrices do not show of the hardware. Shifters of -1 are the entries that are not 0."""

    tx_shifters: int = -1
    tx_switches: int = 0
    rx_shifters: int = -1  # of one user
    rx_switches: int = 0
    transmitters: int = 1


class Parts(NamedTuple):
    """Counts over the transmitters and all users."""

    antennas: int
    chains: int
    shifters: Tensor  # [...]
    delayers: int = 0
    switches: int = 0
    transmitters: int = 1

    @staticmethod
    def of(
        analog: tuple[Tensor | None, Tensor | None],
        delays: Tensor | None,
        antennas: tuple[int, int],
        users: int,
        counts: Counts,
        like: Tensor,
    ) -> "Parts":
        """From the analog stages [..., tx, chains] and [..., user, rx, chains]; None is a digital end."""
        chains, switches, shifters = 0, 0, torch.zeros_like(like.detach())
        ends = zip(analog, antennas, (1, users), ((-2, -1), (-3, -2, -1)), (counts[:2], counts[2:4]), strict=True)
        for weights, size, radios, axes, (own_shifters, own_switches) in ends:
            chains += radios * (size if weights is None else weights.shape[-1])
            if weights is not None:
                shifters = shifters + ((weights != 0).sum(axes) if own_shifters < 0 else radios * own_shifters)
                switches += radios * own_switches
        delayers = 0 if delays is None else delays.shape[-2:].numel()
        return Parts(antennas[0] + users * antennas[1], chains, shifters, delayers, switches, counts.transmitters)


@dataclass(frozen=True)
class PowerModel:
    """Watts drawn by both ends: the radiated power over an efficiency, and so much for each part.

    The defaults are round figures of the size found in the hybrid beamforming literature.

    Attributes:
        amplifier_efficiency: divides the radiated power.
        chain: watts for each RF chain.
        shifter: watts for each wired phase shifter, or other element that is no switch.
        antenna: watts for each antenna.
        fixed: watts for each transmitter.
        delayer: watts for each true-time delayer.
        switch: watts for each switch, on or off. Dynamic wiring has one on each antenna.

    Examples:
        >>> efficiency = th.energy_efficiency(design, th.PowerModel(chain=0.1))
    """

    amplifier_efficiency: float = 0.4
    chain: float = 0.25
    shifter: float = 0.01
    antenna: float = 0.02
    fixed: float = 0.4
    delayer: float = 0.1
    switch: float = 0.005

    def __post_init__(self) -> None:
        if not 0 < self.amplifier_efficiency <= 1:
            raise ValueError(f"amplifier_efficiency must be in (0, 1], but is {self.amplifier_efficiency}.")
        for name, watts in vars(self).items():
            if not 0 <= watts < torch.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {watts}.")


def watts_drawn(model: PowerModel, radiated: Tensor, parts: Parts) -> Tensor:
    circuits = parts.antennas * model.antenna + parts.chains * model.chain + parts.delayers * model.delayer
    circuits = circuits + parts.switches * model.switch + parts.transmitters * model.fixed
    return radiated / model.amplifier_efficiency + parts.shifters.to(radiated.dtype) * model.shifter + circuits
