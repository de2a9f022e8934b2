"""Rate, time and memory of every method, beside the peers, as ratios within one run.

python scripts/benchmark.py [--device cpu] [--precision complex128] [--threads 1] [--only methods scaling ...]

Each measurement has a fresh process, so that one's memory does not hide another's.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure
from measure import PEERS, Case, Measurement, count_operators, measure

from torchhybrid.solvers.registry import METHODS, presets

Results = dict[tuple[str, str, bool], Measurement]


def isolated(case: Case) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, case).result()


def table(title: str, *header: str) -> str:
    return f"\n### {title}\n\n{row(*header)}\n{row(*['---'] * len(header))}"


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def methods(base: Case, output: Path) -> Iterator[str]:
    results: Results = {}
    for primary in (False, True):
        yield table(
            "One primary user" if primary else "No primary user",
            *(
                "Method",
                "Preset",
                "Batch",
                "bit/s/Hz",
                "Of bound",
                "ms a channel",
                "Speed / MO peer",
                "Peak MB",
                "Process memory / MO peer",
            ),
        )
        cases = [(name, "default") for name in PEERS if not primary]
        cases += [(name, preset) for name in METHODS for preset in presets(name) if primary or name != "cvxpy"]
        for name, preset in cases:
            samples = min(base.samples, 4) if name == "cvxpy" else base.samples
            case = replace(base, method=name, preset=preset, primary=primary, samples=samples)
            found = results[name, preset, primary] = isolated(case)
            peer = results["MO-AltMin, pymanopt", "default", False]
            yield row(
                *(
                    name,
                    preset,
                    samples,
                    f"{found.rate:.3f}",
                    f"{found.rate / found.bound:.2%}",
                    f"{1e3 * found.seconds:.3g}",
                ),
                *(
                    f"{peer.seconds / found.seconds:.3g}",
                    f"{found.peak_mb:.0f}",
                    f"{found.process_mb / peer.process_mb:.2f}",
                ),
            )
    yield from targets(results)
    plot(results, output / "benchmark.png")


def targets(results: Results) -> Iterator[str]:
    manifold, extraction = (results[name, "default", False] for name in PEERS)
    fast = results["joint", "fast", False]
    yield table("Targets", "Solve", "Against", "Ratio", "Target", "")
    for solve, ours, against, peer, target in [
        ("joint, fast, no primary", fast, "PE-AltMin peer's speed", extraction, 2),
        ("joint, one primary", results["joint", "default", True], "MO-AltMin peer's speed", manifold, 4),
        ("admm, one primary", results["admm", "default", True], "MO-AltMin peer's speed", manifold, 3),
        ("digital, one primary", results["digital", "default", True], "MO-AltMin peer's speed", manifold, 100),
        (
            "digital, one primary",
            results["digital", "default", True],
            "cvxpy's speed",
            results["cvxpy", "default", True],
            5000,
        ),
    ]:
        ratio = peer.seconds / ours.seconds
        yield row(solve, against, f"{ratio:.1f}", target, verdict(ratio >= target))
    best = max(manifold.rate, results["mo-altmin", "default", False].rate)
    yield row(
        "joint, fast, no primary",
        "the better MO-AltMin's rate",
        f"{fast.rate / best:.4f}",
        1,
        verdict(fast.rate > best),
    )


def plot(results: Results, path: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    colours = {name: f"C{index}" for index, name in enumerate(METHODS)} | dict(
        zip(PEERS, ("black", "grey"), strict=True)
    )
    markers = {"default": "o", "fast": "^", "paper": "s"}
    lines = {}
    for primary, axes in zip((False, True), figure.subplots(1, 2), strict=True):
        for (name, preset, with_primary), found in results.items():
            if with_primary == primary and name != "cvxpy":
                label = name if preset == "default" else f"{name} ({preset})"
                marker = "X" if name in PEERS else markers[preset]
                (lines[label],) = axes.plot(
                    1e3 * found.seconds, 100 * found.rate / found.bound, marker, color=colours[name]
                )
        axes.set(
            xscale="log",
            xlabel="ms a channel",
            ylabel="% of the bound",
            title="One primary user" if primary else "No primary user",
        )
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def scaling(base: Case, _: Path) -> Iterator[str]:
    yield table("Scaling, one primary user", "Method", "From", "To", "Time ratio", "Limit", "", "Of bound", "Peak MB")
    few = max(base.samples // 8, 1)
    for method in ("joint", "admm", "digital"):
        for key, low, high, limit, samples in [
            ("samples", base.samples, 10 * base.samples, 15, base.samples),
            ("tx", 64, 640, 15, 2 * few),
            ("subcarriers", 16, 160, 10, max(few // 4, 1)),
        ]:
            case = replace(base, method=method, samples=samples)
            small, large = (isolated(replace(case, **{key: size})) for size in (low, high))  # type: ignore[arg-type]
            ratio = large.seconds / small.seconds * (10 if key == "samples" else 1)
            yield row(
                *(method, f"{low} {key}", high, f"{ratio:.1f}", limit, verdict(ratio <= limit)),
                *(f"{large.rate / large.bound:.2%}", f"{large.peak_mb:.0f}"),
            )


def large(base: Case, _: Path) -> Iterator[str]:
    yield table(
        "Large problems, one primary user",
        "Method",
        "Size",
        "Of bound",
        "ms a channel",
        "Peak MB beyond inputs and outputs",
    )
    for size, case in [
        ("1,024 antennas, batch 16", replace(base, tx=1024, samples=16)),
        ("1,024 subcarriers, batch 2", replace(base, subcarriers=1024, samples=2)),
        ("batch 100,000", replace(base, preset="fast", samples=100_000)),
    ]:
        found = isolated(case)
        yield row(
            *(f"{case.method}, {case.preset}", size, f"{found.rate / found.bound:.2%}"),
            *(f"{1e3 * found.seconds:.4g}", f"{found.peak_mb - found.output_mb:.0f}"),
        )


def operators(base: Case, _: Path) -> Iterator[str]:
    yield table(
        "Calls in one iteration, on a GPU's code path", "Step", "Operators, views aside", "Waits for the device"
    )
    for name, (calls, waits) in count_operators(replace(base, samples=4)).items():
        yield row(name, calls, waits)


def processes(base: Case, _: Path) -> Iterator[str]:
    yield table("A sweep over processes, start-up included", "Processes", "Seconds", "Speed-up")
    seconds = []
    for count in (1, 2):
        launcher = [
            "-m",
            "torch.distributed.run",
            "--standalone",
            "--local-addr=127.0.0.1",
            f"--nproc-per-node={count}",
        ]
        with tempfile.TemporaryDirectory() as folder:
            settings = [f"samples={8 * base.samples}", "curves=false", f"output={folder}", f"device={base.device}"]
            words = [
                sys.executable,
                *(launcher if count > 1 else []),
                "-m",
                "torchhybrid",
                "run",
                "quickstart",
                *settings,
            ]
            start = time.perf_counter()
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
            seconds.append(time.perf_counter() - start)
        yield row(count, f"{seconds[-1]:.0f}", f"{seconds[0] / seconds[-1]:.2f}")


SECTIONS = {section.__name__: section for section in (methods, scaling, large, operators, processes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--precision", choices=("complex64", "complex128"), default="complex128")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--samples", type=int, default=256)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"))
    args = parser.parse_args()
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(args.threads))
    base = Case(samples=args.samples, device=args.device, precision=args.precision, threads=args.threads)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        with (args.output / f"{name}.md").open("w") as file:
            for line in SECTIONS[name](base, args.output):
                print(line, flush=True)
                print(line, file=file)


if __name__ == "__main__":
    main()
