"""Budgets that hold for every error Δ in a leak G with ‖Δ‖₂ ≤ ε.

‖(G + Δ) F‖ ≤ ‖G F‖ + ε ‖F‖, and for any split t in (0, 1) the square of that is at most
‖G F‖² / t + ε² ‖F‖² / (1 - t), with equality at t = ‖G F‖ / (‖G F‖ + ε ‖F‖). A split therefore turns
the robust budget into an ordinary quadratic one, which every solver already handles.
"""

import torch
from torch import Tensor

from torchhybrid.engine.normalised import Links
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import energy, safe_sqrt
from torchhybrid.ops.waterfilling import fill

ROUNDS = 10
# A hybrid precoder nulls less deeply than a digital one, and needs this much room for ‖G F‖.
LEAST_HYBRID_SPLIT = 0.25


def amplitudes(links: Links, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """‖G F‖ and ε ‖F‖, each [batch, subcarrier, primaries]."""
    return safe_sqrt(energy(links.leaks @ precoder[:, :, None])), links.radius * safe_sqrt(energy(precoder))[..., None]


def split_budgets(links: Links, split: Tensor) -> Budgets:
    split = torch.where(links.radius > 0, split, 1)
    return Budgets.of(links.leaks * split.rsqrt()[..., None, None], links.radius**2 / (1 - split).clamp_min(1e-12))


@torch.no_grad()
def best_split(links: Links, whitened: Tensor, streams: int) -> Tensor:
    """The split that is balanced at its own digital optimum, by secant steps on its log-odds."""
    odds = move = excess = torch.zeros_like(links.leaks[..., 0, 0].real)
    for _ in range(ROUNDS):
        known, unknown = amplitudes(links, fill(whitened, split_budgets(links, odds.sigmoid()), streams).precoder)
        before, excess = excess, ((known + 1e-100) / (unknown + 1e-100)).log() - odds
        slope = torch.where(move.abs() > 1e-9, (before - excess) / move, 1).clamp(0.01, 10)
        move = (odds + (excess / slope).clamp(-3, 3)).clamp(-14, 14) - odds
        odds = odds + move
    return odds.sigmoid()
