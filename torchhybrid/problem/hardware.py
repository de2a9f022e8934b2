"""The radios at both ends."""

import math
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhybrid.analog.choosing import element_of
from torchhybrid.analog.delayers import Delayers
from torchhybrid.analog.elements import Element, Shifter
from torchhybrid.analog.network import Analog, Delayed, Network
from torchhybrid.analog.wirings import WIRINGS, fixed, own_mask
from torchhybrid.ops.autograd import refuse_transforms
from torchhybrid.problem.scenario import Scenario
from torchhybrid.runtime.checks import as_real, require_count, require_range, require_shape, suggestion


class _Default(int):
    """A count of chains that the user left open, which the scenario may yet change."""


@dataclass(frozen=True, eq=False)
class Hardware:
    """Streams, RF chains and the analog networks.

    Args:
        streams: data streams for each user, the paper's L_s.
        tx_chains: RF chains at each transmitter; users · streams if not given, or all its antennas if fewer.
        rx_chains: RF chains at each user; as many as streams if not given.
        connectivity: "full"; "subarray", which wires antenna a to chain a * chains // antennas;
            "dynamic", in which each antenna joins the one chain that is chosen for it;
            "digital", a chain on every antenna and no phase shifters; or a boolean mask
            [antennas, chains]. A pair gives (transmitter, receiver).
        phase_bits: phases are multiples of 2π / 2^bits; None is continuous. A pair as above.
        delayers: true-time delayers on each transmit chain. The scenario then needs `frequencies`.
        max_delay: the longest delay that one can make, in seconds.
        element: what sits on each wired entry: "shifter", "switch" (0 or 1), "lorentzian" ((j + e^(jφ)) / 2),
            `Levels`, or your own differentiable function from phases to weights. A pair as above.

    Examples:
        >>> th.Hardware(streams=2, tx_chains=4, connectivity=("subarray", "full"), phase_bits=3).rx_chains
        2
    """

    streams: int
    tx_chains: int | None = None
    rx_chains: int | None = None
    connectivity: Any = "full"
    phase_bits: int | tuple[int | None, int | None] | None = None
    delayers: int | None = None
    max_delay: float | None = None
    element: Any = "shifter"
    _: KW_ONLY
    _open_count: InitVar[int | None] = None  # only `dataclasses.replace` passes it, so that an open count stays open

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_open_count": state["streams"]} | state)

    def _check_delayers(self) -> None:
        if (self.delayers is None) != (self.max_delay is None):
            raise ValueError("delayers and max_delay go together: how many each chain has, and their range in seconds.")
        if self.delayers is None or self.max_delay is None:
            return
        require_count("delayers", self.delayers)
        require_range("max_delay", self.max_delay, 0, math.inf)
        if self.max_delay > LONGEST_DELAY:
            raise ValueError(
                f"max_delay is in seconds, but is {self.max_delay:g}. Is it in nanoseconds? 2.5 ns is 2.5e-9."
            )
        if _is_digital(wiring := _pair(self.connectivity)[0]):
            raise ValueError("A digital transmitter has no use for delayers; leave them out.")
        if isinstance(wiring, str) and wiring == "dynamic":
            raise ValueError("Delayers serve fixed runs of antennas, and cannot be combined with dynamic wiring.")

    def _element(self, end: str, device: torch.device | None = None) -> Element:
        settings = self.connectivity, self.element, self.phase_bits
        wiring, given, bits = (_pair(value)[_ENDS.index(end)] for value in settings)
        if not _is_digital(wiring):
            return element_of(given, bits, device)
        shared = not isinstance(self.element, tuple | list) and not all(map(_is_digital, _pair(self.connectivity)))
        if not isinstance(element_of(given if not shared else "shifter", bits), Shifter):
            raise ValueError(f"The {end} end is digital, and has no use for the element {given!r}.")
        return Shifter()

    def __post_init__(self, _open_count: int | None) -> None:
        self._check_delayers()
        object.__setattr__(self, "streams", require_count("streams", self.streams))
        object.__setattr__(self, "_open_count", self.streams)
        for name, wiring in zip(_ENDS, _pair(self.connectivity), strict=True):
            given = getattr(self, f"{name}_chains")
            left_open = given is None or (isinstance(given, _Default) and given == _open_count)
            chains = _Default(self.streams) if left_open else require_count(f"{name}_chains", given)
            object.__setattr__(self, f"{name}_chains", chains)
            if self.streams > chains:
                raise ValueError(f"streams is {self.streams} but {name}_chains is {chains}; each needs a chain.")
            self._element(name)
            if not isinstance(wiring, str):
                own_mask(wiring, name, None if left_open and name == "tx" else chains)
            elif wiring not in WIRINGS:
                raise ValueError(f"Unknown connectivity {wiring!r}. {suggestion(wiring, WIRINGS)}")


LONGEST_DELAY = 1e-5  # seconds, 3 km of line
_ENDS = ("tx", "rx")


def _pair(value: Any) -> tuple[Any, Any]:
    if isinstance(value, tuple | list) and len(value) == 2:
        is_two_row_mask = isinstance(value[0], tuple | list) and not isinstance(value[0][0], tuple | list)
        if not is_two_row_mask:
            return value[0], value[1]
    return value, value


