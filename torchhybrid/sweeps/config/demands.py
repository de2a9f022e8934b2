"""From the keys of a config, or the flags of a command, to a scenario's objective, demands and further budgets."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from torchhybrid.channels.arrays import antenna_count
from torchhybrid.channels.sensing import sensing_covariance
from torchhybrid.engine.importing import is_own, load_method
from torchhybrid.problem.forms import listed
from torchhybrid.problem.objectives import EnergyEfficiency, Sensing
from torchhybrid.problem.power import PowerModel
from torchhybrid.problem.scenario import Scenario
from torchhybrid.sweeps.config.keys import DemandKeys


class Demands:
    """Imports each of the user's own functions once."""

    def __init__(self, power_model: PowerModel | None = None) -> None:
        self.power_model = power_model or PowerModel()
        self.load: Callable[[str], Callable[..., Any]] = cache(load_method)

    def applied(self, keys: DemandKeys, scenario: Scenario) -> Scenario:
        if not keys.model_dump(include=set(DemandKeys.model_fields), exclude_defaults=True):
            return scenario
        rates = keys.min_rates
        if rates is not None and 1 < len(rates) < scenario.users:
            raise ValueError(f"min_rates lists {len(rates)} values for {scenario.users} users.")
        return scenario.replace(
            objective=self._objective(keys, scenario),
            min_rates=rates and (rates[0] if len(rates) == 1 or not scenario.multiuser else rates[: scenario.users]),
            constraints=keys.constraints and self.load(keys.constraints),
            max_antenna_power=keys.max_antenna_power,
            budgets=keys.budgets,
        )

    def _objective(self, keys: DemandKeys, scenario: Scenario) -> Any:
        if keys.objective == "energy-efficiency":
            return EnergyEfficiency(self.power_model)
        if keys.objective == "sensing":
            if keys.sensing_degrees is None:
                raise ValueError("The objective sensing needs sensing_degrees, the directions of the targets.")
            return sensing(keys, scenario)
        return self.load(keys.objective) if is_own(keys.objective) else keys.objective


def own_names(keys: DemandKeys, kinds: tuple[str, ...] = ("objective", "constraints", "element")) -> list[str]:
    """The user's code that these keys name."""
    return [name for kind in kinds for name in listed(getattr(keys, kind, None)) if is_own(name)]


def sensing(keys: DemandKeys, scenario: Scenario) -> Sensing:
    """A file's array counts as linear."""
    array, antennas = getattr(keys, "tx", 0), scenario.channel.shape[-1]
    array = array if array and not getattr(keys, "file", None) and antenna_count(array) == antennas else antennas
    directions, width = [math.radians(angle) for angle in keys.sensing_degrees or []], keys.sensing_width_degrees
    covariance = sensing_covariance(
        array, directions, power=scenario.max_power.cpu(), width=math.radians(width), convention=keys.convention
    )
    return Sensing(covariance.to(scenario.device), keys.sensing_weight)
