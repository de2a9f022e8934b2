"""From any network's phases to a complete design inside the budgets."""

from torch import Tensor, nn

from torchhybrid.engine.job import plan
from torchhybrid.engine.pipeline import run
from torchhybrid.ops.phases import phasor
from torchhybrid.problem.design import Design
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import Ends, Solver, Stage, Task, always
from torchhybrid.solvers.baseband import best_stages


class _BestBaseband(Solver):
    always_unrolled = True

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        assert task.start is not None
        return best_stages(task, task.start, always(task.problem.channel))


class FeasibilityLayer(nn.Module):
    """Put phases onto the hardware and add the best baseband at both ends, differentiably.

    The phases are [..., antennas, chains]: real angles in radians, or complex numbers whose
    angles count. Few-bit rounding passes the gradient straight through.

    >>> design = FeasibilityLayer(hardware)(scenario, *network(scenario.channel))
    >>> (-design.rate.mean()).backward()
    """

    def __init__(self, hardware: Hardware) -> None:
        super().__init__()
        self.hardware = hardware

    def forward(self, scenario: Scenario, tx_phases: Tensor, rx_phases: Tensor) -> Design:
        analog = Ends(*(end if end.is_complex() else phasor(end.double()) for end in (tx_phases, rx_phases)))
        return run(plan(_BestBaseband(), scenario, self.hardware, start=analog))
