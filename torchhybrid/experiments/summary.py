"""Means and confidence intervals of a sweep's per-sample results."""

import re
from typing import Any

import numpy as np
from scipy.special import stdtrit

from torchhybrid.experiments.config import Setting, Sweep
from torchhybrid.problem.design import Status

MEASURES = ("rate", "bound", "power", "interference", "efficiency", "status")
OVER_BUDGET = 1 + 1e-4


def shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "/".join(map(shown, value))
    return "none" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def point_label(config: Sweep, setting: Setting) -> str:
    return ",".join(f"{key}={shown(getattr(setting, key))}" for key in config.sweep)


def folder_name(index: int, text: str) -> str:
    """Any label as one safe folder name; the index keeps like names apart."""
    return f"{index}_" + re.sub(r"[^\w=+,.-]+", "_", text)[:48].rstrip("._")


def _with_interval(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    count = values.shape[-1]
    half = np.full(values.shape[:-1], np.nan)
    if count > 1:
        half = stdtrit(count - 1, 0.975) * values.std(-1, ddof=1) / np.sqrt(count)
    return {name: values.mean(-1), f"{name}_ci95": half}


def summarise(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Columns of [point, method]. `_ci95` is half the width of Student's 95% interval."""
    rate, bound = results["rate"], results["bound"].mean(-1)
    return {
        **_with_interval("rate", rate),
        "bound": bound,
        "share_of_bound": rate.mean(-1) / np.where(bound > 0, bound, np.nan),
        **_with_interval("efficiency", results["efficiency"]),
        **_with_interval("violations", results["interference"] > OVER_BUDGET),
        "converged": (results["status"] == Status.CONVERGED).mean(-1),
    }
