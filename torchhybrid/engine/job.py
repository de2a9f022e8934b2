"""A request, checked against the scenario's sizes and ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.autograd import refuse_transforms
from torchhybrid.ops.phases import Shifters
from torchhybrid.problem.design import Design, require_design
from torchhybrid.problem.hardware import LONGEST_DELAY, Hardware, shifters, sized, with_delayers
from torchhybrid.problem.scenario import Scenario
from torchhybrid.runtime.backend import is_compiled
from torchhybrid.runtime.checks import as_real, require_finite
from torchhybrid.solvers.base import DIGITAL_ENDS, Ends, Solver, maximises_rate, parts_of
from torchhybrid.solvers.completion import Completion
from torchhybrid.solvers.cone import ConeLink, is_cone_program
from torchhybrid.solvers.convex import ConvexLink
from torchhybrid.solvers.digital import DigitalLink, DigitalPrecoder
from torchhybrid.solvers.general.solver import General, can_pursue
from torchhybrid.solvers.goal import has_demands, has_other_budgets
from torchhybrid.solvers.joint.solver import Joint
from torchhybrid.solvers.monitor import Monitor
from torchhybrid.solvers.registry import require_support, with_digital_ends

EVERY_ITERATION = 2**62


@dataclass(frozen=True)
class Job:
    solver: Solver
    scenario: Scenario
    streams: int
    tx: Shifters
    rx: Shifters
    seed: int = 0
    start: Ends = DIGITAL_ENDS  # [..., (user,) antennas, chains], broadcasting over the batch
    basebands: Ends = DIGITAL_ENDS  # [..., (user,) (subcarrier,) chains, streams], to be kept as they are
    delays: Tensor | None = None  # [..., delayers, chains], that go with `start.tx`
    rival: Design | None = None  # the whole start, which the result must not be worse than
    unroll: int | None = None
    monitor: Monitor | None = None
    chunk_size: int | None = None
    progress: bool = False
    quick_bound: bool = False  # leave out the broadcast channel's capacity
    reads_precoder: bool = False  # found by trying the scenario's objective and constraints
    trainable: bool = False  # whether those hold tensors that want a gradient


def fitted(scenario: Scenario, hardware: Hardware) -> Hardware:
    """The hardware with the chains that it has in this scenario."""
    if not isinstance(scenario, Scenario) or not isinstance(hardware, Hardware):
        found = f"{type(scenario).__name__} and {type(hardware).__name__}"
        raise ValueError(f"Expected a Scenario and then a Hardware, but got {found}.")
    return sized(hardware, scenario.users, *scenario.channel.shape[-2:])


def plan(solver: Solver, scenario: Scenario, hardware: Hardware, **settings: Any) -> Job:
    """The job for this hardware on these arrays; `settings` are the optional fields of `Job`."""
    hardware = fitted(scenario, hardware)
    rx, tx = scenario.channel.shape[-2:]
    sender = with_delayers(shifters(hardware, "tx", tx, scenario.device), hardware, scenario.frequencies)
    ends = sender, shifters(hardware, "rx", rx, scenario.device)
    refuse_transforms(*(tensor for tensor in scenario._tensors() if tensor.is_floating_point()))
    if solver.always_unrolled and settings.get("unroll") is None:
        settings["unroll"] = EVERY_ITERATION
    if isinstance(solver, ConvexLink) and is_cone_program(scenario):
        solver = ConeLink()
    streams = solver.streams(hardware.streams, rx, tx)
    return Job(with_digital_ends(solver, ends[0].digital, ends[1].digital), scenario, streams, *ends, **settings)


def pursuing(job: Job) -> Job:
    """The job with the solver that its scenario's goal needs. The plain sum rate keeps its quicker one."""
    wanted = has_demands(job.scenario) or has_other_budgets(job.scenario)
    if not wanted or not can_pursue(job.solver) or job.basebands.tx is not None:
        return job
    if job.unroll is not None and not job.solver.always_unrolled:
        raise ValueError(
            "unroll serves only the sum rate under plain budgets. Without it, design.objective has its gradient."
        )
    return replace(job, solver=General(job.solver))


def is_compiled_job(job: Job) -> bool:
    """Kernels serve "joint" and "digital" on the weighted sum rate, without delayers and without unrolling."""
    part = job.solver.precoder if isinstance(job.solver, DigitalLink) else job.solver
    if not isinstance(part, Joint | DigitalPrecoder) or job.unroll is not None or job.tx.delayers:
        return False
    return is_compiled(part.backend, job.scenario.device)


