"""The trained solver inside a Lightning checkpoint, read without Lightning and without unpickling."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchhybrid.files.designs import check_format
from torchhybrid.learning.unfolded import UnfoldedAdmm

CHECKPOINT_FORMAT = 1
ENTRY = "torchhybrid"


def is_checkpoint(method: str) -> bool:
    return method.lower().endswith(".ckpt")


def describe(solver: nn.Module) -> dict[str, Any]:
    kind = {"layers": solver.layers} if isinstance(solver, UnfoldedAdmm) else {"module": type(solver).__name__}
    return {"format_version": CHECKPOINT_FORMAT, **kind, "weights": solver.state_dict()}


def load_solver(path: str | os.PathLike[str], module: nn.Module | None = None) -> Any:
    """The solver in a checkpoint from `torchhybrid train` or from a Trainer that fitted `RateMaximiser`.

    A checkpoint holds weights and no code. For a network of your own, pass a fresh `module` of it,
    which gets them through `load_state_dict`. It comes back in evaluation mode.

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
    if module is not None:
        module.load_state_dict(entry["weights"])
        return module.eval()
    if "layers" not in entry:
        raise ValueError(
            f"{path} holds the weights of your own {entry['module']}. Use load_solver(path, {entry['module']}(...))."
        )
    solver = UnfoldedAdmm(entry["layers"])
    solver.load_state_dict(entry["weights"], assign=True)
    return solver.eval()
