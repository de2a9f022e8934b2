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
NETWORKS = ("learned", "projected-gradient")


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


def near_field():
    band, model = th.channels.Band(3, carrier=100e9, bandwidth=20e9), th.channels.NearField()
    drawn = th.channels.draw_scenario(2, **SIZES | {"rx": 1}, users=2, band=band, model=model, seed=6)
    return drawn.replace(objective="max-min", max_antenna_power=0.2, budgets="band", min_rates=0.01)


def single_antennas():
    return th.channels.draw_scenario(3, **SIZES | {"rx": 1}, users=2, seed=7)


def store_problems():
    """Since 0.4.0: objectives, delayers, a sweep's metrics, curves and designs, and the further networks."""
    hardware = th.Hardware(1, delayers=2, max_delay=50e-12)
    design = th.solve(near_field(), hardware)
    design.save("delayers.mat")
    sensing = th.objectives.Sensing(th.objectives.sensing_covariance(10, azimuth=[0.3]), weight=2)
    torch.save((near_field(), hardware, design, single_antennas().replace(objective=sensing)), "problems.pt")
    sizes = [f"{key}={value}" for key, value in (SIZES | {"rx": 1}).items()]
    sizes += ["users=2", "streams=1", "output=.", "device=cpu"]
    kept = ["metrics=[ber, primary_loss]", "designs=true", "curves=true", "objective=max-min"]
    main(["run", "quickstart", *sizes, *kept, "name=kept", "samples=2", "methods=[joint, zf]", "sweep.snr_db=[5]"])
    tidy("kept")
    rates = {}
    for network in NETWORKS:
        short = ["layers=2", "epochs=1", "steps_per_epoch=3", "batch_size=4", "validation_samples=4"]
        main(["train", "unfolded", *sizes, *short, f"name={network}", f"network={network}"])
        tidy(network)
        rates[network] = th.solve(single_antennas(), th.Hardware(1), f"{network}/last.ckpt").rate.numpy()
    np.savez("networks.npz", **rates)


def systems():
    """Each with its hardware: estimated links, a surface, and several transmitters on other networks."""
    sizes = SIZES | {"rx": 1, "users": 2, "seed": 8}
    known = th.channels.estimate_scenario(th.channels.draw_scenario(2, **sizes), 0.1, outage=0.05)
    surface = th.channels.draw_scenario(2, **sizes, reflectors=6, surface_bits=2, reflected_db=-10)
    cells = th.channels.draw_scenario(2, **sizes | {"tx": 4}, transmitters=3, area=th.channels.Area(), serving=2)
    return {
        "estimated": (known, th.Hardware(1, connectivity=("dynamic", "full"))),
        "surface": (surface, th.Hardware(1, element=(th.Levels([0, 1, 1j]), "shifter"))),
        "cells": (cells, th.Hardware(1, element=("lorentzian", "shifter"))),
    }


def store_systems():
    """Since 0.5.0: those, as files and pickles; a sweep and a network behind pilots."""
    Path("systems").mkdir(exist_ok=True)
    for name, (scenario, hardware) in systems().items():
        design = th.solve(scenario, hardware, iterations=30, grid_sweeps=3)
        scenario.save(f"systems/{name}_scenario.npz")
        design.save(f"systems/{name}.mat")
        torch.save((scenario, hardware, design), f"systems/{name}.pt")
    sizes = [f"{key}={value}" for key, value in (SIZES | {"rx": 1}).items()]
    sizes += ["users=2", "streams=1", "output=.", "device=cpu", "pilots=8", "outage=0.2"]
    main(["run", "quickstart", *sizes, "name=sounded", "samples=2", "methods=[zf]", "designs=true", "snr_db=5"])
    short = ["layers=2", "epochs=1", "steps_per_epoch=3", "batch_size=8", "validation_samples=16", "learn_pilots=true"]
    main(["train", "unfolded", *sizes, *short, "name=piloted", "network=learned"])
    for run in ("sounded", "piloted"):
        tidy(run)
    np.save("piloted/rate.npy", th.solve(single_antennas(), th.Hardware(1), "piloted/last.ckpt").rate.detach().numpy())


def tidy(run):
    """Leave out what no release reads again."""
    shutil.rmtree(f"{run}/tensorboard")
    Path(run, "figure.png").unlink(missing_ok=True)
    if (path := Path(run, "last.ckpt")).exists():
        torch.save(torch.load(path) | {"callbacks": {}}, path)  # they hold absolute paths


def store():
    narrow, wide = scenarios()
    hardware = th.Hardware(2, 3)
    th.solve(narrow, hardware).save("hybrid.npz")
    th.solve(narrow, hardware, "digital").save("digital.mat")
    th.solve(wide, th.Hardware(2, connectivity="subarray", phase_bits=2)).save("band.mat")
    sizes = [f"{key}={value}" for key, value in SIZES.items()] + ["streams=2", "output=.", "device=cpu"]
    main(["run", "quickstart", *sizes, "name=sweep", "samples=3", "methods=[digital, omp]", "sweep.snr_db=[0, 10]"])
    main(["train", "unfolded", *sizes, "name=trained", "layers=4", "epochs=2", "steps_per_epoch=10", "batch_size=8"])
    tidy("sweep")
    tidy("trained")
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
    store_problems()
    store_systems()
