"""The built-in objectives. Each is a function of a `Trial`, as a user's own is, and larger is better."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE, energy
from torchhybrid.problem.batches import Held
from torchhybrid.problem.power import PowerModel, watts_drawn
from torchhybrid.problem.trial import Trial
from torchhybrid.runtime.checks import as_level, as_matrices, require_finite, require_type, suggestion

Objective = Callable[[Trial], Tensor]

LEAST_RATE = 1e-300  # keeps the logarithm of a user without a channel finite


class Least:
    """The least of several terms, min_i terms(trial)[:, i].

    A plain `min` has a kink just at the optimum, and a search stalls there. This form shows the search every term.

    Args:
        terms: a function from a trial to [batch, ...].

    Examples:
        >>> def rates_by_draw(trial):
        ...     heard = trial.scenario.extras["draws"] @ trial.precoder[:, None]
        ...     return heard.abs().square().sum((-2, -1)).log1p()
        >>> draws = h_ss[:, None] + 0.1 * torch.randn(8, 5, 4, 16)
        >>> cautious = scenario.replace(objective=Least(rates_by_draw), extras={"draws": draws})
    """

    def __init__(self, terms: Objective) -> None:
        require_type("terms", terms, Callable, "a function of a trial")
        self.terms = terms

    def __call__(self, trial: Trial) -> Tensor:
        return self.terms(trial)[..., None].flatten(1).amin(1)


class EnergyEfficiency:
    """The rate for each watt drawn, as `th.energy_efficiency` gives it. `max_power` must be in watts.

    Examples:
        >>> frugal = scenario.replace(objective=EnergyEfficiency(th.PowerModel(chain=0.1)))
    """

    def __init__(self, power_model: PowerModel | None = None) -> None:
        require_type("power_model", power_model, PowerModel | None, "a PowerModel")
        self.power_model = power_model or PowerModel()

    def __call__(self, trial: Trial) -> Tensor:
        return trial.rate / watts_drawn(self.power_model, trial.power * trial.scenario.subcarriers, trial._parts)


class Sensing:
    """rate - weight · ‖F F^H - covariance‖², which trades the rate for a radar's beam pattern.

    On a band, the second term is the mean over subcarriers. Both arguments follow the scenario's batch.

    Args:
        covariance: [..., tx, tx], in the unit of `max_power`; `sensing_covariance` makes one.
        weight: a number, or a tensor over the batch; not negative.

    Examples:
        >>> radar = scenario.replace(objective=Sensing(sensing_covariance(16, [-0.5, 0.7]), weight=3))
    """

    def __init__(self, covariance: Any, weight: Any = 1.0) -> None:
        covariance = as_matrices("covariance", covariance, "tx, tx")
        if covariance.shape[-1] != covariance.shape[-2]:
            raise ValueError(f"covariance has shape {list(covariance.shape)} but must be [..., tx, tx].")
        require_finite("covariance", covariance)
        self.covariance = covariance if covariance.is_complex() else covariance.to(DOUBLE)
        self.weight = as_level("weight", weight, covariance.device, allow_zero=True)

    def __call__(self, trial: Trial) -> Tensor:
        return trial.rate - (self.weight * self.error(trial.precoder)).to(trial.rate.dtype)

    def _held(self) -> Held:
        return {"covariance": (self.covariance, 2), "weight": (self.weight, 0)}

    def _holding(self, tensors: dict[str, Tensor]) -> "Sensing":
        other = copy.copy(self)
        vars(other).update(tensors)
        return other

    def error(self, precoder: Tensor) -> Tensor:
        """‖F F^H - covariance‖² [batch], for F [batch, (subcarrier,) tx, columns]."""
        precoder, covariance = (precoder if precoder.ndim > 3 else precoder[:, None]).to(DOUBLE), self.covariance
        shared = covariance.ndim == 2 or (len(covariance) > 0 and covariance.stride(0) == 0)
        covariance = (covariance[(0,) * (covariance.ndim - 2)] if shared else covariance[:, None]).to(DOUBLE)
        # Multiplied out, so that no tx x tx product is formed.
        overlap = (
            (precoder.mH.flatten(0, 2) @ covariance).view(precoder.mH.shape) if shared else precoder.mH @ covariance
        )
        error = energy(precoder.mH @ precoder) - 2 * (overlap * precoder.mT).real.sum((-2, -1)) + energy(covariance)
        return error.mean(1)


def sum_rate(trial: Trial) -> Tensor:
    return trial.rate


def weighted_rates(trial: Trial) -> Tensor:
    """Each rate over its weight. A user of weight 0 is never the weakest."""
    if (weights := trial.scenario.weights) is None:
        return trial.user_rates
    return (trial.user_rates / weights.masked_fill(weights == 0, 1)).masked_fill(weights == 0, torch.inf)


def proportional_fair(trial: Trial) -> Tensor:
    logarithms = trial.user_rates.double().clamp_min(LEAST_RATE).log()
    return (logarithms if trial.scenario.weights is None else logarithms * trial.scenario.weights).sum(-1)


def min_power(trial: Trial) -> Tensor:
    return -trial.power


NAMED: dict[str, Objective] = {
    "sum-rate": sum_rate,
    "max-min": Least(weighted_rates),
    "proportional-fair": proportional_fair,
    "min-power": min_power,
}
FAIR = ("max-min", "proportional-fair")  # whose optimum turns no user off


def function_of(objective: Any) -> Objective:
    """The function behind what a user gave as `objective`."""
    if isinstance(objective, str) and objective not in NAMED:
        raise ValueError(f"Unknown objective {objective!r}. {suggestion(objective, NAMED)}")
    if isinstance(objective, type):
        raise ValueError(f"objective is the class {objective.__name__}; pass an instance, {objective.__name__}(...).")
    require_type("objective", objective, str | Callable, "a name or a function of a trial")
    return NAMED[objective] if isinstance(objective, str) else objective
