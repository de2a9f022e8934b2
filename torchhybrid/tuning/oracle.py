"""One evaluation of a setting: a solve, and its gradient by the envelope theorem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.engine.job import checked_plan
from torchhybrid.engine.pipeline import run
from torchhybrid.ops.autograd import inner_autograd
from torchhybrid.ops.linalg import finite, generic_phases
from torchhybrid.problem.batches import select
from torchhybrid.problem.design import Design
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario
from torchhybrid.problem.scoring import BATCH_HINT
from torchhybrid.runtime.own_code import OWN_ERROR
from torchhybrid.solvers.base import Solver

PROBED = 3  # samples


class Evaluated(NamedTuple):
    setting: Tensor
    objective: Tensor  # minus infinity where a demand is missed
    gradient: Tensor  # in the setting


@dataclass
class Oracle:
    """`posed` turns the links into the problem to solve. With `designs`, each solve starts from the last."""

    scenario: Scenario  # flat
    hardware: Hardware
    solver: Solver
    seed: int
    chunk_size: int | None
    posed: Callable[[Scenario], Scenario] | None = None
    designs: Design | None = None
    _part: tuple[Tensor, Scenario] | None = None

    def __call__(self, rows: Tensor, setting: Tensor) -> Evaluated:
        if self._part is None or self._part[0] is not rows:
            self._part = rows, select(self.scenario, rows)
        start = None if self.designs is None else select(self.designs, rows)
        with inner_autograd(), warnings.catch_warnings(action="ignore"):  # the last solve gives any that matter
            probe = setting.detach().requires_grad_()
            links = self._part[1].at(probe)
            links = links if self.posed is None else self.posed(links)
            settings = {"seed": self.seed, "chunk_size": self.chunk_size, "bound": "none"}
            design = run(checked_plan(self.solver, links, self.hardware, "This solver", start, **settings))
            (gradient,) = torch.autograd.grad(design.objective.sum(), probe)
        if self.designs is not None:
            self.designs = self.designs._combined(
                [design.detach()], lambda both, _: both[0].index_copy(0, rows, both[1])
            )
        objective = design.objective.detach().double().nan_to_num(-torch.inf).masked_fill(~design.feasible, -torch.inf)
        return Evaluated(setting, objective, finite(gradient))

    def posing(self, posed: Callable[[Scenario], Scenario], hardware: Hardware | None = None) -> "Oracle":
        return replace(self, posed=posed, hardware=hardware or self.hardware)


def try_links(scenario: Scenario) -> None:
    """Raise if a search could not follow the user's functions, on a few samples of a flat scenario."""
    tunable, few = scenario.tunable, scenario[:PROBED]
    first = tunable._first(scenario.device)
    with inner_autograd():
        probe = tunable._given(few, first).expand(len(few), *first.shape).clone().requires_grad_()
        try:
            together, alone = few.at(probe), few[:1].at(probe[:1])
            margins = tunable._margins(probe)
        except RuntimeError as error:
            if OWN_ERROR in getattr(error, "__notes__", ()) and "size" in str(error):
                error.add_note(BATCH_HINT)
            raise
        if not (margins >= -1e-12).all():
            raise ValueError(
                f"start is outside its limits: a constraint is {float(margins.detach().min()):g}, below 0."
            )
        if margins.numel() and not margins.requires_grad:
            raise ValueError("A tunable's constraints have no gradient in the setting. Compute them with torch.")
        moving = [
            (whole[0], own[0])
            for whole, own in zip(together._tensors(), alone._tensors(), strict=True)
            if whole.requires_grad
        ]
        mixed = sum(
            (whole.flatten() * generic_phases(whole.numel(), 1, first + 0j)[:, 0]).real.sum() for whole, _ in moving
        )
        gradient = torch.autograd.grad(mixed, probe, allow_unused=True)[0] if isinstance(mixed, Tensor) else None
    if gradient is None or not gradient.isfinite().all():
        raise ValueError("links has no finite gradient in the setting. Compute it with torch, without detach or NumPy.")
    if gradient[1:].any() or any((whole - own).abs().max() > 1e-3 * own.abs().max() for whole, own in moving):
        raise ValueError(f"links mixes samples, or is random: one sample changes with the others. {BATCH_HINT}")
