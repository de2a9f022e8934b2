"""Transmitters and users at random places, and who serves whom."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.channels.models import Dice
from torchhybrid.ops.groups import by_transmitter
from torchhybrid.ops.linalg import squared
from torchhybrid.problem.scenario import Scenario
from torchhybrid.runtime.checks import require_count, require_range


@dataclass(frozen=True)
class Area:
    """A square in which everybody stands at random. A link's gain is (distance / reference)^-exponent, with shadowing.

    Args:
        side, height: of the square, and of the transmitters above the receivers, in metres.
        reference: the distance in metres at which the gain is 1, and so the SNR is `snr_db`.
        shadowing_db: the deviation of each link's own log-normal factor.

    Examples:
        >>> draw_scenario(5, tx=4, rx=1, users=6, transmitters=3, area=Area(side=300), serving=2).serving.shape
        torch.Size([5, 6, 3])
    """

    side: float = 200.0
    exponent: float = 3.67
    shadowing_db: float = 4.0
    height: float = 10.0
    reference: float = 50.0

    def __post_init__(self) -> None:
        for name, least, most in [
            ("side", 0, 1e7),
            ("exponent", 0, 10),
            ("shadowing_db", 0, 50),
            ("height", 1e-3, 1e7),
            ("reference", 1e-3, 1e7),
        ]:
            require_range(name, getattr(self, name), least, most)

    def amplitudes(self, receivers: Tensor, senders: Tensor, dice: Dice) -> Tensor:
        """[samples, receivers, senders], for places [samples, ., 2]."""
        distances = (torch.cdist(receivers, senders).square() + self.height**2).sqrt()
        shadowing = 2**0.5 * self.shadowing_db * dice.gaussian(*distances.shape).real
        return (distances / self.reference) ** (-self.exponent / 2) * 10 ** (shadowing / 20)


def served_by_strongest(scenario: Scenario, count: int) -> Scenario:
    """With each user served by so many transmitters, those whose links to it have most energy."""
    if scenario.transmitters is None:
        raise ValueError("serving needs several transmitters.")
    powers = squared(scenario.channel.detach()).sum((-3, -2) if scenario.wideband else -2)
    gains = by_transmitter(powers if scenario.multiuser else powers[..., None, :], scenario.transmitters)
    return scenario.replace(
        serving=gains.argsort(dim=-1, descending=True, stable=True).argsort(-1) < require_count("serving", count)
    )
