"""A request, checked against the scenario's sizes and ready to run."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchhybrid.ops.checks import require_finite
from torchhybrid.ops.phases import Shifters
from torchhybrid.problem.hardware import Hardware, shifters
from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import Ends, Solver
from torchhybrid.solvers.monitor import Monitor

EVERY_ITERATION = 2**62


@dataclass(frozen=True)
class Job:
    solver: Solver
    scenario: Scenario
    streams: int
    tx: Shifters
    rx: Shifters
    seed: int = 0
    start: Ends | None = None  # [..., antennas, chains], broadcasting over the batch
    unroll: int | None = None
    monitor: Monitor | None = None
    chunk_size: int | None = None


def plan(solver: Solver, scenario: Scenario, hardware: Hardware, **settings: Any) -> Job:
    """The job for this hardware on these arrays; `settings` are the optional fields of `Job`."""
    if not isinstance(scenario, Scenario) or not isinstance(hardware, Hardware):
        found = f"{type(scenario).__name__} and {type(hardware).__name__}"
        raise ValueError(f"Expected a Scenario and then a Hardware, but got {found}.")
    rx, tx = scenario.channel.shape[-2:]
    ends = shifters(hardware, "tx", tx, scenario.device), shifters(hardware, "rx", rx, scenario.device)
    if (start := settings.get("start")) is not None:
        for name, analog, end in zip(Ends._fields, start, ends, strict=True):
            _check_analog(name, analog, (*scenario.batch_shape, end.antennas, end.chains))
        settings["start"] = Ends(*(analog.to(scenario.device) for analog in start))
    if solver.always_unrolled and settings.get("unroll") is None:
        settings["unroll"] = EVERY_ITERATION
    return Job(solver, scenario, solver.streams(hardware.streams, rx, tx), *ends, **settings)


def _check_analog(end: str, analog: Tensor, wanted: tuple[int, ...]) -> None:
    sizes = zip(analog.shape[-3::-1], wanted[-3::-1], strict=False)
    fits = analog.ndim <= len(wanted) and all(found in (1, needed) for found, needed in sizes)
    if not fits or analog.shape[-2:] != wanted[-2:]:
        raise ValueError(
            f"The {end} phases to start from have shape {list(analog.shape)}, but this scenario and "
            f"hardware need [..., antennas, chains] = {list(wanted)}."
        )
    require_finite(f"The {end} analog stage", analog)
