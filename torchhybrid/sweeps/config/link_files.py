"""The three links of a scenario, from one file or several."""

import math
import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.channels.paths import Band
from torchhybrid.files.axes import Axes
from torchhybrid.files.channels import ChannelFile, Opened
from torchhybrid.files.keys import has
from torchhybrid.files.tree import ChannelNotice
from torchhybrid.problem.scenario import Scenario
from torchhybrid.problem.surface import Surface


class Grid(NamedTuple):
    """Where a file's subcarriers are: a vector that is named as a primary's link is, or evenly spaced over a band."""

    frequencies: str | None = None
    carrier: float | None = None
    bandwidth: float | None = None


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
    conjugate: bool = False
    grid: Grid = field(default_factory=Grid)
    surface: tuple[tuple[str, ...], ...] = ((), (), (), ())  # the names of each argument's links, as in `Surface`


class LinkFiles:
    """Reads the same range of samples from every link. A link with one sample serves them all."""

    def __init__(self, stack: ExitStack, names: LinkNames) -> None:
        path, opened = Path(names.file).expanduser(), cache(lambda file: Opened.of(file, stack))
        root = opened(path).root

        def link(file: Path, key: str | None, axes: Axes | None) -> ChannelFile:
            return ChannelFile(stack, file, key, axes, names.conjugate, opened(file))

        def place(name: str) -> tuple[Path, str | None]:
            inside = has(path, root, name) and not Path(name.rpartition(":")[0] or name).is_file()
            return (path, name) if inside else _elsewhere(name, path)

        def links(given: tuple[str, ...] | None, usual: str, axes: Axes | None) -> list[ChannelFile]:
            if given is None:
                given = (usual,) if has(path, root, usual) and usual != self.channel.key else ()
            return [link(*place(name), axes) for name in given]

        self.channel = link(path, names.key or ("H_ss" if has(path, root, "H_ss") else None), names.axes)
        self.to_primary = links(names.to_primary, "H_ps", names.to_primary_axes or _without_user(names.axes))
        self.from_primary = links(names.from_primary, "H_sp", names.from_primary_axes or _one_transmitter(names.axes))
        plain = _without_user(names.axes)
        orders = plain, _one_transmitter(names.axes), _one_transmitter(plain), _one_transmitter(plain)
        self.surface = [links(given, "", axes) for given, axes in zip(names.surface, orders, strict=True)]
        if any(self.surface) and not all(self.surface[:2]):
            raise ValueError("A surface needs both surface_incoming and surface_outgoing.")
        self.all = [self.channel, *self.to_primary, *self.from_primary, *(own for part in self.surface for own in part)]
        self.samples, self.wideband, self.users = self.channel.samples, self.channel.wideband, self.channel.users
        self.entries = sum(math.prod(file.sample_shape) for file in self.all)  # in one sample
        self.paths, self.frequencies = [file.path for file in self.all], None
        if any(value is not None for value in names.grid):
            vector = None
            if names.grid.frequencies is not None:
                with warnings.catch_warnings(action="ignore", category=ChannelNotice):  # that it is real
                    vector = link(*place(names.grid.frequencies), "tx")
                self.paths.append(vector.path)
            self.frequencies = self._frequencies(names.grid, vector)
        for file in self.all:
            if file.samples not in (1, self.samples):
                raise ValueError(
                    f"{file.label} has {file.samples} samples but {self.channel.label} has {self.samples}."
                )
            if file.wideband and not self.wideband:
                raise ValueError(f"{file.label} has subcarriers but {self.channel.label} has none.")
            if file.users != (self.users if file in (self.channel, *self.from_primary, *self.surface[1]) else None):
                raise ValueError(
                    f"{file.label} has {file.users or 'no'} users and {self.channel.label} has {self.users or 'none'}. "
                    "A link from a primary has the channel's user axis, and a link to one has none."
                )

    def _frequencies(self, grid: Grid, vector: ChannelFile | None) -> Tensor | None:
        if not self.wideband:
            raise ValueError(
                f"{self.channel.label} has no subcarriers to give frequencies to. Name their axis in axes."
            )
        if [value is None for value in grid] not in ([False, True, True], [True, False, False]):
            raise ValueError("Give either frequencies, or carrier and bandwidth.")
        if vector is not None:
            return vector.read(0, 1).real.flatten()
        return Band(self.channel.sample_shape[-3], carrier=grid.carrier, bandwidth=grid.bandwidth).frequencies

    def read(self, rows: range) -> list[Tensor]:
        links = []
        for link in self.all:
            values = link.read(0, 1) if link.samples == 1 else link.read(rows.start, rows.stop)
            values = values[..., None, :, :] if self.wideband and not link.wideband else values
            links.append(values.expand(len(rows), *values.shape[1:]))
        return links

    def scenario(
        self,
        links: list[Tensor],
        noise_power: float,
        max_power: float,
        limits: list[float] | None,
        weights: list[float] | None = None,
        users: int | None = None,
    ) -> Scenario:
        """With `users`, only the file's first so many are served."""
        primaries = len(self.to_primary)
        if primaries and not limits:
            raise ValueError(f"{self.to_primary[0].label} is a link to a primary user, so max_interference is needed.")
        if limits and not primaries:
            raise ValueError(
                f"max_interference is given but {self.channel.path} has no H_ps. Name the link with to_primary."
            )
        if (users or weights) and (users or 1) > (self.users or 0):
            raise ValueError(
                f"{self.channel.label} has {self.users or 'no'} users, too few for users or weights. "
                "Name a 'user' axis in axes."
            )
        links = [link[:, :users] if file.users else link for link, file in zip(links, self.all, strict=True)]
        channel, interferers = links[0], links[1 + primaries : 1 + primaries + len(self.from_primary)]
        surface = [one_or_list([links[self.all.index(file)] for file in part]) for part in self.surface]
        return Scenario(
            channel,
            one_or_list(links[1 : 1 + primaries]),
            one_or_list(interferers),
            noise_power=noise_power,
            max_power=max_power,
            max_interference=limits * primaries if limits and len(limits) == 1 else limits,
            wideband=self.wideband,
            multiuser=self.users is not None,
            weights=weights,
            frequencies=self.frequencies,
            transmitters=self.channel.transmitters,
            tunable=Surface(*surface) if self.surface[0] else None,
        )


def one_or_list(items: list[Any]) -> Any:
    """One primary user's link or budget stands alone, as users' own methods expect it to."""
    return items[0] if len(items) == 1 else items or None


def finite_samples(links: list[Tensor]) -> Tensor:
    return torch.stack([link.isfinite().flatten(1).all(1) for link in links]).all(0)


def _without_user(axes: Axes | None) -> Axes | None:
    """The channel's axes for a link to a primary. Where users have one antenna, their axis holds the primary's."""
    if not isinstance(axes, str):
        return axes
    return re.sub(r"\{\s*user\s*\}|\buser\b(\s*=\s*\d+)?", "" if re.search(r"\brx\b", axes) else "rx", axes)


def _one_transmitter(axes: Axes | None) -> Axes | None:
    """The channel's axes for a link that does not begin at our transmitters."""
    return re.sub(r"\btransmitter\b(\s*=\s*\d+)?", "", axes) if isinstance(axes, str) else axes


def _elsewhere(name: str, main: Path) -> tuple[Path, str | None]:
    file, _, key = name.rpartition(":")
    if (path := Path(name).expanduser()).is_file():
        return path, None
    if file:
        return Path(file).expanduser(), key
    return (path, None) if path.suffix else (main, name)  # either way, the reader says what is missing
