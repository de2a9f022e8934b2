"""The exact baseband for given analog stages."""

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE, energy, safe_reciprocal, safe_sqrt, whiten
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.projection import orthonormalise, project_baseband
from torchhybrid.ops.rate import mmse_combiner
from torchhybrid.ops.waterfilling import Filling, fill
from torchhybrid.solvers.base import Ends, Stage, Task


def realised(analog: Tensor, shifters: Shifters) -> Tensor:
    """An analog stage exactly on the hardware's grid, whatever precision it was found in."""
    return shifters.project(analog.to(DOUBLE))


def fill_behind(task: Task, tx_analog: Tensor | None, rx_analog: Tensor | None) -> Filling:
    """Water-filling as seen through the analog stages; its precoder is the baseband."""
    channel, jammer, _, budgets = task.problem
    if rx_analog is not None:
        frame = orthonormalise(rx_analog, task.dtype)[0]
        channel, jammer = frame.mH @ channel, frame.mH @ jammer
    if tx_analog is None:
        return fill(whiten(channel, jammer), budgets, task.streams)
    frame, to_baseband = orthonormalise(tx_analog, task.dtype)
    filling = fill(whiten(channel @ frame, jammer), budgets.within(frame), task.streams)
    return filling._replace(precoder=to_baseband @ filling.precoder)


def mmse_stage(task: Task, analog: Tensor, precoder: Tensor, converged: Tensor) -> Stage:
    """The combiner with this analog stage and the MMSE baseband."""
    analog = realised(analog, task.rx)
    frame, to_baseband = orthonormalise(analog, task.dtype)
    signal, jammer = frame.mH @ (task.problem.channel @ precoder), frame.mH @ task.problem.jammer
    return Stage(analog, to_baseband @ mmse_combiner(signal, jammer), converged)


def best_stages(task: Task, analog: Ends, converged: Tensor) -> tuple[Stage, Stage]:
    """Both ends with the best baseband under all budgets."""
    tx = realised(analog.tx, task.tx)
    precoder = Stage(tx, fill_behind(task, tx, realised(analog.rx, task.rx)).precoder, converged)
    return precoder, mmse_stage(task, analog.rx, precoder.matrix, converged)


def projected_stage(task: Task, analog: Tensor, matrix: Tensor, converged: Tensor, restore: bool = True) -> Stage:
    """The precoder with this analog stage whose baseband is Π_S' of `matrix`.

    A fit comes out shorter than its target, so `restore` first gives it the digital power back.
    """
    analog, matrix = realised(analog, task.tx), matrix.to(DOUBLE)
    if restore:
        matrix = matrix * safe_sqrt(energy(task.optimum.precoder) * safe_reciprocal(energy(matrix)))[..., None, None]
    return Stage(analog, project_baseband(analog, matrix, task.problem.budgets, task.dtype), converged)


def working_dtype(task: Task, single_precision: bool) -> torch.dtype:
    """The precision of the iterations. Gradients through them keep the caller's."""
    return torch.complex64 if single_precision and task.unroll is None else task.dtype
