"""`torchhybrid evaluate`: score a user's own four matrices on a channel file, and judge them."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from torch import Tensor

from torchhybrid.commands.solve import Links, check_output, describe_links
from torchhybrid.engine.own import complete
from torchhybrid.files.formats import open_tree
from torchhybrid.files.keys import entries
from torchhybrid.files.tree import Array, complex_type, explained
from torchhybrid.problem.design import Beamformer
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.metrics import evaluate
from torchhybrid.problem.scenario import Scenario
from torchhybrid.sweeps.link_files import LinkFiles
from torchhybrid.sweeps.source import pick_device, require_fit

# Each matrix's name in a design file, and the papers' names for it, without case or underscores.
NAMES = {
    "precoder_analog": ("frf", "vrf"),
    "precoder_baseband": ("fbb", "vbb"),
    "combiner_analog": ("wrf",),
    "combiner_baseband": ("wbb",),
}
SHOWN_SAMPLES = 20


@dataclass(frozen=True)
class Request:
    links: Links
    design: Path
    samples_axis: str | None
    hardware: dict[str, Any]  # the arguments of Hardware; counts that are None come from the matrices
    output: Path | None
    overwrite: bool


def _matrices(path: Path) -> tuple[dict[str, Tensor], bool]:
    """The matrices that the file has, and whether it is one of our design files."""
    with ExitStack() as stack:
        found = entries(path, open_tree(path, stack), None)
        matrices = {}
        for name, usual in NAMES.items():
            keys = [key for key in found if re.sub(r".*\.|_", "", key).lower() in (name.replace("_", ""), *usual)]
            if len(keys) > 1 or not all(isinstance(found[key], Array) for key in keys):
                raise ValueError(f"{path} must hold one array for {name}, but has {', '.join(keys)}.")
            for array in (entry for key in keys if isinstance(entry := found[key], Array)):
                with explained(path):
                    values = array.read((slice(None),) * len(array.shape))
                matrices[name] = torch.from_numpy(np.array(values, complex_type(array.dtype), order="C"))
    if not matrices.keys() & {"precoder_analog", "precoder_baseband"}:
        raise ValueError(
            f"{path} has no precoder: name the matrices F_RF, F_BB, W_RF and W_BB. "
            f"It holds {', '.join(found) or 'nothing'}."
        )
    return matrices, "format_version" in found


def _arranged(matrices: dict[str, Tensor], scenario: Scenario, last: bool) -> dict[str, Tensor] | None:
    """Each matrix as [sample, (user,) (subcarrier,) rows, columns], if its axes fit this order.

    `last` is MATLAB's habit: rows, columns, and then the other axes in reverse, with last axes of size 1 dropped.
    """
    arranged, rows = {}, {"precoder": scenario.channel.shape[-1], "combiner": scenario.channel.shape[-2]}
    for name, matrix in matrices.items():
        end, part = name.split("_")
        outer = [scenario.users] * (end == "combiner" and scenario.multiuser) + [scenario.subcarriers] * (
            part == "baseband" and scenario.wideband
        )
        if (missing := 3 + len(outer) - matrix.ndim) < 0 or (missing > 1 and not last):
            return None
        matrix = matrix[(..., *[None] * missing)] if last else matrix[(None,) * missing]
        matrix = matrix.permute(*range(matrix.ndim - 1, 1, -1), 0, 1) if last else matrix
        if len(matrix) not in (1, len(scenario)) or list(matrix.shape[1:-1]) != [*outer, rows[end]]:
            return None
        arranged[name], rows[end] = matrix, matrix.shape[-1]
    return arranged


def _ends(request: Request, scenario: Scenario) -> list[Beamformer | None]:
    matrices, ours = _matrices(request.design)
    order = request.samples_axis or ("first" if ours else None)
    fitting = [
        found
        for last in (False, True)
        if order in (None, "last" if last else "first") and (found := _arranged(matrices, scenario, last))
    ]
    shapes = ", ".join(f"{name} {list(matrix.shape)}" for name, matrix in matrices.items())
    if not fitting:
        raise ValueError(
            f"{request.design} has {shapes}, which do not fit channels of {list(scenario.channel.shape)}. "
            "Each is [sample, (user,) (subcarrier,) rows, columns], or [rows, columns, (subcarrier,) (user,) sample]."
        )
    if not all(torch.equal(fitting[0][name], fitting[-1][name]) for name in matrices):
        raise ValueError(
            f"{request.design} has {shapes}, which fit with the samples first or last. Pass --samples-axis."
        )
    pairs = [[fitting[0].get(f"{end}_{part}") for part in ("analog", "baseband")] for end in ("precoder", "combiner")]
    return [
        None if analog is None and baseband is None else Beamformer(analog, baseband, scenario.wideband)
        for analog, baseband in pairs
    ]


def _hardware(given: dict[str, Any], ends: list[Beamformer | None], users: int) -> Hardware:
    """What the flags do not say is taken from the matrices."""
    precoder, combiner = ends
    assert precoder is not None
    tx_chains, rx_chains = (None if end is None or end.digital else end.analog.shape[-1] for end in ends)
    streams = [
        (end.baseband.shape[-1] // count)
        for end, count in [(precoder, users), (combiner, 1)]
        if end and end.baseband is not None
    ]
    streams = streams or [min((tx_chains or 1) // users, rx_chains or tx_chains or 1)]
    wiring = tuple("digital" if end is not None and end.digital else "full" for end in ends)
    found = {"streams": max(streams[0], 1), "tx_chains": tx_chains, "rx_chains": rx_chains, "connectivity": wiring}
    return Hardware(**found | {name: value for name, value in given.items() if value is not None})


def evaluate_file(request: Request, console: Console) -> None:
    with ExitStack() as stack:
        files = LinkFiles(stack, request.links.names)
        if request.output:
            check_output(request.output, request.overwrite, [request.design, *(link.path for link in files.all)])
        require_fit(files.samples * files.entries, "Holding all the channels")
        scenario = request.links.scenario(files, files.read(range(files.samples)), pick_device(request.links.device))
    precoder, combiner = ends = _ends(request, scenario)
    assert precoder is not None
    hardware = _hardware(request.hardware, ends, scenario.users)
    design = complete(scenario, hardware, precoder, combiner)
    describe_links(files, console)
    console.print(
        f"Judged with streams {hardware.streams}, connectivity {hardware.connectivity}, bits {hardware.phase_bits}"
    )
    console.print(f"mean rate {design.rate.mean():.6g} bit/s/Hz, mean bound {design.bound.mean():.6g}")
    if (objective := request.links.keys.objective) != "sum-rate":
        console.print(f"mean objective, {objective}: {design.objective.mean():.6g}")
    broken = (~design.feasible).nonzero()[:, 0].tolist()
    listing = (
        f", counting from 0: {', '.join(map(str, broken[:SHOWN_SAMPLES]))}{', ...' * (len(broken) > SHOWN_SAMPLES)}"
    )
    console.print(
        f"{len(broken)} of {len(design)} infeasible ({len(broken) / max(len(design), 1):.1%}){listing * bool(broken)}"
    )
    console.print(evaluate(design, scenario, hardware).explain())
    if request.output:
        design.save(request.output)
        console.print(f"Each sample's rate and status are in {request.output}")
