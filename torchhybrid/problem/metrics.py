"""What a design really obtains on given channels, and what it costs in power."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchhybrid.analog.delayers import delayed
from torchhybrid.ops.blocks import user_rates
from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.groups import by_transmitter
from torchhybrid.ops.linalg import DOUBLE, energy, finite, semidefinite, squared, whiten
from torchhybrid.ops.loop import over
from torchhybrid.ops.outage import Leak, error_power, spread
from torchhybrid.ops.rate import information
from torchhybrid.problem.batches import flat_rows
from torchhybrid.problem.design import Beamformer, Design, exact_matrix, phases, require_design, warn_if_held_fixed
from torchhybrid.problem.forms import by_subcarrier, listed
from torchhybrid.problem.hardware import Hardware, networks
from torchhybrid.problem.power import Parts, PowerModel, watts_drawn
from torchhybrid.problem.rules import antenna_limits, broken, slack
from torchhybrid.problem.scenario import Scenario
from torchhybrid.problem.scoring import objective_terms, shortfalls
from torchhybrid.problem.trial import Sides, Trial
from torchhybrid.runtime.checks import require_type
from torchhybrid.runtime.modes import exact

ROUNDING = 1e-12  # a design that just meets a budget on a known link has no outage
_MEANINGS = {
    "power": "the power is over its budget by up to {:.3%}",
    "interference": "the interference is over its budget by up to {:.3%}",
    "outage": "the outage is over its limit by up to {:.3%} of that",
    "antenna_power": "an antenna's power is over its limit by up to {:.3%}",
    "min_rates": "a user is below its least rate by up to {:.3%}",
    "constraints": "a constraint is up to {:.3g} below 0",
    "streams": "there are {:.0f} more streams than the hardware has",
    "setting": "the setting is up to {:.3g} outside its limits, or from a weight that its element can make",
    "serving": "up to {:.3%} of the amplitude comes from transmitters that do not serve its user",
    "finite": "the matrices hold NaN or infinity",
    "chains": "there are {:.0f} more chains than the hardware has",
    "modulus": "an entry's modulus is up to {:.3g} from 1 (a common factor such as 1/sqrt(N) belongs in the baseband)",
    "element": "an entry is up to {:.3g} times the largest weight from one that the element can make",
    "wiring": "an entry that is not wired has a modulus of up to {:.3g}",
    "delayers": "each chain has {:.0f} delayers more or fewer than the hardware",
    "delays": "a delay is outside the range from 0 to max_delay by up to {:.3g} times that range",
    "phase_bits": "a phase is up to {:.3g} radians off the grid",
}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` found, in the scenario's units.

    Attributes:
        rate: [...] in bit/s/Hz, the mean over subcarriers; for several users their weighted sum.
        power: ‖F‖², [..., (subcarrier)].
        interference: ‖G F‖², shaped like `power`, with a last axis of primaries unless `to_primary` is one array.
        user_rates: [..., user] for several users, else None.
        violations: each rule that some sample breaks, with the excess [...], which is 0 where it is kept.
        objective: [...], the scenario's objective.
        primary_rate: [...], the primary's own rate with our signal as noise, with a last axis of primaries as in
            `interference`. Its receiver is digital and has the scenario's noise. None without `primary_channel`.
        primary_rate_alone: the same while we are silent.
        outage: with `to_primary_covariance`, the probability that the true interference passes its budget. It is
            shaped like `interference`, which is then the mean.
        transmitter_power: with `transmitters`, each one's share of `power`, [..., (subcarrier,) transmitter].

    Examples:
        >>> loud = th.evaluate(design, scenario.replace(max_power=0.5), hardware)
        >>> list(loud.violations), bool(loud.feasible.any())
        (['power'], False)
    """

    rate: Tensor
    power: Tensor
    interference: Tensor
    user_rates: Tensor | None = None
    violations: dict[str, Tensor] = field(default_factory=dict)
    objective: Tensor = None  # type: ignore[assignment]
    primary_rate: Tensor | None = None
    primary_rate_alone: Tensor | None = None
    outage: Tensor | None = None
    transmitter_power: Tensor | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"violations": {}, "objective": state["rate"]} | state)

    @property
    def feasible(self) -> Tensor:
        """[...], whether a sample breaks no rule."""
        return sum(self.violations.values(), torch.zeros_like(self.rate.detach())) == 0

    def explain(self) -> str:
        """Which rules are broken, on how many samples and by how much, in words."""
        lines = []
        for rule, excess in self.violations.items():
            meaning = _MEANINGS[rule.removeprefix("precoder_").removeprefix("combiner_")].format(float(excess.max()))
            lines.append(f"{rule}: on {int((excess > 0).sum())} of {excess.numel()} samples, {meaning}.")
        return "\n".join(lines) or "Every sample is feasible."


