"""The channels and budgets of a batch of links, in the user's own units."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchhybrid.ops.autograd import refuse_transforms
from torchhybrid.ops.linalg import energy, squared
from torchhybrid.problem.batches import Batch, Change, require_alike, shared_frequencies
from torchhybrid.problem.extras import ANTENNA_DELAYS, Extras, checked_extras
from torchhybrid.problem.objectives import Sensing, function_of, held_axes, holding
from torchhybrid.runtime.checks import (
    as_frequencies,
    as_level,
    as_tensor,
    common_batch,
    complex_dtype,
    require_finite,
    require_type,
    suggestion,
)
from torchhybrid.runtime.modes import exact


def listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@dataclass(init=False, repr=False, eq=False)
class Scenario(Batch):
    """A secondary transmitter, its user or users, and the primary users around them.

    Leading axes are batch, and broadcast. A scenario has a length, takes an index or a slice, and
    has `to` and `detach`. Its arguments are attributes, beside `batch_shape`, `device` and `dtype`.

    Args:
        channel: H_ss [..., rx, tx], NumPy or torch.
        to_primary: H_ps [..., primary rx, tx]; a list for several primary users.
        from_primary: H_sp F_p [..., rx, primary streams]; a list for several.
        noise_power, max_power, max_interference: linear powers in one unit, each a number or a
            tensor over the batch. For several primary users, `max_interference` is a list or one for all.
        wideband: every link is [..., subcarrier, rows, columns].
        to_primary_error: a bound on the spectral norm of the error in `to_primary`, given like
            `max_interference`. Designs then keep the budget for every such error.
        tx_codebook, rx_codebook: [..., antennas, beams], the analog columns that "omp" and "two-stage" pick from.
        multiuser: `channel`, `from_primary` and `rx_codebook` are [..., user, (subcarrier,) rx, columns].
        weights: [..., user], not negative, for the weighted sum rate; all 1 if not given.
        objective: what to maximise: "sum-rate", "max-min", "proportional-fair", "min-power", an object of
            `th.objectives`, or a function from a `Trial` to [batch].
        min_rates: each user's least rate in bit/s/Hz, a number or [..., user]; for one link a number or [...].
        constraints: a function from a `Trial` to [batch, ...], every entry of which must be at least 0.
        max_antenna_power: a limit on each antenna beside `max_power`, a number or [..., tx]; 0 turns one off.
        budgets: "subcarrier", or "band" for budgets that hold for the mean over subcarriers.
        extras: a dict of your own tensors, batch axes first, which a trial's scenario has for its own samples.
        frequencies: [subcarrier], absolute and in hertz; delayers need them.
        primary_channel: H_pp F_p [..., primary rx, primary streams], given like `to_primary`. It changes no design,
            and lets `evaluate` report the primary's own rate.

    Examples:
        >>> th.Scenario(h_ss, to_primary=h_ps, noise_power=2e-12, max_power=0.1, max_interference=2e-13).batch_shape
        torch.Size([8])
    """

    # Lightning finds the size of a batch in the tensors among a dataclass's fields.
    _samples: Tensor
    _true_paths = frozenset[str]()  # the arguments that hold the paths from which `channel` was drawn

    @exact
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
        multiuser: bool = False,
        weights: Any = None,
        objective: Any = "sum-rate",
        min_rates: Any = None,
        constraints: Any = None,
        max_antenna_power: Any = None,
        budgets: str = "subcarrier",
        extras: Any = None,
        frequencies: Any = None,
        primary_channel: Any = None,
    ) -> None:
        self.wideband, self.multiuser = bool(wideband), bool(multiuser)
        given = {"channel": channel, **_named("to_primary", to_primary), **_named("from_primary", from_primary)}
        self.device = _common_device(given)
        links = {name: as_tensor(name, value) for name, value in given.items()}
        refuse_transforms(*links.values())
        self.dtype = complex_dtype(links.values())
        links = {name: link.to(self.device, self.dtype) for name, link in links.items()}
        self._check_shapes(links)
        _warn_of_sionna(channel, links["channel"].ndim - self._own_axes()["channel"])

        self.channel = links["channel"]
        self.to_primary = same_form(to_primary, [links[name] for name in _named("to_primary", to_primary)])
        self.from_primary = same_form(from_primary, [links[name] for name in _named("from_primary", from_primary)])
        self.primary_channel = self._primary_channel(primary_channel)
        self.noise_power = as_level("noise_power", noise_power, self.device)
        self.max_power = as_level("max_power", max_power, self.device)
        if listed(to_primary) and max_interference is None:
            raise ValueError("to_primary needs max_interference, the power that the primary user may receive.")
        self.max_interference = self._per_primary("max_interference", max_interference)
        self.to_primary_error = self._per_primary("to_primary_error", to_primary_error, allow_zero=True)
        self.tx_codebook = self._codebook("tx_codebook", tx_codebook, self.channel.shape[-1])
        self.rx_codebook = self._codebook("rx_codebook", rx_codebook, self.channel.shape[-2])
        self.weights = self._weights(weights)
        if self.multiuser:
            self._check_user_axes(links)
        if frequencies is not None and not self.wideband:
            raise ValueError("frequencies are for a band; pass wideband=True and give the links a subcarrier axis.")
        self.frequencies = (
            None if frequencies is None else as_frequencies(frequencies, self.subcarriers).to(self.device)
        )
        self.min_rates = self._for_each("min_rates", min_rates, "user" if self.multiuser else None, allow_zero=True)
        self.max_antenna_power = self._for_each("max_antenna_power", max_antenna_power, "tx", allow_zero=True)
        if budgets not in BUDGETS:
            raise ValueError(f"Unknown budgets {budgets!r}. {suggestion(budgets, BUDGETS)}")
        require_type("constraints", constraints, Callable | None, "a function of a trial that returns [batch, ...]")
        self.budgets, self.constraints = budgets, constraints
        self.objective, self.extras = self._objective(objective), Extras.of({}, {})
        self._measure()
        channel_batch = self.channel.shape[: -self._own_axes()["channel"]]
        self.extras = checked_extras(extras, [self.batch_shape, channel_batch], self.channel)
        self._measure()
        for name, link in links.items():
            require_finite(name, link)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some arguments changed.

        A drawn scenario's true paths, in its codebooks and `extras`, go with its channel. They are dropped
        unless the new channel is a multiple of it.
        """
        arguments = {key: value for key, value in vars(self).items() if key not in _DERIVED}
        for key in changes.keys() - arguments.keys():
            raise ValueError(f"Scenario has no argument {key!r}. {suggestion(key, arguments)}")
        if not listed(changes.get("to_primary", self.to_primary)):
            arguments |= {"max_interference": None, "to_primary_error": None}
        if _shapes(changes.get("to_primary", self.to_primary)) != _shapes(self.to_primary):
            arguments["primary_channel"] = None  # it belongs to other primaries, or to other samples
        paths = self._true_paths - changes.keys()
        if paths and "channel" in changes and not _is_multiple(as_tensor("channel", changes["channel"]), self.channel):
            arguments |= {name: self.extras.without(ANTENNA_DELAYS) if name == "extras" else None for name in paths}
            paths = frozenset()
        result = Scenario(**arguments | changes)
        result._true_paths = paths
        return result

    @property
    def users(self) -> int:
        """The secondary users: 1 unless `multiuser`."""
        return self.channel.shape[-3 - self.wideband] if self.multiuser else 1

    @property
    def subcarriers(self) -> int:
        """1 unless `wideband`."""
        return self.channel.shape[-3] if self.wideband else 1

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another precision; it takes what `Tensor.to` takes.

        A real dtype means that precision: the links stay complex.
        """
        device, dtype = self._target(args, kwargs)
        return self._combined([], lambda given, _: given[0].to(device, dtype if given[0].is_complex() else None))

    def __repr__(self) -> str:
        return (
            f"Scenario(channel={list(self.channel.shape)}, primary users={len(listed(self.to_primary))}, "
            f"wideband={self.wideband}, multiuser={self.multiuser}, {self.dtype}, {self.device})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_SINCE_FIRST_RELEASE | {"extras": Extras.of({}, {})} | state)
        self._measure()

    def _own_axes(self) -> dict[str, int]:
        """For each argument that holds tensors, how many last axes are not batch."""
        link, user = 2 + self.wideband, int(self.multiuser)
        axes = {"channel": link + user, "to_primary": link, "from_primary": link + user, "weights": 1}
        axes |= {
            "primary_channel": link,
            "tx_codebook": 2,
            "rx_codebook": 2 + user,
            "min_rates": user,
            "max_antenna_power": 1,
        }
        return axes | dict.fromkeys(_LEVELS, 0)

    def _parts(self) -> dict[str, tuple[Tensor, int]]:
        """Every tensor that follows the batch, by a name for messages, with its own axes."""
        parts = {
            label: (tensor, axes)
            for name, axes in self._own_axes().items()
            for label, tensor in _named(name, getattr(self, name)).items()
        }
        parts |= {f"extras[{name!r}]": (tensor, self.extras.own_axes(name)) for name, tensor in self.extras.items()}
        return parts | {name: (getattr(self.objective, name), axes) for name, axes in held_axes(self.objective).items()}

    def _tensors(self) -> list[Tensor]:
        return [tensor for tensor, _ in self._parts().values()]

    def _measure(self) -> None:
        self.device, self.dtype = self.channel.device, self.channel.dtype
        self.batch_shape = common_batch(
            {label: tensor.shape[: tensor.ndim - axes] for label, (tensor, axes) in self._parts().items()}
        )
        self._samples = torch.zeros((), dtype=torch.bool, device="cpu").expand(self.batch_shape.numel())

    def _combined(self, others: Sequence[Self], change: Change) -> Self:
        items, result = [self, *others], copy.copy(self)
        require_alike("wideband or multiuser", [(item.wideband, item.multiuser) for item in items])
        for name, axes in self._own_axes().items():
            values = [listed(getattr(item, name)) for item in items]
            if name == "primary_channel" and len({tuple(t.shape[-1] for t in own) for own in values}) > 1:
                result.primary_channel = None  # no design depends on it, so it keeps no items apart
                continue
            require_alike(name, list(map(len, values)))
            changed = [change(list(tensors), axes) for tensors in zip(*values, strict=True)]
            setattr(result, name, same_form(getattr(self, name), changed))
        require_alike("objective, constraints or budgets", [item._demands() for item in items])
        held = held_axes(self.objective).items()
        result.objective = holding(
            self.objective, {name: change([getattr(i.objective, name) for i in items], axes) for name, axes in held}
        )
        require_alike("extras", [item.extras.axes for item in items])
        extras = {name: change([i.extras[name] for i in items], self.extras.own_axes(name)) for name in self.extras}
        result.extras = Extras.of(extras, self.extras.axes)
        result.frequencies = shared_frequencies([item.frequencies for item in items], result.channel.device)
        result._measure()
        return result

    def _demands(self) -> tuple[Any, ...]:
        """What the samples of one batch must share."""
        return type(self.objective) if held_axes(self.objective) else self.objective, self.constraints, self.budgets

    def _objective(self, objective: Any) -> Any:
        function_of(objective)
        tx = self.channel.shape[-1]
        if objective == "min-power" and self.min_rates is None and self.constraints is None:
            raise ValueError('objective="min-power" needs min_rates or constraints; without them it sends nothing.')
        if objective == "max-min" and self.weights is not None and not (self.weights > 0).any(-1).all():
            raise ValueError('objective="max-min" needs a user with a weight above 0 in every sample.')
        if isinstance(objective, Sensing) and objective.covariance.shape[-1] != tx:
            raise ValueError(
                f"covariance is {list(objective.covariance.shape)} but channel has {tx} transmit antennas."
            )
        return holding(objective, {name: getattr(objective, name).to(self.device) for name in held_axes(objective)})

    def _for_each(self, name: str, value: Any, axis: str | None, allow_zero: bool = False) -> Tensor | None:
        """A level that ends in an axis of users or of antennas, or in none. One number serves all."""
        if value is None:
            return None
        level = as_level(name, value, self.device, allow_zero)
        if axis is None:
            return level
        size = self.users if axis == "user" else self.channel.shape[-1]
        if level.ndim and level.shape[-1] not in (1, size):
            raise ValueError(
                f"{name} has shape {list(level.shape)} but must be a number or [..., {axis}] = [..., {size}]. "
                "For one value in each sample, add a last axis of size 1."
            )
        return level.expand(*level.shape[:-1], size)

    def _primary_channel(self, value: Any) -> Any:
        links, leaks = _named("primary_channel", value), listed(self.to_primary)
        if links and len(links) != len(leaks):
            raise ValueError(f"primary_channel has {len(links)} primary user(s) but to_primary has {len(leaks)}.")
        checked = []
        for (name, link), leak in zip(links.items(), leaks, strict=False):
            link, rows = as_tensor(name, link).to(self.device, self.dtype), leak.shape[-2]
            band = link.shape[-3:-2] in ((1,), (self.subcarriers,)) or not self.wideband
            if link.shape[-2:-1] != (rows,) or not band:
                raise ValueError(
                    f"{name} is {list(link.shape)} but must be [..., {'subcarrier, ' * self.wideband}primary rx, "
                    f"primary streams], with the {rows} rows of to_primary."
                )
            require_finite(name, link)
            checked.append(link)
        return same_form(self.to_primary, checked) if checked else None

    def _weights(self, weights: Any) -> Tensor | None:
        if weights is None:
            return None
        if not self.multiuser:
            raise ValueError("weights are for several users; pass multiuser=True and give channel a user axis.")
        level = as_level("weights", weights, self.device, allow_zero=True)
        if level.shape[-1:] != (self.users,):
            raise ValueError(
                f"weights has shape {list(level.shape)} but channel {list(self.channel.shape)} has {self.users} users; "
                f"they are [..., user] and {self._layout('channel')}."
            )
        return level

    def _layout(self, name: str) -> str:
        user = "user, " if self.multiuser and not name.startswith("to_") else ""
        return f"[..., {user}{'subcarrier, ' * self.wideband}rx, tx]"

    def _check_user_axes(self, links: dict[str, Tensor]) -> None:
        """Refuse shapes in which a batch axis would pass for the users."""
        axis, channel = -3 - self.wideband, self.channel
        for name, link in links.items():
            if name.startswith("from_"):
                mistakable = link.ndim < channel.ndim and channel.shape[axis - 1] == self.users > 1
                if link.shape[axis] not in (1, self.users) or mistakable:
                    raise ValueError(
                        f"{name} is {list(link.shape)} but channel is {list(channel.shape)}, with {self.users} users. "
                        "Give it the same batch and user axes."
                    )
            elif name.startswith("to_") and link.ndim == channel.ndim and link.shape[axis] == self.users > 1:
                raise ValueError(
                    f"{name} is {list(link.shape)} and channel {list(channel.shape)}. Does channel lack its user axis? "
                    f"It is {self._layout('channel')}, and {name} has no user axis."
                )

    def _check_shapes(self, links: dict[str, Tensor]) -> None:
        channel = links["channel"]
        for name, link in links.items():
            axes, layout = self._own_axes()[name.partition("[")[0]], self._layout(name)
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

    def _per_primary(self, name: str, value: Any, allow_zero: bool = False) -> Any:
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
        if name == "tx_codebook" or not self.multiuser:
            return codebook
        if codebook.ndim > 2 and codebook.shape[-3] not in (1, self.users):
            raise ValueError(f"{name} has shape {list(codebook.shape)} but must be [..., user, {antennas}, beams].")
        return codebook.expand(*codebook.shape[:-3], self.users, -1, -1)


_LEVELS = ("noise_power", "max_power", "max_interference", "to_primary_error")
BUDGETS = ("subcarrier", "band")
_SINCE_FIRST_RELEASE = {"multiuser": False, "objective": "sum-rate", "budgets": "subcarrier"} | dict.fromkeys(
    ("weights", "min_rates", "constraints", "max_antenna_power", "frequencies", "primary_channel")
)
_DERIVED = ("device", "dtype", "batch_shape", "_samples", "_true_paths")


def _warn_of_sionna(given: Any, batch_axes: int) -> None:
    """Its frequency responses have six or seven axes, the last two time and subcarrier, and may come as two parts."""
    pair = isinstance(given, tuple) and len(given) == 2 and not as_tensor("channel", given[0]).is_complex()
    if batch_axes >= 4 or (pair and batch_axes > 0):
        found = "a pair of real arrays, taken as two samples" if pair else f"an array with {batch_axes} batch axes"
        warnings.warn(
            f"channel is {found}, and its last two axes are taken as rx and tx. If it comes from Sionna or holds real "
            'and imaginary parts, pass it through th.load_channels(channel, axes="sionna") first.',
            stacklevel=4,
        )


def _is_multiple(new: Tensor, old: Tensor) -> bool:
    """Whether each matrix is a multiple of the other's, but for rounding."""
    if new.shape != old.shape:
        return False
    new, old = (link.detach().to(new.device, torch.complex128) for link in (new, old))
    overlap = squared((new * old.conj()).sum((-2, -1)))
    return bool((overlap >= (1 - 1e-10) * energy(new) * energy(old)).all())


def _shapes(links: Any) -> list[torch.Size]:
    return [as_tensor("to_primary", link).shape for link in listed(links)]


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
