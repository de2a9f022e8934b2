"""The trained solver inside a Lightning checkpoint, read without Lightning and without unpickling."""

import os
from pathlib import Path
from typing import Any

import torch

from torchhybrid.files.designs import check_format
from torchhybrid.learning.unfolded import UnfoldedAdmm

CHECKPOINT_FORMAT = 1
ENTRY = "torchhybrid"


def is_checkpoint(method: str) -> bool:
    return method.lower().endswith(".ckpt")


def describe(solver: UnfoldedAdmm) -> dict[str, Any]:
    return {"format_version": CHECKPOINT_FORMAT, "layers": solver.layers, "weights": solver.state_dict()}


def load_solver(path: str | os.PathLike[str]) -> UnfoldedAdmm:
    """The solver in a checkpoint from `torchhybrid train` or from a Trainer that fitted `RateMaximiser`."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            entry = torch.load(file, map_location="cpu", weights_only=True)[ENTRY]
        except Exception as error:  # torch raises many kinds on a damaged file
            raise ValueError(f"{path} is truncated or is not a torchhybrid checkpoint.") from error
    check_format(entry["format_version"], CHECKPOINT_FORMAT, path)
    solver = UnfoldedAdmm(entry["layers"])
    solver.load_state_dict(entry["weights"], assign=True)
    return solver
