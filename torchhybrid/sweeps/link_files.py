"""The three links of a scenario, from one file or several."""

import math
import re
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchhybrid.files.axes import Axes
from torchhybrid.files.channels import ChannelFile
from torchhybrid.files.formats import open_tree
from torchhybrid.files.keys import has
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
    conjugate: bool = False


class LinkFiles:
    """Reads the same range of samples from every link. A link with one sample serves them all."""

    def __init__(self, stack: ExitStack, names: LinkNames) -> None:
        path, root = Path(names.file).expanduser(), cache(lambda file: open_tree(file, stack))

        def link(file: Path, key: str | None, axes: Axes | None) -> ChannelFile:
            return ChannelFile(stack, file, key, axes, names.conjugate, root(file))

        def links(given: tuple[str, ...] | None, usual: str, axes: Axes | None) -> list[ChannelFile]:
            if given is None:
                given = (usual,) if has(path, root(path), usual) and usual != self.channel.key else ()
            inside = [
                has(path, root(path), name) and not Path(name.rpartition(":")[0] or name).is_file() for name in given
            ]
            return [
                link(*((path, name) if here else _elsewhere(name, path)), axes)
                for name, here in zip(given, inside, strict=True)
            ]

        self.channel = link(path, names.key or ("H_ss" if has(path, root(path), "H_ss") else None), names.axes)
        self.to_primary = links(names.to_primary, "H_ps", names.to_primary_axes or _without_user(names.axes))
        self.from_primary = links(names.from_primary, "H_sp", names.from_primary_axes or names.axes)
        self.all = [self.channel, *self.to_primary, *self.from_primary]
        self.samples, self.wideband, self.users = self.channel.samples, self.channel.wideband, self.channel.users
        self.entries = sum(math.prod(file.sample_shape) for file in self.all)  # in one sample
        for file in self.all:
            if file.samples not in (1, self.samples):
                raise ValueError(
                    f"{file.label} has {file.samples} samples but {self.channel.label} has {self.samples}."
                )
            if file.wideband and not self.wideband:
                raise ValueError(f"{file.label} has subcarriers but {self.channel.label} has none.")
            if file.users != (None if file in self.to_primary else self.users):
                raise ValueError(
                    f"{file.label} has {file.users or 'no'} users and {self.channel.label} has {self.users or 'none'}. "
                    "A link from a primary has the channel's user axis, and a link to one has none."
                )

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
        channel, *jammers = (link[:, :users] for link in (links[0], *links[1 + primaries :]))
        return Scenario(
            channel,
            one_or_list(links[1 : 1 + primaries]),
            one_or_list(jammers),
            noise_power=noise_power,
            max_power=max_power,
            max_interference=limits * primaries if limits and len(limits) == 1 else limits,
            wideband=self.wideband,
            multiuser=self.users is not None,
            weights=weights,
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


def _elsewhere(name: str, main: Path) -> tuple[Path, str | None]:
    file, _, key = name.rpartition(":")
    if (path := Path(name).expanduser()).is_file():
        return path, None
    if file:
        return Path(file).expanduser(), key
    return (path, None) if path.suffix else (main, name)  # either way, the reader says what is missing
