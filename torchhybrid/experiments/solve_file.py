"""`torchhybrid solve`: channels in, designs out, a chunk at a time."""

import math
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from torchhybrid.api import checked_job, resolve, solve
from torchhybrid.experiments.link_files import LinkFiles, LinkNames, finite_samples
from torchhybrid.experiments.source import pick_device, require_fit
from torchhybrid.files.atomic import writing
from torchhybrid.files.designs import StoredArrays, check_size, is_matlab, write_design_arrays
from torchhybrid.problem.design import Status, design_arrays
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario

READ_ENTRIES = 2**19
SHOWN_SAMPLES = 50


@dataclass(frozen=True)
class Request:
    links: LinkNames
    hardware: Hardware
    output: Path
    overwrite: bool
    noise_power: float
    max_power: float
    max_interference: list[float] | None
    method: str
    preset: str
    seed: int
    device: str
    precision: str | None
    chunk_size: int | None


class _Spool:
    """Results go to unnamed files beside the output, so that they need no memory and leave no litter."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._stack, self._folder = stack, folder
        self._files: dict[str, IO[bytes]] = {}
        self._empty: StoredArrays = {}

    def add(self, solved: StoredArrays, finite: np.ndarray) -> None:
        for name, values in solved.items():
            if name not in self._files:
                self._files[name] = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
                self._empty[name] = values[:0].copy()
            blank = {"rate": np.nan, "bound": np.nan, "status": Status.SKIPPED}.get(name, 0)
            rows = np.full((len(finite), *values.shape[1:]), blank, values.dtype)
            rows[finite] = values
            self._files[name].write(rows.tobytes())
            self._files[name].flush()

    def arrays(self, samples: int) -> StoredArrays:
        return {
            name: np.memmap(self._files[name], empty.dtype, "r", shape=(samples, *empty.shape[1:]))
            if samples
            else empty
            for name, empty in self._empty.items()
        }


def _check_output(request: Request, files: LinkFiles) -> None:
    output = request.output
    is_matlab(output)
    if output.exists() and (output.is_dir() or any(output.samefile(link.path) for link in files.all)):
        raise ValueError(f"{output} is a folder or one of the inputs. Choose another --output.")
    if output.exists() and not request.overwrite:
        raise ValueError(f"{output} exists. Choose another --output, or pass --overwrite.")


def solve_file(request: Request, console: Console) -> None:
    device, solver = pick_device(request.device), resolve(request.method, request.preset, {})
    with ExitStack() as stack:
        files = LinkFiles(stack, request.links)
        _check_output(request, files)
        entries = max(files.entries, 1)
        size = request.chunk_size or max(READ_ENTRIES // entries, 1)
        require_fit(min(size, files.samples) * entries, "One chunk")

        def scenario(rows: range) -> tuple[Scenario, np.ndarray]:
            links = files.read(rows)
            finite = finite_samples(links)
            usable = files.scenario(
                [link[finite] for link in links], request.noise_power, request.max_power, request.max_interference
            )
            return usable.to(device, getattr(torch, request.precision) if request.precision else None), finite.numpy()

        checked_job(scenario(range(min(files.samples, 1)))[0], request.hardware, solver, repr(request.method))
        request.output.parent.mkdir(parents=True, exist_ok=True)
        spool = _Spool(stack, request.output.parent)
        for start in track(range(0, max(files.samples, 1), size), "Solving", console=console):
            usable, finite = scenario(range(start, min(start + size, files.samples)))
            solved = design_arrays(solve(usable, request.hardware, solver, seed=request.seed))
            largest = max(math.prod(array.shape[1:]) * array.itemsize for array in solved.values())
            check_size(request.output, largest * files.samples)
            with writing(request.output):
                spool.add(solved, finite)
        arrays = spool.arrays(files.samples)
        write_design_arrays(request.output, arrays, files.wideband)
        _summarise(request, files, arrays, console)


def _summarise(request: Request, files: LinkFiles, arrays: StoredArrays, console: Console) -> None:
    status = np.array(arrays["status"])
    layout = "subcarrier, rx, tx" if files.wideband else "rx, tx"
    console.print(f"{files.channel.label}: {files.samples} samples of [{layout}] = {list(files.channel.sample_shape)}")
    for role, links in [("to", files.to_primary), ("from", files.from_primary)]:
        for link in links:
            console.print(f"{role} a primary user: {link.label}")
    if (solved := status != Status.SKIPPED).any():
        rate, bound = (arrays[name][solved].mean(dtype=float) for name in ("rate", "bound"))
        streams = arrays["precoder_baseband"].shape[-1]
        console.print(f"{request.method}, {streams} stream(s): mean rate {rate:.6g} bit/s/Hz, mean bound {bound:.6g}")
        if 0 < bound < 1e-3:
            console.print("The rates are tiny. Is --noise-power in the file's units?")
    console.print(", ".join(f"{(status == kind).sum()} {kind.name.lower().replace('_', ' ')}" for kind in Status))
    if len(skipped := np.flatnonzero(~solved)):
        more = f" and {len(skipped) - SHOWN_SAMPLES} more (status 3)" if len(skipped) > SHOWN_SAMPLES else ""
        console.print(
            f"Skipped for NaN or infinity, counting from 0: {', '.join(map(str, skipped[:SHOWN_SAMPLES]))}{more}"
        )
    console.print(f"Designs are in {request.output}")
