"""The trained solver inside a Lightning checkpoint, read without Lightning and without unpickling."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchhybrid.files.designs import check_format
from torchhybrid.learning.projected_gradient import ProjectedGradient
from torchhybrid.learning.sounding import Sounding
from torchhybrid.learning.unfolded import UnfoldedAdmm
from torchhybrid.learning.uplink_network import UplinkNetwork

CHECKPOINT_FORMAT = 3  # 2 had no `sounding`, and 1 no `network`: `layers` meant the unfolded one
# Our networks, each with the arguments that fix its shape.
NETWORKS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "unfolded": (UnfoldedAdmm, ("layers",)),
    "learned": (UplinkNetwork, ("layers",)),
    "projected-gradient": (ProjectedGradient, ("iterations", "analog_steps")),
}
ENTRY = "torchhybrid"


def is_checkpoint(method: str) -> bool:
    return method.lower().endswith(".ckpt")


def describe(solver: nn.Module) -> dict[str, Any]:
    if isinstance(solver, Sounding):
        return describe(solver.network) | {"sounding": solver.settings()}
    kind: dict[str, Any] = {"module": type(solver).__name__}
    for name, (network, sizes) in NETWORKS.items():
        if type(solver) is network or (name == "unfolded" and isinstance(solver, network)):
            kind = {"network": name} | {size: getattr(solver, size) for size in sizes}
    return {"format_version": CHECKPOINT_FORMAT, **kind, "weights": solver.state_dict()}


def load_solver(path: str | os.PathLike[str], module: nn.Module | None = None) -> Any:
    """The solver in a checkpoint from `torchhybrid train` or from a Trainer that fitted `RateMaximiser`.

    A checkpoint holds weights and no code. For a network of your own, pass a fresh `module` of it,
    which gets them through `load_state_dict`. It comes back in evaluation mode. One that was trained with
    `observe=` comes back behind its pilots: give it the true scenario, or an `Observation`.

    Examples:
        >>> network = load_solver(checkpoint)
        >>> design = th.solve(scenario, hardware, network)
    """
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            entry = torch.load(file, map_location="cpu", weights_only=True)[ENTRY]
        except Exception as error:  # torch raises many kinds on a damaged file
            raise ValueError(f"{path} is truncated or is not a torchhybrid checkpoint.") from error
    check_format(entry["format_version"], CHECKPOINT_FORMAT, path)
    if module is None and "module" in entry:
        raise ValueError(
            f"{path} holds the weights of your own {entry['module']}. Use load_solver(path, {entry['module']}(...))."
        )
    solver = module
    if solver is None:
        network, sizes = NETWORKS[entry.get("network", "unfolded")]
        solver = network(*(entry[size] for size in sizes))
    solver.load_state_dict(entry["weights"], assign=module is None)
    return (Sounding.of(solver, entry["sounding"]) if "sounding" in entry else solver).eval()
