"""The channels and budgets of a batch of links, in the user's own units."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.checks import as_level, as_tensor, complex_dtype, require_finite, suggestion


def listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


class Scenario:
    """A secondary link and the primary users around it. Leading axes are batch, and broadcast.

    Args:
        channel: H_ss [..., rx, tx], NumPy or torch.
        to_primary: H_ps [..., primary rx, tx]; a list for several users.
        from_primary: H_sp F_p [..., rx, primary streams]; a list for several.
        noise_power, max_power, max_interference: linear powers in one unit, each a number or a
            tensor over the batch. For several users, `max_interference` is a list or one for all.
        wideband: every link is [..., subcarrier, rows, columns]; budgets hold on each subcarrier.
        to_primary_error: a bound on the spectral norm of the error in `to_primary`, given like
            `max_interference`. Designs then keep the budget for every such error.
        tx_codebook, rx_codebook: [..., antennas, beams], the analog columns that "omp" picks from.

    >>> scenario = Scenario(h_ss, to_primary=h_ps, noise_power=2e-12, max_power=0.1, max_interference=2e-13)
    """

    def __init__(
        self,
        channel: Any,
        to_primary: Any = None,
        from_primary: Any = None,
        *,
        noise_power: Any = 1.0,
        max_power: Any = 1.0,
        max_interference: Any = None,
        wideband: bool = False,
        to_primary_error: Any = None,
        tx_codebook: Any = None,
        rx_codebook: Any = None,
    ) -> None:
        self.wideband = bool(wideband)
        given = {"channel": channel, **_named("to_primary", to_primary), **_named("from_primary", from_primary)}
        self.device = _common_device(given)
        links = {name: as_tensor(name, value) for name, value in given.items()}
        self.dtype = complex_dtype(links.values())
        links = {name: link.to(self.device, self.dtype) for name, link in links.items()}
        self._check_shapes(links)

        self.channel = links["channel"]
        self.to_primary = same_form(to_primary, [links[name] for name in _named("to_primary", to_primary)])
        self.from_primary = same_form(from_primary, [links[name] for name in _named("from_primary", from_primary)])
        self.noise_power = as_level("noise_power", noise_power, self.device)
        self.max_power = as_level("max_power", max_power, self.device)
        if listed(to_primary) and max_interference is None:
            raise ValueError("to_primary needs max_interference, the power that the primary user may receive.")
        self.max_interference = self._per_user("max_interference", max_interference)
        self.to_primary_error = self._per_user("to_primary_error", to_primary_error, allow_zero=True)
        self.tx_codebook = self._codebook("tx_codebook", tx_codebook, self.channel.shape[-1])
        self.rx_codebook = self._codebook("rx_codebook", rx_codebook, self.channel.shape[-2])
        self.batch_shape = self._broadcast(links)
        for name, link in links.items():
            require_finite(name, link)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed."""
        arguments = {key: value for key, value in vars(self).items() if key not in _DERIVED}
        for key in changes.keys() - arguments.keys():
            raise ValueError(f"Scenario has no argument {key!r}. {suggestion(key, arguments)}")
        if not listed(changes.get("to_primary", self.to_primary)):
            arguments |= {"max_interference": None, "to_primary_error": None}
        return Scenario(**arguments | changes)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Scenario":
        """A copy on another device or in another complex precision."""
        links = {name: getattr(self, name) for name in ("channel", "to_primary", "from_primary")}
        return self.replace(
            **{
                name: same_form(given, [link.to(device, dtype) for link in listed(given)])
                for name, given in links.items()
            }
        )

    def __repr__(self) -> str:
        return (
            f"Scenario(channel={list(self.channel.shape)}, primary users={len(listed(self.to_primary))}, "
            f"wideband={self.wideband}, {self.dtype}, {self.device})"
        )

    def _check_shapes(self, links: dict[str, Tensor]) -> None:
        axes, layout = (3, "[..., subcarrier, rx, tx]") if self.wideband else (2, "[..., rx, tx]")
        channel = links["channel"]
        for name, link in links.items():
            if link.ndim < axes or 0 in link.shape[-axes:]:
                raise ValueError(f"{name} has shape {list(link.shape)} but must be {layout}, none of them 0.")
            if name.startswith("to_") and link.shape[-1] != channel.shape[-1]:
                raise ValueError(
                    f"{name} has {link.shape[-1]} columns but channel has {channel.shape[-1]} transmit "
                    f"antennas; both are {layout}. Is it transposed?"
                )
            if name.startswith("from_") and link.shape[-2] != channel.shape[-2]:
                raise ValueError(
                    f"{name} has {link.shape[-2]} rows but channel has {channel.shape[-2]} receive "
                    "antennas; it must be [..., rx, primary streams]. Is it transposed?"
                )
            if self.wideband and link.shape[-3] not in (1, channel.shape[-3]):
                raise ValueError(f"{name} has {link.shape[-3]} subcarriers but channel has {channel.shape[-3]}.")

    def _per_user(self, name: str, value: Any, allow_zero: bool = False) -> Any:
        if value is None:
            return None
        users = len(listed(self.to_primary))
        several = isinstance(self.to_primary, list)
        if isinstance(value, list | tuple):
            if users and len(value) != users:
                raise ValueError(
                    f"{name} lists {len(value)} values but to_primary has {users} primary user(s). "
                    "For one value per sample, pass an array."
                )
        elif several and users > 1 and as_tensor(name, value).ndim:
            raise ValueError(f"{name} must be a list with an entry for each of the {users} primary users.")
        levels = [as_level(name, item, self.device, allow_zero) for item in listed(value)]
        if levels and not users:
            warnings.warn(f"{name} protects nobody, because to_primary is not given.", stacklevel=3)
        return same_form(self.to_primary, levels * users if len(levels) == 1 else levels)

    def _codebook(self, name: str, value: Any, antennas: int) -> Tensor | None:
        if value is None:
            return None
        codebook = as_tensor(name, value).to(self.device, self.dtype)
        if codebook.ndim < 2 or codebook.shape[-2] != antennas:
            raise ValueError(f"{name} has shape {list(codebook.shape)} but must be [..., {antennas}, beams].")
        require_finite(name, codebook)
        return codebook

    def _broadcast(self, links: dict[str, Tensor]) -> torch.Size:
        shapes = {name: link.shape[: -3 if self.wideband else -2] for name, link in links.items()}
        for name in _LEVELS:
            shapes |= {label: level.shape for label, level in _named(name, getattr(self, name)).items()}
        for name in _CODEBOOKS:
            shapes |= {label: book.shape[:-2] for label, book in _named(name, getattr(self, name)).items()}
        try:
            return torch.broadcast_shapes(*shapes.values())
        except RuntimeError:
            found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
            raise ValueError(f"The batch shapes do not broadcast: {found}.") from None


