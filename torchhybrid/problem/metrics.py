"""What a design really obtains on given channels, and what it costs in power."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.ops.blocks import rate
from torchhybrid.ops.linalg import DOUBLE, energy
from torchhybrid.problem.design import Beamformer, Design
from torchhybrid.problem.scenario import Scenario, listed


@dataclass(frozen=True, eq=False)
class Evaluation:
    """In the scenario's units. `interference` gains a last axis of users unless `to_primary` is one array."""

    rate: Tensor  # [...], the mean over subcarriers
    power: Tensor  # [..., (subcarrier)]
    interference: Tensor  # [..., (subcarrier), (user)]


def _matrix(end: Beamformer, device: torch.device) -> Tensor:
    """The product in double precision: rounding it would blur a deep null."""
    analog = None if end.digital else end.analog.to(device, DOUBLE)
    return Beamformer(analog, end.baseband.to(device, DOUBLE), end.wideband).matrix


def evaluate(design: Design, scenario: Scenario) -> Evaluation:
    """Score a design on other channels, such as the true ones behind an estimate. Differentiable.

    >>> truth = evaluate(solve(estimate, hardware), true_scenario)
    """
    precoder, combiner = _matrix(design.precoder, scenario.device), _matrix(design.combiner, scenario.device)
    wideband, channel = scenario.wideband, scenario.channel
    axes = 3 if wideband else 2
    designed = [*precoder.shape[-3:-2] * design.precoder.wideband, combiner.shape[-2], precoder.shape[-2]]
    if designed != list(channel.shape[-axes:]):
        raise ValueError(
            f"The design is for (subcarrier,) rx, tx = {designed} but the scenario has {list(channel.shape[-axes:])}."
        )
    try:
        batch = torch.broadcast_shapes(design.rate.shape, scenario.batch_shape) + channel.shape[-axes:-2]
    except RuntimeError:
        raise ValueError(
            f"The design's batch {list(design.rate.shape)} does not match the scenario's {list(scenario.batch_shape)}."
        ) from None
    precoder = precoder.expand(*batch, -1, -1)
    jammers = [link.expand(*batch, -1, -1) for link in listed(scenario.from_primary)]
    noise = scenario.noise_power[..., None] if wideband else scenario.noise_power
    bits = rate(
        channel, precoder, combiner, noise_power=noise, from_primary=torch.cat(jammers, -1) if jammers else None
    )
    heard = [energy(link.to(DOUBLE) @ precoder) for link in listed(scenario.to_primary)]
    interference = torch.stack(heard, -1) if heard else bits.new_zeros((*batch, 0))
    if isinstance(scenario.to_primary, Tensor):
        interference = interference[..., 0]
    return Evaluation(bits.mean(-1) if wideband else bits, energy(precoder).to(bits.dtype), interference.to(bits.dtype))


@dataclass(frozen=True)
class PowerModel:
    """Watts drawn by both ends: radiated / efficiency + chains + phase shifters + amplifiers + fixed.

    The defaults are round figures of the size found in the hybrid beamforming literature.
    """

    amplifier_efficiency: float = 0.4
    chain: float = 0.25
    shifter: float = 0.01
    antenna: float = 0.02
    fixed: float = 0.4

    def __post_init__(self) -> None:
        if not 0 < self.amplifier_efficiency <= 1:
            raise ValueError(f"amplifier_efficiency must be in (0, 1], but is {self.amplifier_efficiency}.")
        for name, watts in vars(self).items():
            if not 0 <= watts < torch.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {watts}.")


def energy_efficiency(design: Design, model: PowerModel | None = None) -> Tensor:
    """Rate per watt drawn, [...] in bit/s/Hz/W. `max_power` must have been in watts.

    The radiated power is the sum over subcarriers.
    """
    model = model or PowerModel()
    radiated = energy(design.precoder.matrix)
    watts = (radiated.sum(-1) if design.precoder.wideband else radiated) / model.amplifier_efficiency
    for end in (design.precoder, design.combiner):
        antennas, chains = end.analog.shape[-2:]
        watts = watts + antennas * model.antenna + chains * model.chain
        if not end.digital:
            watts = watts + (end.analog != 0).sum((-2, -1)).to(watts.dtype) * model.shifter
    return design.rate / (watts + model.fixed)
