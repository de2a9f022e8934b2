"""Further metrics of a sweep: ours by name, and users' own functions of a design and the true scenario."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhybrid.problem.batches import cloned
from torchhybrid.problem.design import Design
from torchhybrid.problem.metrics import evaluate
from torchhybrid.problem.scenario import Scenario
from torchhybrid.runtime.checks import as_tensor
from torchhybrid.runtime.own_code import own_code

Metric = Callable[[Design, Scenario], Any]


def _primary_rates(design: Design, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """Beside us and alone, each the mean over primaries."""
    real = evaluate(design, scenario)
    assert real.primary_rate is not None
    assert real.primary_rate_alone is not None
    beside, alone = (rate.reshape(len(scenario), -1).mean(1) for rate in (real.primary_rate, real.primary_rate_alone))
    return beside, alone


def primary_loss(design: Design, scenario: Scenario) -> Tensor:
    beside, alone = _primary_rates(design, scenario)
    return alone - beside


OF_THE_PRIMARY: dict[str, Metric] = {
    "primary_rate": lambda design, scenario: _primary_rates(design, scenario)[0],
    "primary_rate_alone": lambda design, scenario: _primary_rates(design, scenario)[1],
    "primary_loss": primary_loss,
}
NAMED_METRICS = ("ber", *OF_THE_PRIMARY)


def metric_label(name: str) -> str:
    return name.rpartition(":")[2]


def measured(label: str, metric: Metric, design: Design, scenario: Scenario) -> np.ndarray:
    """[batch]. The metric gets copies, which it may edit."""
    with own_code():
        value = metric(cloned(design), cloned(scenario))
    value = as_tensor(f"What the metric {label} returned", value)
    if value.is_complex() or value.shape != (len(scenario),):
        raise ValueError(
            f"The metric {label} returned {value.dtype} {list(value.shape)}, "
            f"but must return a real number for each of the {len(scenario)} samples."
        )
    return value.to(torch.float64).numpy(force=True)
