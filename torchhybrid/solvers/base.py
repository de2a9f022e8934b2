"""What solvers receive and return, and how a precoder is paired with a combiner."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.checks import require_count
from torchhybrid.ops.factorisation import product
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.waterfilling import Filling
from torchhybrid.solvers.monitor import Monitor

FEATURES = {
    "wideband": "wideband=True",
    "subarray": "a connectivity other than 'full'",
    "phase_bits": "phase_bits",
    "start": "start",
    "unroll": "unroll",
}


class Problem(NamedTuple):
    """Normalised and in complex128; each tensor is [batch, subcarrier, ...]."""

    channel: Tensor
    jammer: Tensor
    whitened: Tensor
    budgets: Budgets


class Ends(NamedTuple):
    tx: Tensor
    rx: Tensor


@dataclass(frozen=True)
class Task:
    problem: Problem
    optimum: Filling  # the digital solution
    streams: int
    tx: Shifters
    rx: Shifters
    dtype: torch.dtype = DOUBLE  # the caller's precision
    seed: int = 0
    start: Ends | None = None  # analog stages to begin from
    tx_codebook: Tensor | None = None
    rx_codebook: Tensor | None = None
    unroll: int | None = None  # how many last iterations autograd follows
    monitor: Monitor | None = None

    def gaussian(self, *shapes: tuple[int, ...]) -> list[Tensor]:
        """Seeded draws, one for the whole batch: a sample's place in it must not change its result."""
        generator = torch.Generator("cpu").manual_seed(self.seed)
        draws = [torch.randn(shape, generator=generator, dtype=DOUBLE, device="cpu") for shape in shapes]
        channel = self.problem.channel
        return [draw.to(channel.device).expand(len(channel), *draw.shape) for draw in draws]


class Stage(NamedTuple):
    """One end, in complex128."""

    analog: Tensor | None  # [batch, antennas, chains]; None for a fully digital end
    baseband: Tensor  # [batch, subcarrier, chains, streams]
    converged: Tensor  # [batch]

    @property
    def matrix(self) -> Tensor:
        return self.baseband if self.analog is None else product(self.analog, self.baseband)


def always(like: Tensor) -> Tensor:
    """`converged` for a stage in closed form."""
    return torch.ones(len(like), dtype=torch.bool, device=like.device)


class Component(nn.Module):
    """A solver or one end of one. Its options are its dataclass fields."""

    lacks: ClassVar[frozenset[str]] = frozenset()  # keys of FEATURES that it cannot honour

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        for field in option_fields(self):
            _check_option(field.name, field.default, getattr(self, field.name))


def option_fields(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(component) if dataclasses.is_dataclass(component) else ()


def _check_option(name: str, default: Any, value: Any) -> None:
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be True or False, but is {value!r}.")
    elif isinstance(default, int):
        require_count(name, value, least=0 if name.endswith("iterations") else 1)
    elif isinstance(default, float):
        zero_allowed = name.endswith("tolerance")
        if not isinstance(value, numbers.Real) or not (0 < float(value) < math.inf or (zero_allowed and value == 0)):
            raise ValueError(f"{name} must be a positive number, but is {value!r}.")


class Precoder(Component):
    """`forward(task)` returns a stage inside the budgets."""


class Combiner(Component):
    """`forward(task, precoder)` returns the stage that receives that precoder matrix."""


class Solver(Component):
    """`forward(task)` returns both stages. Pass one to `solve` as the method."""

    always_unrolled: ClassVar[bool] = False

    def streams(self, asked: int, rx: int, tx: int) -> int:
        return asked

    def is_digital(self, tx: Shifters, rx: Shifters, streams: int, subcarriers: int) -> bool:
        """Whether the result is the digital optimum on this hardware."""
        return False


class Transceiver(Solver):
    """Any precoder followed by any combiner.

    >>> solve(scenario, hardware, Transceiver(AdmmPrecoder(iterations=50), OmpCombiner()))
    """

    def __init__(self, precoder: Precoder, combiner: Combiner) -> None:
        super().__init__()
        if not isinstance(precoder, Precoder) or not isinstance(combiner, Combiner):
            names = f"{type(precoder).__name__} and {type(combiner).__name__}"
            raise ValueError(f"Transceiver takes a precoder and then a combiner, but got {names}.")
        self.precoder, self.combiner = precoder, combiner

    def forward(self, task: Task) -> tuple[Stage, Stage]:
        precoder = self.precoder(task)
        return precoder, self.combiner(task, precoder.matrix)
