"""Train the learned solver for several users from nothing, and compare it with phased zero-forcing and "joint".

python scripts/learn_users.py [--steps 100] [--tx 32] [--users 4]
"""

import argparse
from typing import Any

import torch

import torchhybrid as th

HARDWARE = th.Hardware(streams=1)


def train(steps: int, tx: int, users: int) -> dict[str, float]:
    """Mean sum rates on unseen channels, beside a primary user."""

    def draw(samples: int, seed: int) -> th.Scenario:
        sizes: dict[str, Any] = {"tx": tx, "rx": 1, "users": users, "primary_rx": 2, "primary_streams": 0}
        return th.channels.draw_scenario(samples, snr_db=10, max_interference=0.1, seed=seed, **sizes)

    network, unseen = th.learning.UplinkNetwork(layers=3), draw(128, 0)

    @torch.no_grad()
    def mean_rate(method: Any, **options: Any) -> float:
        return float(th.solve(unseen, HARDWARE, method, **options).rate.mean())

    rates = {"phased-zf": mean_rate("phased-zf"), "untrained": mean_rate(network)}
    optimiser = torch.optim.Adam(network.parameters(), lr=0.002)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-network(draw(32, step), HARDWARE).rate.mean()).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        optimiser.step()
        decay.step()
    return rates | {"network": mean_rate(network), "joint": mean_rate("joint", backend="torch")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("steps", 100), ("tx", 32), ("users", 4)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    found = train(**vars(parser.parse_args()))
    for name, rate in found.items():
        print(f"{name}: {rate:.2f} bit/s/Hz, {rate / found['joint']:.1%} of joint")
