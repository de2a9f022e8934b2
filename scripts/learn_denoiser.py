"""A denoiser of channel estimates, trained end to end through the solver: it never sees a target channel.

python scripts/learn_denoiser.py [--steps 200] [--tx 32] [--rx 8]
"""

import argparse

import torch
from torch import Tensor, nn

import torchhybrid as th
from torchhybrid.channels import Geometric, draw_scenario, estimate_scenario

HARDWARE = th.Hardware(streams=2)
ERROR = 1.5  # of an estimate's entry, relative to the channel's


class Denoiser(nn.Module):
    """A few paths light up a few beams, so learn a gate on each beam from the magnitudes around it."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            nn.Conv2d(1, 8, 3, padding=1, padding_mode="circular"), nn.GELU(), nn.Conv2d(8, 1, 1), nn.Sigmoid()
        )

    def forward(self, estimate: Tensor) -> Tensor:
        beams = torch.fft.fft2(estimate, norm="ortho")
        return torch.fft.ifft2(beams * self.gate(beams.abs()[:, None])[:, 0], norm="ortho")


def train(steps: int, tx: int, rx: int) -> tuple[float, float]:
    """The true rate on unseen channels, designing on the raw and on the denoised estimate."""
    torch.manual_seed(0)
    denoiser = Denoiser()

    def true_rate(clean: nn.Module, samples: int, seed: int, iterations: int) -> Tensor:
        truth = draw_scenario(samples, tx=tx, rx=rx, primary_rx=2, model=Geometric(3), seed=seed, dtype=torch.complex64)
        known = truth.replace(channel=clean(estimate_scenario(truth, ERROR, seed=seed).channel))
        design = th.solve(known, HARDWARE, "admm", iterations=iterations, unroll="all")
        return th.evaluate(design, truth).rate.mean()

    optimiser = torch.optim.Adam(denoiser.parameters(), lr=0.03)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-true_rate(denoiser, 32, seed=step, iterations=4)).backward()
        nn.utils.clip_grad_norm_(denoiser.parameters(), 1.0)
        optimiser.step()
    with torch.no_grad():
        raw, denoised = (float(true_rate(clean, 256, seed=0, iterations=50)) for clean in (nn.Identity(), denoiser))
    return raw, denoised


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("steps", 200), ("tx", 32), ("rx", 8)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    print("bit/s/Hz: {:.3f} on the raw estimate, {:.3f} denoised".format(*train(**vars(parser.parse_args()))))
