"""The normalised dual variables of the budgets, which move towards those that fill the budgets alike."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.blends import guess_blend
from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.solvers.base import Task

FIRST_EXPONENT, EXPONENTS = 0.5, (0.02, 1)  # a larger one settles sooner, or swings
STEADY, SWINGING = 1.3, 0.5  # factors on the exponent
IMBALANCES = -3, 10  # a slack budget loses weight slowly, an overdrawn one gains it at once
ROUNDED_IMBALANCE = 5  # for a power below 0, which is only rounding: K needs more of the power in it
SPARE_WEIGHT = 1e-4  # for a budget that was slack in a related problem
LEAST_WEIGHT = 1e-11  # a deep null needs little
LEAST_POWER_WEIGHT = 1e-3  # keeps K invertible where the power is slack; the last baseband makes up for it


class Blend(NamedTuple):
    weights: Tensor  # w [batch, subcarrier, budgets]
    exponent: Tensor  # η [batch, subcarrier, 1]
    imbalance: Tensor  # log usage at the last update

    @staticmethod
    def of(multipliers: Tensor) -> "Blend":
        """From the multipliers of a related problem; a budget that is slack there may not be here."""
        weights = multipliers + SPARE_WEIGHT * multipliers.sum(-1, keepdim=True) + POWER_FLOOR
        weights = weights / weights.sum(-1, keepdim=True)
        return Blend(weights, torch.full_like(weights[..., :1], FIRST_EXPONENT), torch.zeros_like(weights))

    def updated(self, usage: Tensor) -> "Blend":
        """w_j ← w_j · usage_j^η. The exponent grows while the imbalance keeps its sign, and halves when it swings."""
        imbalance = usage.log().nan_to_num(0).clamp(*IMBALANCES)
        imbalance[..., 0].masked_fill_(usage[..., 0] < 0, ROUNDED_IMBALANCE)
        swing = (imbalance * self.imbalance * self.weights).sum(-1, keepdim=True)
        factor = (STEADY + SWINGING) / 2 + (STEADY - SWINGING) / 2 * swing.sign()
        exponent = (self.exponent * factor).clamp(*EXPONENTS)
        weights = (self.weights * (exponent * imbalance).exp()).clamp_min(LEAST_WEIGHT)
        weights[..., 0].clamp_min_(LEAST_POWER_WEIGHT)
        return Blend(weights / weights.sum(-1, keepdim=True), exponent, imbalance)


def hybrid_blend(task: Task) -> Blend:
    """A first blend for a hybrid precoder.

    It leaks more than the digital optimum does, even towards a primary user whom that misses for
    free, and too little weight on a budget costs far more rate than too much.
    """
    digital = Blend.of(task.optimum.multipliers).weights
    floor = guess_blend(task.problem.budgets.costs(0))[..., 1:] * digital[..., :1]
    return Blend.of(torch.cat([digital[..., :1], digital[..., 1:] + floor / 2], -1))
