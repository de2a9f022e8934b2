"""Which streams to serve. At high SNR no small step turns one off, so the choice is a search of its own.

A set T of streams is scored by water-filling over its regularised zero-forcing gains,

    gain_s = 1 / [(Γ_T + α I)⁻¹]_ss - α,    Γ = C K⁻¹ C^H,

which are the MMSE gains when each stream has the power 1 / α. The sweep operator keeps that inverse and its
Schur complement in one matrix, from which every set with one stream more or less is scored at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.blends import weighted_water_fill
from torchhybrid.ops.linalg import diagonal, identity, shifted, squared, trace

DETOUR = 8  # moves after the set could be full; each may lose, so that two of them swap a stream
OVERLOADED_DETOUR = 24  # with more streams than fit, swaps are the only moves that gain
TENURE = 3  # moves for which a stream stays as it was put
ROUNDING = 1e-13  # of Γ's trace: the least α with which the sweeps stay definite


class Selection(NamedTuple):
    powers: Tensor  # [batch, subcarrier, streams]
    served: Tensor  # [batch, streams]
    score: Tensor  # [batch], nats


class Candidates(NamedTuple):
    gram: Tensor  # Γ [batch, subcarrier, streams, streams]
    weights: Tensor  # [batch, 1, streams]
    most: int  # streams that can be kept apart

    @property
    def loading(self) -> Tensor:
        """α [batch, subcarrier]."""
        return min(self.most, self.gram.shape[-1]) + ROUNDING * trace(self.gram)

    def scored(self, inverse: Tensor, served: Tensor) -> Selection:
        """Sets [batch, sets, streams], from minus their inverses' diagonals [batch, subcarrier, sets, streams]."""
        gains = torch.where(served[:, None], -1 / inverse - self.loading[..., None, None], 0).nan_to_num(0, 0, 0)
        weights = self.weights[:, :, None]
        powers = weighted_water_fill(gains.clamp_min(0), weights)
        return Selection(powers, served, (weights * (gains * powers).log1p()).sum(-1).mean(1))

    def neighbours(self, swept: Tensor, served: Tensor) -> Selection:
        """Set k has stream k toggled."""
        pivots, eye = diagonal(swept)[..., None], identity(served.shape[-1], served)
        return self.scored(torch.where(eye, -1 / pivots, pivots.mT - squared(swept) / pivots), served[:, None] ^ eye)


def _sweep(matrix: Tensor, toggled: Tensor) -> Tensor:
    """The sweep on the one-hot pivot `toggled` [batch, streams]. Done twice, it undoes itself up to signs."""
    unit = toggled[:, None, :, None].to(matrix.dtype)
    column = matrix @ unit
    pivot = (unit.mT @ column).real
    moved, other = column * (1 - unit) - unit, 1 - unit
    return matrix * (other * other.mT) - moved @ moved.mH / pivot


def crowded(candidates: Candidates) -> Tensor:
    """[batch]: whether serving all streams is impossible, or worse than leaving one out."""
    every = torch.ones_like(candidates.weights[:, 0], dtype=torch.bool)
    if every.shape[-1] > candidates.most:
        return every[:, 0]
    swept = -torch.linalg.inv_ex(shifted(candidates.gram, candidates.loading)).inverse
    whole = candidates.scored(diagonal(swept)[:, :, None], every[:, None]).score
    return (candidates.neighbours(swept, every).score > whole).any(-1)


def select(candidates: Candidates) -> Selection:
    """The best set that a tabu search meets. It begins as greedy selection does, adding the best stream each time."""
    swept = shifted(candidates.gram, candidates.loading)
    served = torch.zeros_like(candidates.weights[:, 0], dtype=torch.bool)
    streams = served.shape[-1]
    index, frozen_until = torch.arange(streams, device=served.device), torch.zeros_like(served, dtype=torch.int64)
    path = []
    for move in range(streams + DETOUR if streams <= candidates.most else candidates.most + OVERLOADED_DETOUR):
        near = candidates.neighbours(swept, served)
        scores = near.score.masked_fill(near.served.sum(-1) > candidates.most, -2)
        path.append(_best(near._replace(score=scores)))
        toggled = index == torch.where(frozen_until > move, scores.clamp_max(-1), scores).argmax(-1, keepdim=True)
        swept, served = _sweep(swept, toggled), served ^ toggled
        frozen_until = frozen_until.masked_fill(toggled, move + 1 + TENURE)
    powers, sets, merits = zip(*path, strict=True)
    best = _best(Selection(torch.stack(powers, 2), torch.stack(sets, 1), torch.stack(merits, 1)))
    return best._replace(served=(best.powers > 0).any(1))


def _best(sets: Selection) -> Selection:
    score, place = sets.score.max(1)
    powers = sets.powers.take_along_dim(place[:, None, None, None], 2)[:, :, 0]
    return Selection(powers, sets.served.take_along_dim(place[:, None, None], 1)[:, 0], score)
