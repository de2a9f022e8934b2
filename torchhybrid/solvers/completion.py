"""The best there is for whatever a user's own design leaves out."""

from dataclasses import replace

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.rate import matched_filter
from torchhybrid.solvers.admm.algorithm2 import AdmmCombiner
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Solver, Stage, Stages, Task, always
from torchhybrid.solvers.joint.few_bits import refine_combiner
from torchhybrid.solvers.joint.starts import exact_analog
from torchhybrid.solvers.uplink.baseband import best_baseband, mmse_stage, on_hardware

SWEEP_BITS = (5, 5, 5, 6, 6, 6, 7, 7, 7, 8, 8, 8)


@torch.no_grad()
def best_analog_combiner(task: Task, precoder: Tensor) -> Tensor | None:
    """Algorithm 2, then sweeps over single shifters on the true rate; continuous ones take ever finer steps."""
    if task.rx.digital:
        return None
    if task.rx.unconstrained(task.streams, precoder.shape[1]):
        return exact_analog(matched_filter(*task.problem.reception(precoder))[0], task.rx)
    task = replace(task, start=DIGITAL_ENDS, unroll=None, monitor=None, dtype=DOUBLE)
    fitted = AdmmCombiner()(task, precoder).analog
    return refine_combiner(*task.problem.reception(precoder), fitted, task.rx, SWEEP_BITS)


class Completion(Solver):
    """Keeps the task's `start` and `basebands`, and adds the rest.

    Args:
        find_combiner: no combiner was given, so its analog stage is wanted too.
        project: put the given analog stages onto the hardware first.
    """

    always_unrolled = True
    iterates = False
    maximises_rate = True

    def __init__(self, find_combiner: bool = False, project: bool = False) -> None:
        super().__init__()
        self.find_combiner, self.project = find_combiner, project

    def _given(self, task: Task) -> Ends:
        return on_hardware(task, task.start) if self.project else task.start

    def _delayed(self, task: Task, stage: Stage) -> Stage:
        delayers, delays = task.tx.delayers, task.delays
        if self.project and delayers is not None and delays is not None:
            delays = delays.clamp(0, delayers.most)
        return stage.with_delays(delayers, delays)

    def attached(self, task: Task, stages: Stages) -> Stages:
        """Stages that were found without a gradient, with that of the given matrices."""
        (tx, rx), (precoder, combiner) = self._given(task), stages
        combiner = combiner if self.find_combiner else combiner._replace(analog=rx)
        combiner = combiner if task.basebands.rx is None else combiner._replace(baseband=task.basebands.rx)
        return Stages(self._delayed(task, precoder._replace(analog=tx)), combiner)

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        analog, (tx_baseband, rx_baseband) = self._given(task), task.basebands
        done = always(task.problem.channel)
        received = done.repeat_interleave(task.problem.users)

        def precoder(rx: Tensor | None) -> Stage:
            stage = self._delayed(task, Stage(analog.tx, task.optimum.precoder, done))
            if tx_baseband is not None:
                return stage._replace(baseband=tx_baseband)
            found = best_baseband(task, Ends(stage.network, rx))
            return stage._replace(
                baseband=found.precoder,
                multipliers=found.multipliers if task.problem.users > 1 else None,
                converged=found.exact.all(1) if task.problem.users > 1 else done,
            )

        if rx_baseband is not None:
            combiner = Stage(analog.rx, rx_baseband, received)
            return precoder(combiner.matrix), combiner
        rx = analog.rx
        if self.find_combiner:
            with torch.no_grad():
                rx = best_analog_combiner(task, precoder(None).matrix)
        stage = precoder(rx)
        return stage, mmse_stage(task, rx, stage.matrix, received)
