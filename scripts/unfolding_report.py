"""Trained unfolded solvers against classical iterations, on unseen channels.

python scripts/unfolding_report.py runs/unfolded [runs/other ...] [--figure unfolding.png]

The first run also gives the training curve, and is tried at other sizes and SNRs.
"""

import argparse
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchhybrid as th
from torchhybrid.channels import draw_scenario

HARDWARE = th.Hardware(streams=4)
ITERATIONS = (2, 5, 10, 20, 50, 100, 200, 400)


def rate(scenario: th.Scenario, method: Any, **options: Any) -> float:
    return float(th.solve(scenario, HARDWARE, method, **options).rate.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--figure", default="unfolding.png")
    args = parser.parse_args()
    networks = [th.learning.load_solver(run / "last.ckpt").requires_grad_(False) for run in args.runs]

    print("| Channels | Untrained | Trained | 50 iterations | 100 iterations | Bound |\n" + "| --- " * 6 + "|")
    for tx, rx, snr_db in [(64, 16, 0), (100, 64, 0), (64, 16, -10), (64, 16, 20)]:
        unseen = draw_scenario(512, tx=tx, rx=rx, snr_db=snr_db, seed=1)
        rates = [
            rate(unseen, th.learning.UnfoldedAdmm(networks[0].layers).requires_grad_(False)),
            rate(unseen, networks[0]),
        ]
        rates += [rate(unseen, "admm", iterations=50), rate(unseen, "admm", iterations=100), rate(unseen, "digital")]
        print(f"| {tx} x {rx}, {snr_db} dB | " + " | ".join(f"{value:.3f}" for value in rates) + " |")

    _, (curve, depth) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    events = EventAccumulator(str(args.runs[0] / "tensorboard")).Reload()
    for stage, style in [("train", "-"), ("validation", "o-")]:
        points = events.Scalars(f"{stage}/share_of_bound")
        curve.plot([point.step for point in points], [100 * point.value for point in points], style, label=stage, lw=1)
    curve.set(xlabel="training step", ylabel="% of the bound", title=f"{networks[0].layers} layers")
    unseen = draw_scenario(512, seed=1)
    trained = sorted((network.layers, rate(unseen, network)) for network in networks)
    depth.plot(ITERATIONS, [rate(unseen, "admm", iterations=count) for count in ITERATIONS], "o-", label="admm")
    depth.plot(*zip(*trained, strict=True), "s-", label="trained")
    depth.set(xscale="log", xlabel="layers or iterations at each end", ylabel="rate (bit/s/Hz)")
    for axes in (curve, depth):
        axes.legend()
        axes.grid(alpha=0.3)
    pyplot.savefig(args.figure, dpi=110)


if __name__ == "__main__":
    main()