_LEVELS = ("noise_power", "max_power", "max_interference", "to_primary_error")
_CODEBOOKS = ("tx_codebook", "rx_codebook")
_DERIVED = ("device", "dtype", "batch_shape")


def _named(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, list | tuple):
        return {f"{name}[{index}]": item for index, item in enumerate(value)}
    return {} if value is None else {name: value}


def same_form(given: Any, items: list[Tensor]) -> Any:
    """`items` in the form the user chose: None, one tensor or a list."""
    return None if not listed(given) else items if isinstance(given, list | tuple) else items[0]


def _common_device(given: dict[str, Any]) -> torch.device:
    devices = {name: value.device for name, value in given.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"The links must be on one device: {found}.")
    return next(iter(devices.values()), torch.device("cpu"))


def flat_rows(tensor: Tensor, batch: torch.Size, axes: int, rows: range | Tensor) -> Tensor:
    """Rows of the flattened batch of a tensor with `axes` axes of its own; copies only those rows."""
    full = tensor.expand(batch + tensor.shape[tensor.ndim - axes :])
    if len(batch) <= 1 or not len(rows):
        flat = full.reshape(batch.numel(), *full.shape[len(batch) :])
        return flat[rows.start : rows.stop] if isinstance(rows, range) else flat[rows]
    index = torch.arange(rows.start, rows.stop, device=tensor.device) if isinstance(rows, range) else rows
    return full[torch.unravel_index(index, batch)]


def select(scenario: Scenario, rows: range | Tensor) -> Scenario:
    """Some samples of the flattened batch."""
    axes = dict.fromkeys(("channel", "to_primary", "from_primary"), 3 if scenario.wideband else 2)
    axes |= dict.fromkeys(_LEVELS, 0) | dict.fromkeys(_CODEBOOKS, 2)
    changes = {}
    for name, count in axes.items():
        given = getattr(scenario, name)
        changes[name] = same_form(given, [flat_rows(item, scenario.batch_shape, count, rows) for item in listed(given)])
    return scenario.replace(**changes)
