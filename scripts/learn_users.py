"""A network that predicts the phases for several users, beside phased zero-forcing and the joint solver.

python scripts/learn_users.py [--steps 100] [--tx 32] [--users 4]
"""

import argparse
from typing import Any

import torch
from torch import nn

import torchhybrid as th

HARDWARE = th.Hardware(streams=1)


class PhaseNetwork(nn.Module):
    """One small network for every antenna and user. It corrects the phases of the user's own channel."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(5, width), nn.GELU(), nn.Linear(width, 2))

    def forward(self, scenario: th.Scenario, hardware: th.Hardware) -> th.Design:
        wanted, leak = scenario.channel[..., 0, :].mH, scenario.to_primary
        phases = wanted.sgn()
        # What the user's beam would send to the primary and to the other users, relative to its own phase.
        harm = [link.mH @ (link @ phases) / link.shape[-1] for link in (leak, wanted.mH)]
        features = torch.cat(
            [wanted.abs()[..., None], *(torch.view_as_real(part * phases.conj()) for part in harm)], -1
        )
        correction = torch.view_as_complex(self.layers(features))
        return th.learning.FeasibilityLayer(hardware)(scenario, phases * (1 + correction))


def train(steps: int, tx: int, users: int) -> dict[str, float]:
    """Mean sum rates on unseen channels."""
    torch.manual_seed(0)
    network = PhaseNetwork()

    def draw(samples: int, seed: int) -> th.Scenario:
        sizes: dict[str, Any] = {"tx": tx, "rx": 1, "users": users, "primary_rx": 2, "primary_streams": 0}
        return th.channels.draw_scenario(
            samples, snr_db=10, max_interference=0.1, seed=seed, dtype=torch.complex64, **sizes
        )

    optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-network(draw(32, step), HARDWARE).rate.mean()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    unseen, methods = (
        draw(128, 0),
        {"phased-zf": "phased-zf", "network": network.requires_grad_(False), "joint": "joint"},
    )
    return {name: float(th.solve(unseen, HARDWARE, method).rate.mean()) for name, method in methods.items()}  # type: ignore[arg-type]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("steps", 100), ("tx", 32), ("users", 4)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    for name, rate in train(**vars(parser.parse_args())).items():
        print(f"{name}: {rate:.2f} bit/s/Hz")