def require_shape(name: str, tensor: Tensor, batch: tuple[int, ...], own: tuple[int, ...], layout: str) -> None:
    """The tensor ends in the sizes `own`, and its other axes broadcast to `batch`."""
    leading = tensor.shape[: max(tensor.ndim - len(own), 0)]
    fits = len(leading) <= len(batch) and all(n in (1, m) for n, m in zip(leading[::-1], batch[::-1], strict=False))
    if not fits or tensor.shape[-len(own) :] != own:
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, but this scenario and hardware "
            f"need [..., {layout}] = {[*batch, *own]}."
        )


def checked_start(job: Job, start: Ends) -> Ends:
    """Analog stages for every end of the job's hardware that has phase shifters."""
    scenario, checked = job.scenario, []
    for name, analog, end in zip(Ends._fields, start, (job.tx, job.rx), strict=True):
        if end.digital or (analog is None and end.antennas == 1):
            checked.append(
                None
                if end.digital
                else scenario.channel.new_ones((1, 1)).expand(
                    *[scenario.users] * (name == "rx" and scenario.multiuser), 1, 1
                )
            )
            continue
        if analog is None:
            raise ValueError(
                f"The {name} phases to start from are missing, as in a digital design; this hardware has some."
            )
        users = (scenario.users,) * (name == "rx" and scenario.multiuser)
        layout = "user, " * len(users) + "antennas, chains"
        require_shape(
            f"The array of {name} phases to start from",
            analog,
            scenario.batch_shape,
            (*users, end.antennas, end.chains),
            layout,
        )
        refuse_transforms(analog)
        require_finite(f"The {name} analog stage", analog)
        checked.append(analog.to(scenario.device))
    return Ends(*checked)


def checked_delays(job: Job, delays: Any) -> Tensor | None:
    if delays is None:
        return None
    if job.tx.delayers is None:
        raise ValueError("There are delays, but the hardware has no delayers. Give it delayers and max_delay.")
    delays = as_real("delays", delays).to(job.scenario.device, torch.float64)
    require_shape(
        "delays", delays, job.scenario.batch_shape, (job.tx.delayers.count, job.tx.chains), "delayers, tx_chains"
    )
    refuse_transforms(delays)
    if (delays.abs() > LONGEST_DELAY).logical_and(delays.isfinite()).any():
        raise ValueError(
            f"delays are in seconds, but one is {delays.nan_to_num(0, 0, 0).abs().max():g}. Are they in nanoseconds?"
        )
    return delays


def checked_plan(
    solver: Callable[..., Any],
    scenario: Scenario,
    hardware: Hardware,
    name: str,
    start: Design | None = None,
    **settings: Any,
) -> Job:
    """Raise whatever is wrong with a request, without solving anything. A user's own method may take any."""
    job = plan(solver if isinstance(solver, Solver) else Completion(), scenario, hardware, **settings)
    used = {
        "wideband": scenario.subcarriers > 1,
        "subarray": job.tx.mask is not None or job.rx.mask is not None,
        "phase_bits": job.tx.bits is not None or job.rx.bits is not None,
        "multiuser": scenario.users > 1,
        "start": start is not None,
        "unroll": job.unroll is not None,
        "delayers": job.tx.delayers is not None,
    }
    require_support(job.solver, name, [feature for feature, wanted in used.items() if wanted])
    for part in parts_of(job.solver):
        part.check(job.tx, job.rx, job.streams, scenario.users)
    is_compiled_job(pursuing(job))
    if start is None:
        return job
    require_design("start", start)
    pairs = [(start.precoder, job.tx), (start.combiner, job.rx)]
    ends = [None if shifters.digital else end.analog.detach() for end, shifters in pairs]
    delays = start.precoder.delays if job.tx.delayers else None
    return replace(
        job,
        rival=start.detach().to(scenario.device) if _is_rival(job, start) else None,
        start=checked_start(job, Ends(*ends)),
        delays=checked_delays(job, delays if delays is None else delays.detach()),
    )


def _is_rival(job: Job, start: Design) -> bool:
    """Whether the solver optimises, and the start's basebands fit this scenario and hardware."""
    scenario, baseband = job.scenario, start.precoder.baseband
    band = (scenario.subcarriers,) * scenario.wideband
    sizes = (*band, job.tx.chains, scenario.users * job.streams)
    alike = start.precoder.wideband == scenario.wideband and baseband.shape[-len(sizes) :] == sizes
    return alike and maximises_rate(job.solver) and job.unroll is None and start.precoder.digital == job.tx.digital
