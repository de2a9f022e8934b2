"""The augmented Lagrangian with exponential penalties, for max min_i f_i subject to every g_j ≥ 0:

    L = -log(Σ μ_i exp(-p f_i / u)) / p  -  Σ λ_j φ(p (aim_j - g_j / s_j)) / p,     φ(t) = e^t - 1.

After each round, every μ and λ is multiplied by the slope of its exponential. A constraint is then as stiff
as it is dear, whether it is one of a thousand antennas or a deep null that costs almost nothing. The scales
u and s_j are measured anew in each round, so that the units of the user's functions do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.solvers.goal import Prices, Values

STEEPEST = 5.0  # beyond this exponent φ goes on as a parabola, so that a wild trial stays finite
LONGEST_UPDATE = 2.5  # of a multiplier's log in one round
LEAST_PRICE = 1e-4  # of an even share; from there a multiplier can come back in a few rounds
MOST_PRICE = 1e3  # of a demand: one that cannot be met gives way to the budgets
FARTHEST = 10  # scales by which a demand is met or missed, at most, when a round begins
STEEPER = 4  # the most that a term's scale counts, over the least term's
USUAL_PRICES = 5  # their sum, at most, where the demands are easily met
MOST_ROOM = 0.02  # that a nearly free budget leaves unused, so that the last scaling does not have to mend it


class Lagrangian(NamedTuple):
    shares: Tensor  # μ [batch, terms], of sum 1; 0 for a term that nothing changes
    unit: Tensor  # u [batch, 1]
    multipliers: Tensor  # λ [batch, constraints]; 0 likewise
    scales: Tensor  # s
    aims: Tensor
    room: Tensor  # [batch, demands], the margin that a demand needs to survive rounding
    bias: Tensor | None = None  # [batch, budgets], added to the quick estimates of their margins

    def value(self, values: Values, penalty: float) -> Tensor:
        exponents = self._exponents(values, penalty)
        beyond = (exponents - STEEPEST).clamp_min(0)
        penalties = exponents.clamp_max(STEEPEST).exp() * (1 + beyond * (1 + beyond / 2)) - 1
        if self.shares.shape[1] == 1:
            objective = values.terms[:, 0] / self.unit[:, 0]
        else:
            objective = (self.shares.log() + self._surprises(values, penalty)).logsumexp(1) / -penalty
        return (objective - (self.multipliers * penalties).sum(1) / penalty) / self.size

    @property
    def size(self) -> Tensor:
        """[batch]. Dividing by it keeps the curvature and the gains of order 1 while the prices soar."""
        return (self.multipliers.sum(1) / USUAL_PRICES).clamp_min(1)

    def _exponents(self, values: Values, penalty: float) -> Tensor:
        return penalty * (self.aims - values.margins.masked_fill(self.multipliers == 0, 0) / self.scales)

    def _surprises(self, values: Values, penalty: float) -> Tensor:
        return values.terms.masked_fill(self.shares == 0, 0) * (-penalty / self.unit)

    def updated(self, values: Values, penalty: float) -> "Lagrangian":
        """The multipliers at which the plain Lagrangian has this one's gradient."""
        surprises = self._surprises(values, penalty)
        surprises = surprises - (self.shares.log() + surprises).logsumexp(1, keepdim=True)
        shares, multipliers = (
            prices * exponents.nan_to_num(0).clamp(-LONGEST_UPDATE, LONGEST_UPDATE).exp()
            for prices, exponents in [(self.shares, surprises), (self.multipliers, self._exponents(values, penalty))]
        )
        return self._replace(shares=shares / shares.sum(1, keepdim=True), multipliers=multipliers)

    def rescaled(self, values: Values, slopes: Values, rounding: Tensor, tolerance: float) -> "Lagrangian":
        """With the scales of `slopes`, which say how far a unit step moves each value, and prices in range."""
        budgets = values.budgets.shape[1]
        live = slopes.terms > 0
        live = live | ~live.any(1, keepdim=True)
        shares = self.shares.clamp_min(LEAST_PRICE / self.shares.shape[1]) * live
        shares = shares / shares.sum(1, keepdim=True)
        # A term far above the least must not set the unit, as a user does who is 60 dB stronger.
        least = values.terms.masked_fill(~live, torch.inf).nan_to_num(torch.inf).argmin(1, keepdim=True)
        unit = (shares * slopes.terms.minimum(STEEPER * slopes.terms.gather(1, least))).sum(1, keepdim=True)
        budget_prices, demand_prices = self.multipliers.tensor_split([budgets], 1)
        budget_prices = budget_prices.clamp_min(LEAST_PRICE / budgets)
        scales = slopes.demands.maximum(values.demands.abs().nan_to_num(0, 0) / FARTHEST).clamp_min(POWER_FLOOR)
        # Towards a null the scale falls steeply, and the price in the user's own units must not soar with it.
        demand_prices = demand_prices * (scales / self.scales[:, budgets:]).clamp_max(1)
        demand_prices = demand_prices.clamp(LEAST_PRICE / max(demand_prices.shape[1], 1), MOST_PRICE)
        room = (tolerance / (budgets * budget_prices)).clamp_max(MOST_ROOM)
        return Lagrangian(
            shares=shares,
            unit=torch.where(unit > POWER_FLOOR, unit, 1),
            multipliers=torch.cat([budget_prices, demand_prices * (slopes.demands > 0)], 1),
            scales=torch.cat([torch.ones_like(room), scales], 1),
            aims=torch.cat([room, tolerance + 2 * rounding / scales], 1),
            room=rounding,
        )

    @property
    def prices(self) -> Prices:
        return Prices(self.shares, self.multipliers * self.unit / self.scales)
