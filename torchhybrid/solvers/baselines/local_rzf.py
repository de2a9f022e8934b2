"""Regularised zero-forcing by each transmitter alone, the local MMSE precoder of Björnson and Sanguinetti (2020)."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchhybrid.analog.fitting import unit_columns
from torchhybrid.ops.floors import EIGENVALUE_ROUNDING
from torchhybrid.ops.linalg import safe_reciprocal, shifted, squared, trace
from torchhybrid.ops.loop import choose
from torchhybrid.ops.wmmse import sum_rate
from torchhybrid.solvers.base import DIGITAL_ENDS, OTHER_NETWORKS, Solver, Stage, Task, always
from torchhybrid.solvers.baselines.linear import strongest_modes
from torchhybrid.solvers.uplink.baseband import both_stages

CAUTIONS = 0.0, 0.01, 0.1, 1.0, 10.0, 100.0  # the weights on the primaries' leaks that are tried


def local_precoder(task: Task, power: str, caution: float = 0.0) -> Tensor:
    """Each transmitter's F = (H^H H + S σ² / P · (I + caution · G^H G))⁻¹ H^H, from its own links to all users."""
    problem, limits, blocks = task.problem, task.goal.limits, []
    each, allowed = limits.transmitters, limits.allowed(task.tx.antennas, task.streams)
    sizes = list(each.sizes) if each else [task.tx.antennas]
    wanted = (problem.weights > 0).repeat_interleave(task.streams, -1)[:, None, None]
    serves = (wanted.expand(-1, -1, sum(sizes), -1) if allowed is None else wanted & allowed).split(sizes, -2)
    links = (link.split(sizes, -1) for link in (problem.by_user(problem.whitened), problem.budgets.leaks.flatten(2, 3)))
    budgets = (each.limits if each else limits.power.limit).split(1, -1)
    for channel, leaks, own, budget in zip(*links, serves, budgets, strict=True):
        rows = (strongest_modes(channel, task.streams).mH @ channel).flatten(2, 3) * wanted.mT
        loading, own = own[..., 0, :].sum(-1).clamp_min(1) / budget[..., 0], own[..., 0, :]
        gram = rows.mH @ rows + leaks.mH @ leaks * (caution * loading)[..., None, None]
        beams = torch.linalg.solve_ex(shifted(gram, loading + EIGENVALUE_ROUNDING * trace(gram)), rows.mH).result
        shares = own * (squared(rows).sum(-1).sqrt() if power == "gain" else 1.0)
        blocks.append(
            unit_columns(beams)
            * (budget * shares * safe_reciprocal(shares.double().sum(-1, keepdim=True))).sqrt()[..., None, :]
        )
    return torch.cat(blocks, -2)


@dataclass(eq=False, kw_only=True)
class LocalZeroForcing(Solver):
    """`power` is "gain", which shares a transmitter's in proportion to the links' amplitudes, or "equal"."""

    lacks, networks, serves = frozenset({"start", "unroll"}), OTHER_NETWORKS, True
    choices: ClassVar = {"power": ("gain", "equal")}
    power: str = "gain"

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        problem, best = task.problem, None
        for caution in CAUTIONS[: None if problem.budgets.leaks.shape[2] else 1]:
            precoder = problem.budgets.shrink(local_precoder(task, self.power, caution))
            trial = precoder, sum_rate(problem.by_user(problem.whitened), problem.weights[:, None], precoder)
            best = trial if best is None else choose(trial[1] > best[1], trial, best)
        assert best is not None
        return both_stages(task, DIGITAL_ENDS, task.optimum._replace(precoder=best[0]), always(problem.channel))
