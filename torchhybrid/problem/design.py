"""What a solver returns."""

import enum
import os
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhybrid.files.designs import StoredArrays, read_design_arrays, write_design_arrays


class Status(enum.IntEnum):
    """The values in `Design.status`. Every design but a skipped one is feasible."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1  # more iterations may raise the rate
    NO_SIGNAL = 2  # the channel is zero, and so is the rate
    SKIPPED = 3  # `torchhybrid solve` found NaN in the sample: matrices are 0 and the rate is NaN


class Beamformer:
    """One end: `matrix` = `analog` [..., antennas, chains] · `baseband` [..., (subcarrier,) chains, streams].

    A fully digital end is built with `analog=None`, and its `analog` is the identity.
    """

    def __init__(self, analog: Tensor | None, baseband: Tensor, wideband: bool = False) -> None:
        self.digital = analog is None
        self.wideband = wideband
        self.baseband = baseband
        if analog is None:
            size = baseband.shape[-2]
            eye = torch.eye(size, dtype=baseband.dtype, device=baseband.device)
            analog = eye.expand(*baseband.shape[: -3 if wideband else -2], size, size)
        self.analog = analog

    @property
    def matrix(self) -> Tensor:
        if self.digital:
            return self.baseband
        return (self.analog[..., None, :, :] if self.wideband else self.analog) @ self.baseband

    def __repr__(self) -> str:
        return f"Beamformer(analog={list(self.analog.shape)}, baseband={list(self.baseband.shape)})"


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Both ends for a batch of channels. The receiver applies `combiner.matrix`^H.

    `rate` [...] is in bit/s/Hz through both ends, averaged over subcarriers. `bound` is the
    ceiling for a fully digital link with as many streams. `status` holds `Status` values.
    `history` maps "precoder/rate" and the like to [iterations, ...] when it was asked for.
    """

    precoder: Beamformer
    combiner: Beamformer
    rate: Tensor
    bound: Tensor
    status: Tensor
    history: dict[str, Tensor] | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but the history to a `.npz` or `.mat` file, atomically."""
        write_design_arrays(path, design_arrays(self), self.precoder.wideband)

    @staticmethod
    def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> "Design":
        """Read a file written by `save` or by `torchhybrid solve`."""
        arrays, wideband = read_design_arrays(path)
        tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        precoder, combiner = (
            Beamformer(tensors.get(f"{end}_analog"), tensors[f"{end}_baseband"], wideband)
            for end in ("precoder", "combiner")
        )
        return Design(precoder, combiner, tensors["rate"], tensors["bound"], tensors["status"])

    def __repr__(self) -> str:
        return (
            f"Design(batch={list(self.rate.shape)}, mean rate={self.rate.detach().nanmean():.3f}, "
            f"mean bound={self.bound.detach().nanmean():.3f})"
        )


def design_arrays(design: Design) -> StoredArrays:
    tensors = {"rate": design.rate, "bound": design.bound, "status": design.status}
    for name, end in [("precoder", design.precoder), ("combiner", design.combiner)]:
        tensors[f"{name}_baseband"] = end.baseband
        if not end.digital:
            tensors[f"{name}_analog"] = end.analog
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
