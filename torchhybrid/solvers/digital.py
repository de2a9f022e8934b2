"""The fully digital link."""

from dataclasses import dataclass

from torch import Tensor

from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import mmse_combiner
from torchhybrid.solvers.base import Combiner, Precoder, Stage, Task, Transceiver, always


@dataclass(eq=False, kw_only=True)
class DigitalPrecoder(Precoder):
    """The optimum with one chain per antenna and at most `streams` streams."""

    lacks = frozenset({"start"})

    def forward(self, task: Task) -> Stage:
        return Stage(None, task.optimum.precoder, task.optimum.exact.all(1))


@dataclass(eq=False, kw_only=True)
class DigitalCombiner(Combiner):
    """The MMSE combiner with one chain per antenna, the paper's W_D."""

    def forward(self, task: Task, precoder: Tensor) -> Stage:
        return Stage(None, mmse_combiner(task.problem.channel @ precoder, task.problem.jammer), always(precoder))


class DigitalLink(Transceiver):
    def is_digital(self, tx: Shifters, rx: Shifters, streams: int, subcarriers: int) -> bool:
        return True