def _is_digital(wiring: Any) -> bool:
    return isinstance(wiring, str) and wiring == "digital"


def sized(hardware: Hardware, scenario: Scenario) -> Hardware:
    """The hardware with the chains that it has in this scenario."""
    if not isinstance(scenario, Scenario) or not isinstance(hardware, Hardware):
        found = f"{type(scenario).__name__} and {type(hardware).__name__}"
        raise ValueError(f"Expected a Scenario and then a Hardware, but got {found}.")
    users, (rx, tx) = scenario.users, scenario.channel.shape[-2:]
    counts: dict[str, Any] = {}
    for end, wiring, antennas, streams in zip(
        _ENDS, _pair(hardware.connectivity), (tx, rx), (users * hardware.streams, hardware.streams), strict=True
    ):
        chains = getattr(hardware, f"{end}_chains")
        if hardware.streams > antennas:
            raise ValueError(
                f"streams is {hardware.streams} but channel has only {antennas} {end} antennas; it is [..., rx, tx]."
            )
        if _is_digital(wiring):
            chains = antennas
        elif isinstance(chains, _Default):
            chains = min(streams, *(scenario.transmitters if end == "tx" and scenario.transmitters else [antennas]))
        counts[f"{end}_chains"] = int(chains)
    return replace(hardware, **counts)


def _network(hardware: Hardware, end: str, antennas: int, device: torch.device) -> Network:
    chains = getattr(hardware, f"{end}_chains")
    wiring, element = _pair(hardware.connectivity)[_ENDS.index(end)], hardware._element(end, device)
    if chains > antennas:
        raise ValueError(
            f"{end}_chains is {chains} but channel has only {antennas} {end} antennas; it is [..., rx, tx]."
        )
    if isinstance(wiring, str):
        return Network(
            antennas, chains, WIRINGS[wiring](antennas, chains, device), element, None, wiring == "digital", device
        )
    if len(mask := own_mask(wiring, end, chains).to(device)) != antennas:
        raise ValueError(
            f"connectivity has {len(mask)} rows but channel has {antennas} {end} antennas. "
            "Give a pair (tx, rx) if the ends differ."
        )
    return Network(antennas, chains, fixed(mask), element, device=device)


def _transmitters(hardware: Hardware, scenario: Scenario) -> Network:
    """One network, in which no chain reaches another transmitter's antennas."""
    sizes, device, (wiring, receiving) = scenario.transmitters, scenario.device, _pair(hardware.connectivity)
    if _is_digital(wiring):
        return _network(hardware, "tx", sum(sizes), device)
    if (hardware.tx_chains or 0) > min(sizes):
        raise ValueError(
            f"tx_chains is {hardware.tx_chains} for each transmitter, but one has only {min(sizes)} antennas."
        )
    if isinstance(wiring, str):
        each = {size: _network(hardware, "tx", size, device) for size in set(sizes)}
        return Network.of_several([each[size] for size in sizes])
    masks = _network(hardware, "tx", sum(sizes), device).wired(device).split(sizes)
    return Network.of_several(
        [_network(replace(hardware, connectivity=(mask, receiving)), "tx", len(mask), device) for mask in masks]
    )


@torch.inference_mode(False)  # a search takes gradients through their tensors
def networks(hardware: Hardware, scenario: Scenario) -> tuple[Network, Network]:
    """The transmitter's and each receiver's."""
    hardware, (rx, tx) = sized(hardware, scenario), scenario.channel.shape[-2:]
    sender = _transmitters(hardware, scenario) if scenario._several else _network(hardware, "tx", tx, scenario.device)
    if hardware.delayers is not None and hardware.max_delay is not None:
        if scenario.frequencies is None:
            raise ValueError("Delayers need the scenario's frequencies: pass wideband=True and frequencies, in hertz.")
        if not sender.shifts and sender.element.can_vanish():
            raise ValueError("Delayers cannot be combined with an element that can be 0, as a switch is.")
        delayers = Delayers.of(
            hardware.delayers, float(hardware.max_delay), sender.wired(scenario.device), scenario.frequencies
        )
        sender = replace(sender, delayers=delayers if sender.shifts else delayers.from_zero)
    return sender, _network(hardware, "rx", rx, scenario.device)


def with_delays(network: Network, weights: Tensor | None, delays: Any, scenario: Scenario) -> Analog | None:
    """The parameters of a transmitter's network from what a user gave, which broadcasts over the batch."""
    if delays is None or weights is None:
        return weights
    if network.delayers is None:
        raise ValueError("There are delays, but the hardware has no delayers. Give it delayers and max_delay.")
    delays, sizes = (
        as_real("delays", delays).to(scenario.device, torch.float64),
        (network.delayers.count, weights.shape[-1]),
    )
    require_shape("delays", delays, scenario.batch_shape, sizes, "delayers, tx_chains")
    refuse_transforms(delays)
    if (longest := delays.detach().nan_to_num(0, 0, 0).abs()).numel() and longest.max() > LONGEST_DELAY:
        raise ValueError(f"delays are in seconds, but one is {longest.max():g}. Are they in nanoseconds?")
    return Delayed(weights, delays, network.delayers)