def at_setting(design: Design, scenario: Scenario) -> Scenario:
    """The links that the design meets."""
    if scenario.tunable is None:
        return scenario
    batch = torch.broadcast_shapes(design.batch_shape, scenario.batch_shape)
    return scenario.replace(noise_power=scenario.noise_power.expand(batch)).at(design.setting)


def matrices(design: Design, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """F [..., subcarrier, tx, columns] and W [..., subcarrier, user, rx, streams] over the common batch."""
    warn_if_held_fixed(design)
    sender = design.precoder
    if (
        sender.delays is not None
        and scenario.frequencies is not None
        and sender.baseband.shape[-3] == scenario.subcarriers
    ):
        sender = Beamformer(sender.analog, sender.baseband, True, sender.delays, scenario.frequencies)
    precoder, combiner = (exact_matrix(end).to(scenario.device, DOUBLE) for end in (sender, design.combiner))
    wideband, multiuser = design.precoder.wideband, design.user_rates is not None
    axes = 2 + scenario.wideband + scenario.multiuser
    designed = [*combiner.shape[-2 - wideband - multiuser : -1], precoder.shape[-2]]
    if (designed, multiuser) != (list(scenario.channel.shape[-axes:]), scenario.multiuser):
        raise ValueError(
            f"The design is for (user,) (subcarrier,) rx, tx = {designed} "
            f"but the scenario has {list(scenario.channel.shape[-axes:])}."
        )
    try:
        batch = torch.broadcast_shapes(design.rate.shape, scenario.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"The design's batch {list(design.rate.shape)} does not match the scenario's {list(scenario.batch_shape)}."
        ) from None
    precoder = precoder if wideband else precoder[..., None, :, :]
    return precoder.expand(*batch, scenario.subcarriers, -1, -1), by_subcarrier(combiner, scenario)


def _transmitter_power(scenario: Scenario, precoder: Tensor) -> Tensor:
    """[..., subcarrier, transmitter]."""
    return by_transmitter(squared(precoder).sum(-1), scenario.transmitters or precoder.shape[-2:-1])


def _budget_excess(scenario: Scenario, precoder: Tensor, interference: list[Tensor]) -> dict[str, Tensor]:
    """The share by which the worst subcarrier, or the band's mean, is over each kind of budget."""

    def share_over(used: Tensor, limit: Tensor) -> Tensor:
        return (used.mean(-1) if scenario.budgets == "band" else used.amax(-1)) / limit - 1

    power = energy(precoder)
    excess = {"power": share_over(_transmitter_power(scenario, precoder).mT, scenario._powers).amax(-1)}
    if scenario.serving is not None:
        by_user = squared(precoder).sum(-3).unflatten(-1, (scenario.users, -1)).sum(-1).mT
        foreign = (by_transmitter(by_user, scenario.transmitters) * ~scenario.serving).sum((-2, -1))
        excess["serving"] = (foreign / (power.sum(-1) + POWER_FLOOR)).sqrt()
    if scenario.max_antenna_power is not None:
        limits = antenna_limits(scenario.max_antenna_power, scenario._total_power, scenario.dtype)
        excess["antenna_power"] = share_over(squared(precoder).sum(-1).mT, limits).amax(-1)
    errors = listed(scenario.to_primary_error) or [power.new_zeros(())] * len(interference)
    shares = [
        share_over((leaked.sqrt() + error[..., None] * power.sqrt()) ** 2, limit)
        for leaked, error, limit in zip(interference, errors, listed(scenario.max_interference), strict=True)
    ]
    return excess | {"interference": torch.stack(shares).amax(0)} if shares else excess


def error_powers(scenario: Scenario, precoder: Tensor) -> Tensor:
    """What the channel's error adds to the noise on each antenna, [..., subcarrier, user or 1]."""
    if scenario.channel_covariance is None:
        return precoder.new_zeros((1, 1), dtype=torch.float64)
    covariance = semidefinite(by_subcarrier(scenario.channel_covariance, scenario))
    return error_power(covariance, precoder[..., None, :, :]).clamp_min(0)


def _leaks(scenario: Scenario, precoder: Tensor) -> list[Leak]:
    """Each primary's interference, [..., subcarrier]."""
    found, covariances = [], listed(scenario.to_primary_covariance)
    for index, link in enumerate(listed(scenario.to_primary)):
        band = (...,) if scenario.wideband else (..., None, slice(None), slice(None))
        errors = spread(semidefinite(covariances[index][band]), precoder) if covariances else precoder[..., :0, :0]
        found.append(Leak(link[band].to(DOUBLE) @ precoder, errors, precoder.real.new_full((), link.shape[-2])))
    return found


def _outages(scenario: Scenario, leaks: list[Leak], slack: float) -> Tensor:
    """[..., subcarrier, primaries], for budgets that are looser by the share `slack`."""
    limits = (limit[..., None] * (1 + slack) for limit in listed(scenario.max_interference))
    return torch.stack([leak.tail(limit) for leak, limit in zip(leaks, limits, strict=True)], -1)


def _primary_rate(scenario: Scenario, precoder: Tensor) -> Tensor | None:
    """log₂ det(I + (σ² I + G F F^H G^H)⁻¹ P P^H) for P = `primary_channel`, the mean over subcarriers."""
    if scenario.primary_channel is None:
        return None
    rates, noise = [], scenario.noise_power.sqrt()[..., None, None, None]
    for links in zip(listed(scenario.primary_channel), listed(scenario.to_primary), strict=True):
        own, leak = ((link if scenario.wideband else link[..., None, :, :]).to(DOUBLE) / noise for link in links)
        rates.append(information(whiten(own.expand(*precoder.shape[:-2], -1, -1), leak @ precoder)).mean(-1))
    rate = rates[0] if isinstance(scenario.to_primary, Tensor) else torch.stack(rates, -1)
    return rate.to(scenario.dtype.to_real())


def _parts(design: Design) -> Parts:
    (tx, precoder), (rx, combiner) = (
        (end.baseband.shape[-2], None) if end.digital else (end.analog.shape[-2], end.analog)
        for end in (design.precoder, design.combiner)
    )
    users = 1 if design.user_rates is None else design.user_rates.shape[-1]
    combiner = combiner if combiner is None or design.user_rates is not None else combiner[..., None, :, :]
    return Parts.of((precoder, combiner), design.precoder.delays, (tx, rx), users, design._counts, design.rate)


def _trial(design: Design, scenario: Scenario, precoder: Tensor, combiner: Tensor, user_rates: Tensor) -> Trial:
    """All samples of the common batch, flat."""
    batch, parts = user_rates.shape[:-1], _parts(design)

    def flat(tensor: Tensor, axes: int) -> Tensor:
        return flat_rows(tensor, batch, axes, range(batch.numel()))

    def sides() -> Sides:
        end, analog = design.precoder, phases(design.precoder)
        if analog is not None:
            frequencies: Any = end.frequencies if scenario.frequencies is None else scenario.frequencies
            analog = flat(
                analog[..., None, :, :] if end.delays is None else delayed(analog, end.delays, frequencies), 3
            )
        baseband = end.baseband if end.wideband else end.baseband[..., None, :, :]
        return Sides(analog, flat(baseband, 3), None, flat(combiner, 4))

    rows = scenario._combined([], lambda tensors, axes: flat(tensors[0], axes))
    return Trial(rows, flat(precoder, 3), flat(user_rates, 1), parts._replace(shifters=flat(parts.shifters, 0)), sides)


def _hardware_excess(design: Design, scenario: Scenario, hardware: Hardware) -> dict[str, Tensor]:
    streams = design.precoder.baseband.shape[-1] // scenario.users
    excess = {"streams": torch.tensor(streams - hardware.streams, device=scenario.device)}
    for name, network in zip(("precoder", "combiner"), networks(hardware, scenario), strict=True):
        end = getattr(design, name)
        excess[f"{name}_chains"] = torch.tensor(end.baseband.shape[-2] - network.chains, device=scenario.device)
        for rule, amount in network.excess(None if end.digital else end.analog.to(DOUBLE), end.delays).items():
            by_user = name == "combiner" and scenario.multiuser and amount.ndim
            excess[f"{name}_{rule}"] = amount.amax(-1) if by_user else amount
    return excess


@exact
def evaluate(design: Design, scenario: Scenario, hardware: Hardware | None = None) -> Evaluation:
    """Score a design on any channels, such as the true ones behind an estimate. Differentiable.

    The budgets, `min_rates` and `constraints` are always checked, and with `hardware` the analog stages too.

    Examples:
        >>> estimate = th.channels.estimate_scenario(scenario, 0.1)
        >>> th.evaluate(th.solve(estimate, hardware), scenario).rate.shape
        torch.Size([8])
    """
    if isinstance(design, Scenario) and isinstance(scenario, Design):
        raise ValueError("evaluate takes a Design and then a Scenario, but got them the other way round.")
    require_design("design", design)
    require_type("scenario", scenario, Scenario, "a Scenario")
    require_type("hardware", hardware, Hardware | None, "a Hardware")
    design = design if design.device == scenario.device else design.to(scenario.device)
    tunable, scenario = scenario.tunable, at_setting(design, scenario)
    precoder, combiner = matrices(design, scenario)
    usable = precoder.isfinite().flatten(-3).all(-1) & combiner.isfinite().flatten(-4).all(-1)
    precoder, combiner = finite(precoder), finite(combiner)
    channel = by_subcarrier(scenario.channel, scenario)
    shape = (*precoder.shape[:-2], *channel.shape[-3:-1], -1)
    heard = [by_subcarrier(link, scenario).expand(shape) for link in listed(scenario.from_primary)]
    noise = scenario.noise_power.sqrt()[..., None, None, None]
    interference = torch.cat(heard, -1) if heard else None
    if scenario.channel_covariance is not None:  # more noise is the same as weaker links
        weaker = (1 + error_powers(scenario, precoder)[..., None, None] / noise[..., None] ** 2).rsqrt()
        channel, interference = channel * weaker, None if interference is None else interference * weaker
    each = user_rates(channel, precoder, combiner, interference, noise).mean(-2)
    each = each.masked_fill(~usable[..., None], torch.nan)
    rate = (each if scenario.weights is None else each * scenario.weights).sum(-1)

    power = energy(precoder)
    leaks = _leaks(scenario, precoder)
    leaked = [leak.mean for leak in leaks]
    trial = _trial(design, scenario, precoder, combiner, each)
    objective = rate if scenario.objective == "sum-rate" else objective_terms(trial).amin(1).reshape(rate.shape)
    with torch.no_grad():
        excess = {"finite": ~usable, **_budget_excess(scenario, precoder, leaked)}
        excess |= {rule: miss.reshape(rate.shape) for rule, miss in shortfalls(trial).items()}
        if tunable is not None:
            own, setting = tunable._shape(), tunable._given(scenario, design.setting)
            excess["setting"] = tunable._excess(setting.expand(rate.shape + own).reshape(rate.numel(), *own)).reshape(
                rate.shape
            )
        excess |= _hardware_excess(design, scenario, hardware) if hardware else {}
        parts = [part for end in (design.precoder, design.combiner) for part in (phases(end), end.baseband)]
        allowed = slack(scenario.dtype, *(part.dtype for part in parts if part is not None))
        if scenario.outage is not None:
            most = torch.stack(torch.broadcast_tensors(*listed(scenario.outage)), -1)[..., None, :]
            excess["outage"] = (_outages(scenario, leaks, allowed) / most - 1).amax((-2, -1))
            del excess["interference"]
        excess = {rule: amount.to(rate).expand_as(rate) for rule, amount in broken(excess, allowed).items()}

    def as_given(values: Tensor) -> Tensor:
        """[..., subcarrier, primaries] with the axes of `to_primary`."""
        values = values if scenario.wideband else values[..., 0, :]
        return (values[..., 0] if isinstance(scenario.to_primary, Tensor) else values).to(scenario.dtype.to_real())

    real, primary = scenario.dtype.to_real(), _primary_rate(scenario, precoder)
    each_power = _transmitter_power(scenario, precoder)
    violations = {rule: amount for rule, amount in excess.items() if amount.any()}
    return Evaluation(
        rate=rate.to(real),
        power=(power if scenario.wideband else power[..., 0]).to(real),
        interference=as_given(torch.stack(leaked, -1) if leaked else power.new_zeros((*power.shape, 0))),
        user_rates=each.to(real) if scenario.multiuser else None,
        violations=violations,
        objective=objective.masked_fill(~usable, torch.nan).to(real),
        primary_rate=primary if primary is None else primary.masked_fill(over(~usable, primary), torch.nan),
        primary_rate_alone=_primary_rate(scenario, precoder[..., :0]),
        outage=None if scenario.to_primary_covariance is None else as_given(_outages(scenario, leaks, ROUNDING)),
        transmitter_power=scenario.transmitters
        and (each_power if scenario.wideband else each_power[..., 0, :]).to(real),
    )


def energy_efficiency(design: Design, model: PowerModel | None = None) -> Tensor:
    """Rate per watt drawn, [...] in bit/s/Hz/W. `max_power` must have been in watts.

    The radiated power is the sum over subcarriers, and every user's radio counts.

    Examples:
        >>> th.energy_efficiency(design).shape
        torch.Size([8])
    """
    require_design("design", design)
    require_type("model", model, PowerModel | None, "a PowerModel")
    warn_if_held_fixed(design)
    return design.rate / watts_drawn(model or PowerModel(), *consumers(design))


def consumers(design: Design) -> tuple[Tensor, Parts]:
    """All that a `PowerModel` prices: the radiated power [...] and the parts."""
    radiated = energy(design.precoder.matrix.to(design.dtype))
    return radiated.sum(-1) if design.precoder.wideband else radiated, _parts(design)
