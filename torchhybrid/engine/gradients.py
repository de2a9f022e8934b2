"""The gradient of the rate without the iterations, and the warnings about gradients that mislead.

By the envelope theorem, the gradient of an optimum is the Lagrangian's with the design held fixed.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.engine.job import Job
from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.linalg import safe_reciprocal
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.solvers.base import Ends, Solver, Stage, Task, maximises_rate, parts_of
from torchhybrid.solvers.completion import Completion
from torchhybrid.solvers.general.solver import General
from torchhybrid.solvers.uplink.baseband import best_baseband

MAX_AMPLIFICATION = 1e4
POWER_STEP = 1e-4  # of the central difference for the gain from more power


def budget_term(budgets: Budgets, precoder: Tensor, multipliers: Tensor) -> Tensor:
    """Zero, with the gradient of Σ λ_j usage_j in bits: the Lagrangian's second term, [batch, subcarrier]."""
    return (multipliers * tangent(budgets.usage(precoder))).sum(-1) / NATS_PER_BIT


@torch.no_grad()
def design_multipliers(task: Task, precoder: Stage, combiner: Stage, sent: Tensor) -> Tensor:
    """The multipliers of the best baseband behind the design's analog stages.

    They are scaled to the design's own gain from more power, which changes nothing at an optimum,
    and elsewhere keeps the gradient true to a change of units.
    """
    usage, multipliers = task.problem.budgets.usage(sent), precoder.multipliers
    if multipliers is None:
        multipliers = best_baseband(task, Ends(precoder.network, combiner.analog)).multipliers
    louder, softer = (
        task.problem.sum_rate(sent * (1 + step) ** 0.5, combiner.matrix) for step in (POWER_STEP, -POWER_STEP)
    )
    slope = (louder - softer) * NATS_PER_BIT / (2 * POWER_STEP)
    return multipliers * (slope * safe_reciprocal((multipliers * usage).sum(-1)))[..., None]


class Warnings(NamedTuple):
    """What to say when each is differentiated."""

    rate: str | None = None
    objective: str | None = None
    baseband: str | None = None
    combiner: str | None = None


FILLED_IN = (
    "The analog combiner was filled in by a search, and counts as a constant. Only the gradient of design.rate is "
    "right so; that of the matrices, as on another channel, can have the wrong sign. Give complete a combiner."
)


def gradient_warnings(job: Job, missed: Tensor) -> Warnings:
    """`missed` [...] marks the samples that miss a demand."""
    found = _solvers_warnings(job)
    solver = job.solver.inner if isinstance(job.solver, General) else job.solver
    if isinstance(solver, Completion) and solver.find_combiner and not job.rx.digital and job.rx.antennas > 1:
        found = found._replace(baseband=found.baseband or FILLED_IN, combiner=FILLED_IN)
    if job.solver.optimises_goal and (count := int(missed.sum())):
        none = (
            f"{count} of {missed.numel()} samples are INFEASIBLE, and their objective has no gradient: it counts as 0."
        )
        found = found._replace(objective=none, rate=found.rate or none)
    return found


def _solvers_warnings(job: Job) -> Warnings:
    if isinstance(job.solver, General):
        only = "Under this scenario only design.objective is at an optimum, and only its gradient is a derivative."
        return Warnings(rate=None if job.scenario.objective == "sum-rate" else only, baseband=only)
    if job.unroll:
        return Warnings()
    ignored = 'This gradient holds the design fixed, and is no derivative. "joint" and "digital" give the true one.'
    scaled = job.scenario.max_antenna_power is not None
    return Warnings(rate=_envelope_warning(job.solver) or (ignored if scaled else None), objective=ignored)


def _envelope_warning(solver: Solver) -> str | None:
    """What to say when the rate of this solver is differentiated without `unroll`."""
    if maximises_rate(solver):
        return None
    can = "Pass" if not any("unroll" in part.lacks for part in parts_of(solver)) else 'Use "admm" with'
    return (
        "This method does not maximise the rate, so the gradient of design.rate with the design held fixed is not "
        f'its derivative, and can have the wrong sign. {can} unroll="all", or use "joint" or "digital".'
    )


def watch_amplification(inputs: Sequence[Tensor], outputs: Sequence[Tensor | None], samples: int) -> None:
    """Warn, in the backward pass, if the solver turns a small relative change of an input into a huge one."""
    arriving: dict[int, Tensor] = {}

    def size(tensor: Tensor) -> Tensor:
        return tensor.detach().abs().reshape(samples, -1).double().norm(dim=1)

    def watch_output(index: int, tensor: Tensor) -> None:
        norm = size(tensor)
        tensor.register_hook(
            lambda gradient: None if gradient is None else arriving.update({index: size(gradient) * norm})
        )

    def watch_input(tensor: Tensor) -> None:
        norm = size(tensor)

        def check(gradient: Tensor | None) -> None:
            if gradient is None or not arriving:
                return
            ratio = size(gradient) * norm / sum(arriving.values()).clamp_min(POWER_FLOOR)  # type: ignore[union-attr]
            if count := int((~(ratio <= MAX_AMPLIFICATION)).sum()):
                warnings.warn(
                    f"The unrolled gradient of {count} of {samples} samples is over {MAX_AMPLIFICATION:g} times the "
                    "usual size. The iterations are unstable there, as on channels with exact symmetries such as rows "
                    "of a DFT matrix. Add a little noise to them, lower unroll=, or clip the gradient.",
                    stacklevel=2,
                )

        tensor.register_hook(check)

    for index, output in enumerate(outputs):
        if output is not None and recording(output) and output.numel():
            watch_output(index, output)
    for tensor in inputs:
        if recording(tensor) and tensor.numel():
            watch_input(tensor)
