"""The three links of a scenario, from one file or several."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchhybrid.files.axes import Axes
from torchhybrid.files.channels import ChannelFile
from torchhybrid.files.formats import open_arrays
from torchhybrid.problem.scenario import Scenario


@dataclass(frozen=True)
class LinkNames:
    """A primary's link is a key of `file`, another file, or FILE:KEY. None looks for the paper's name."""

    file: str
    key: str | None = None
    axes: Axes | None = None
    to_primary: tuple[str, ...] | None = None
    from_primary: tuple[str, ...] | None = None
    to_primary_axes: Axes | None = None
    from_primary_axes: Axes | None = None


class LinkFiles:
    """Reads the same range of samples from every link. A link with one sample serves them all."""

    def __init__(self, stack: ExitStack, names: LinkNames) -> None:
        path = Path(names.file).expanduser()
        keys = open_arrays(path, stack)[0].keys()
        self.channel = ChannelFile(stack, path, names.key or ("H_ss" if "H_ss" in keys else None), names.axes)

        def links(given: tuple[str, ...] | None, usual: str, axes: Axes | None) -> list[ChannelFile]:
            if given is None:
                given = (usual,) if usual in keys and usual != self.channel.key else ()
            places = [(path, name) if name in keys else _elsewhere(name, path) for name in given]
            return [ChannelFile(stack, *place, axes or names.axes) for place in places]

        self.to_primary = links(names.to_primary, "H_ps", names.to_primary_axes)
        self.from_primary = links(names.from_primary, "H_sp", names.from_primary_axes)
        self.all = [self.channel, *self.to_primary, *self.from_primary]
        self.samples, self.wideband = self.channel.samples, self.channel.wideband
        self.entries = sum(math.prod(link.sample_shape) for link in self.all)  # in one sample
        for link in self.all:
            if link.samples not in (1, self.samples):
                raise ValueError(
                    f"{link.label} has {link.samples} samples but {self.channel.label} has {self.samples}."
                )
            if link.wideband and not self.wideband:
                raise ValueError(f"{link.label} has subcarriers but {self.channel.label} has none.")

    def read(self, rows: range) -> list[Tensor]:
        links = []
        for link in self.all:
            values = link.read(0, 1) if link.samples == 1 else link.read(rows.start, rows.stop)
            values = values[:, None] if self.wideband and not link.wideband else values
            links.append(values.expand(len(rows), *values.shape[1:]))
        return links

    def scenario(
        self, links: list[Tensor], noise_power: float, max_power: float, limits: list[float] | None
    ) -> Scenario:
        users = len(self.to_primary)
        if users and not limits:
            raise ValueError(f"{self.to_primary[0].label} is a link to a primary user, so max_interference is needed.")
        if limits and not users:
            raise ValueError(
                f"max_interference is given but {self.channel.path} has no H_ps. Name the link with to_primary."
            )
        return Scenario(
            links[0],
            links[1 : 1 + users],
            links[1 + users :],
            noise_power=noise_power,
            max_power=max_power,
            max_interference=limits * users if limits and len(limits) == 1 else limits,
            wideband=self.wideband,
        )


def finite_samples(links: list[Tensor]) -> Tensor:
    return torch.stack([link.isfinite().flatten(1).all(1) for link in links]).all(0)


def _elsewhere(name: str, main: Path) -> tuple[Path, str | None]:
    file, _, key = name.rpartition(":")
    if (path := Path(name).expanduser()).is_file():
        return path, None
    if file:
        return Path(file).expanduser(), key
    return (path, None) if path.suffix else (main, name)  # either way, the reader says what is missing
