"""A network that predicts phases, trained through the feasibility layer.

python scripts/learn_phases.py [--steps 400] [--tx 32] [--rx 8]
"""

import argparse

import torch
from torch import Tensor, nn

import torchhybrid as th
from torchhybrid.channels import draw_scenario

STREAMS = 2


class PhaseNetwork(nn.Module):
    """One small network for every antenna of an end, fed with what that antenna's own channel says."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(4 * STREAMS, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, 2 * STREAMS)
        )

    def forward(self, wanted: Tensor, unwanted: Tensor) -> Tensor:
        """`wanted` [batch, antennas, streams] are the channel's directions; `unwanted` spans the primary."""
        wanted = wanted * wanted.shape[1] ** 0.5
        basis = torch.linalg.qr(unwanted).Q
        leaking = basis @ (basis.mH @ wanted.sgn())
        output = self.layers(torch.view_as_real(torch.cat([wanted, leaking], -1)).flatten(-2))
        return torch.view_as_complex(output.unflatten(-1, (STREAMS, 2)))


def train(steps: int, tx: int, rx: int) -> tuple[float, float]:
    """The share of the bound on unseen channels, before and after training."""
    torch.manual_seed(0)
    ends = nn.ModuleList([PhaseNetwork(), PhaseNetwork()])
    layer = th.learning.FeasibilityLayer(th.Hardware(STREAMS))

    def design(samples: int, seed: int) -> th.Design:
        links = draw_scenario(samples, tx=tx, rx=rx, primary_rx=2, primary_streams=1, seed=seed, dtype=torch.complex64)
        left, _, right = torch.linalg.svd(links.channel, full_matrices=False)
        tx_phases = ends[0](right.mH[..., :STREAMS], links.to_primary.mH)
        return layer(links, tx_phases, ends[1](left[..., :STREAMS], links.from_primary))

    @torch.no_grad()
    def score() -> float:
        unseen = design(256, seed=0)
        return float(unseen.rate.mean() / unseen.bound.mean())

    before, optimiser = score(), torch.optim.Adam(ends.parameters(), lr=3e-3)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-design(64, seed=step).rate.mean()).backward()
        nn.utils.clip_grad_norm_(ends.parameters(), 1.0)
        optimiser.step()
    return before, score()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("steps", 400), ("tx", 32), ("rx", 8)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    print("share of the bound: {:.1%} untrained, {:.1%} trained".format(*train(**vars(parser.parse_args()))))
