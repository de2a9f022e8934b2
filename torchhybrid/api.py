"""`solve`: check the request, then hand it to the pipeline."""

import os
from dataclasses import replace
from typing import Any, Literal

from torchhybrid.engine.job import EVERY_ITERATION, Job, checked_start, plan
from torchhybrid.engine.pipeline import run
from torchhybrid.learning.checkpoint import is_checkpoint, load_solver
from torchhybrid.ops.checks import require_count
from torchhybrid.problem.design import Design
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario
from torchhybrid.solvers.base import Ends, Solver
from torchhybrid.solvers.monitor import Monitor
from torchhybrid.solvers.registry import build, require_support

Method = str | os.PathLike[str] | Solver


def solve(
    scenario: Scenario,
    hardware: Hardware,
    method: Method = "joint",
    preset: str = "default",
    *,
    logger: Any = None,
    history: bool = False,
    seed: int = 0,
    start: Design | None = None,
    unroll: int | Literal["all"] | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> Design:
    """Design both ends for every sample of a scenario, inside all its budgets.

    Args:
        method: a name, a solver module, or the path of a `.ckpt` from `torchhybrid train`.
        preset: "default", "fast" or "paper".
        logger: a Lightning logger, which receives the convergence curves while the solve runs.
        history: keep those curves in `Design.history` even without a logger.
        seed: for random starts.
        start: an earlier design whose analog stages the solver starts from.
        unroll: differentiate the matrices through the last k iterations, or through "all".
            Without it only `rate` and `bound` carry gradients, by the envelope theorem.
        chunk_size: samples solved at once; chosen from the array sizes if not given.
        **options: the named method's own, such as `iterations` or `restarts`.

    >>> design = solve(scenario, Hardware(streams=4), restarts=4)
    """
    if logger is not None and not hasattr(logger, "log_metrics"):
        raise ValueError(f"logger must be a Lightning logger, but is {type(logger).__name__}.")
    job = checked_job(
        scenario,
        hardware,
        resolve(method, preset, options),
        repr(method) if isinstance(method, str) else "This solver",
        seed=require_count("seed", seed, least=0, most=2**63 - 1),
        start=start,
        unroll=EVERY_ITERATION if unroll == "all" else None if unroll is None else require_count("unroll", unroll),
        monitor=Monitor(logger) if logger is not None or history else None,
        chunk_size=None if chunk_size is None else require_count("chunk_size", chunk_size),
    )
    return run(job)


def checked_job(
    scenario: Scenario, hardware: Hardware, solver: Solver, name: str, start: Design | None = None, **settings: Any
) -> Job:
    """Raise whatever is wrong with a request, without solving anything."""
    job = plan(solver, scenario, hardware, **settings)
    require_support(solver, name, _features(job) + ["start"] * (start is not None))
    solver.check(job.tx, job.rx, job.streams, scenario.users)
    return job if start is None else replace(job, start=checked_start(job, _start(start)))


def resolve(method: Method, preset: str, options: dict[str, Any]) -> Solver:
    if not isinstance(method, Solver | str | os.PathLike):
        raise ValueError(
            f"method must be a name, a checkpoint or a solver of both ends, but is {type(method).__name__}. "
            "Pair a precoder with a combiner in a Transceiver."
        )
    if isinstance(method, str) and not is_checkpoint(method):
        return build(method, preset, options)
    if options or preset != "default":
        raise ValueError("A preset and options go with a named method; a module or checkpoint has its own.")
    return method if isinstance(method, Solver) else load_solver(method).requires_grad_(False)


def _features(job: Job) -> list[str]:
    used = {
        "wideband": job.scenario.subcarriers > 1,
        "subarray": job.tx.mask is not None or job.rx.mask is not None,
        "phase_bits": job.tx.bits is not None or job.rx.bits is not None,
        "multiuser": job.scenario.users > 1,
        "unroll": job.unroll is not None,
    }
    return [name for name, wanted in used.items() if wanted]


def _start(design: Design) -> Ends:
    if not isinstance(design, Design):
        raise ValueError(f"start must be a Design, but is {type(design).__name__}.")
    return Ends(design.precoder.analog.detach(), design.combiner.analog.detach())
