"""Store what a user would, with the installed release: python tests/released/store.py

Run it once for each release, and commit the folder that it makes.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import torch

import torchhybrid as th
from torchhybrid.cli import main

SIZES = {"tx": 10, "rx": 4, "primary_rx": 2, "primary_tx": 4, "primary_streams": 1}


def scenarios():
    return [th.channels.draw_scenario(3, **SIZES, seed=4, band=band) for band in (None, th.channels.Band(2))]


def cell():
    return th.channels.draw_scenario(3, **SIZES, users=3, weights=[2, 1, 1], seed=5).replace(to_primary_error=0.1)


def store_users():
    """Since 0.3.0: several users, and results as an object."""
    hardware = th.Hardware(1, 4, connectivity=("subarray", "full"))
    design = th.solve(cell(), hardware)
    design.save("users.mat")
    results = th.load_results("sweep")
    torch.save((cell(), hardware, design, th.evaluate(design, cell()), results), "users.pt")


def store():
    narrow, wide = scenarios()
    hardware = th.Hardware(2, 3)
    th.solve(narrow, hardware).save("hybrid.npz")
    th.solve(narrow, hardware, "digital").save("digital.mat")
    th.solve(wide, th.Hardware(2, connectivity="subarray", phase_bits=2)).save("band.mat")
    sizes = [f"{key}={value}" for key, value in SIZES.items()] + ["streams=2", "output=.", "device=cpu"]
    main(["run", "quickstart", *sizes, "name=sweep", "samples=3", "methods=[digital, omp]", "sweep.snr_db=[0, 10]"])
    main(["train", "unfolded", *sizes, "name=trained", "layers=4", "epochs=2", "steps_per_epoch=10", "batch_size=8"])
    for run in ("sweep", "trained"):
        shutil.rmtree(f"{run}/tensorboard")
    Path("sweep/figure.png").unlink()
    checkpoint = torch.load("trained/last.ckpt")
    torch.save(checkpoint | {"callbacks": {}}, "trained/last.ckpt")  # they hold absolute paths
    trained = {
        name: th.solve(scenario, hardware, "trained/last.ckpt").rate.numpy()
        for name, scenario in [("narrow", narrow), ("wide", wide)]
    }
    np.savez("expected.npz", channel=narrow.channel.numpy(), from_primary=narrow.from_primary.numpy(), **trained)
    solvers = (
        th.solvers.Transceiver(th.solvers.AdmmPrecoder(iterations=5), th.solvers.OmpCombiner()),
        th.solvers.Joint(),
    )
    torch.save((narrow, hardware, th.solve(narrow, hardware, "digital"), solvers), "objects.pt")


if __name__ == "__main__":
    folder = Path(__file__).with_name(th.__version__)
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    store()
    store_users()
