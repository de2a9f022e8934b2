"""Every budget as the user stated it, for a normalised precoder F [batch, subcarrier, tx, columns].

`ops.budgets.Budgets` is the quadratic form of the power and the interference, which the sum-rate solvers work with.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets, stack_primaries
from torchhybrid.ops.floors import POWER_FLOOR
from torchhybrid.ops.groups import by_transmitter, to_antennas
from torchhybrid.ops.linalg import energy, identity, pad, root_of_covariance, safe_sqrt, squared, trace
from torchhybrid.ops.outage import Leak, spread
from torchhybrid.problem.forms import listed
from torchhybrid.problem.rules import antenna_limits

Rows = Callable[[Tensor, int], Tensor]  # a chunk's rows of a tensor with so many axes of its own


class Budget(Protocol):
    """Several budgets of one kind, each with a limit of 1."""

    def usage(self, precoder: Tensor) -> Tensor:
        """[batch, subcarrier, count]."""

    def traces(self) -> Tensor:
        """[batch, subcarrier or 1, count], the usage of an error of size 1 on every antenna."""

    def in_units_of(self, power: Tensor) -> "Budget":
        """The same budgets on F / √power, for `power` [batch, 1, 1]."""


class Power(NamedTuple):
    limit: Tensor  # [batch, 1, 1]
    antennas: int

    def usage(self, precoder: Tensor) -> Tensor:
        return energy(precoder)[..., None] / self.limit

    def traces(self) -> Tensor:
        return self.antennas / self.limit

    def in_units_of(self, power: Tensor) -> "Power":
        return self._replace(limit=self.limit / power)


class Interference(NamedTuple):
    """(‖G F‖ + ε ‖F‖)², which bounds ‖(G + Δ) F‖² for every error with ‖Δ‖₂ ≤ ε."""

    leaks: Tensor  # G_j [batch, subcarrier, primaries, primary rx, tx]
    radius: Tensor | None  # ε [batch, 1, primaries]

    @property
    def is_quadratic(self) -> bool:
        return self.radius is None

    def amplitudes(self, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """‖G F‖ and ε ‖F‖."""
        known = safe_sqrt(energy(self.leaks @ precoder[:, :, None]))
        return known, safe_sqrt(energy(precoder))[..., None] * (0 if self.radius is None else self.radius)

    def usage(self, precoder: Tensor) -> Tensor:
        if self.radius is None:
            return energy(self.leaks @ precoder[:, :, None])
        return torch.add(*self.amplitudes(precoder)).square()

    def traces(self) -> Tensor:
        return energy(self.leaks) + (0 if self.radius is None else self.radius**2)

    def in_units_of(self, power: Tensor) -> "Interference":
        radius = None if self.radius is None else self.radius * power.sqrt()
        return Interference(self.leaks * power.sqrt()[..., None, None], radius)

    def quadratic(self, odds: Tensor | None = None) -> Budgets:
        """‖G F‖² / t + ε² ‖F‖² / (1 - t), which is never below the usage, for the split t with these log-odds."""
        if self.radius is None or odds is None:
            return Budgets.of(self.leaks)
        split = torch.where(self.radius > 0, odds.sigmoid(), 1)
        return Budgets.of(self.leaks * split.rsqrt()[..., None, None], self.radius**2 / (-odds).sigmoid())

    def relaxed(self, band: bool) -> Budgets:
        """Quadratic budgets that every design keeps. They are tight at full power, which a `band` budget can exceed."""
        if (radius := self.radius) is None:
            return Budgets.of(self.leaks)
        return Budgets.of(self.leaks, torch.where((radius < 1) & (not band), radius * (2 - radius), radius**2))


class EstimatedInterference(NamedTuple):
    """‖(G + E) F‖² for a Gaussian error E: its mean, or the level that it passes with the probability `outage`."""

    leaks: Tensor
    covariances: Tensor  # of a row of E [batch, subcarrier, primaries, tx, tx], or 1 x 1 for a multiple of I
    rows: Tensor  # [batch, 1, primaries]
    outage: Tensor | None  # the same shape
    rough: bool = False  # whether to take the quick estimate of that level

    @property
    def radius(self) -> None:
        return None

    @property
    def is_quadratic(self) -> bool:
        return self.outage is None

    def usage(self, precoder: Tensor) -> Tensor:
        leak = Leak(self.leaks @ precoder[:, :, None], spread(self.covariances, precoder[:, :, None]), self.rows)
        return leak.mean if self.outage is None else (leak.rough_quantile if self.rough else leak.quantile)(self.outage)

    def traces(self) -> Tensor:
        errors = self.rows * trace(self.covariances) * (self.leaks.shape[-1] / self.covariances.shape[-1])
        return energy(self.leaks) + errors * (1 if self.outage is None else 1 - self.outage.log())

    def in_units_of(self, power: Tensor) -> "EstimatedInterference":
        power = power[..., None, None]
        return self._replace(leaks=self.leaks * power.sqrt(), covariances=self.covariances * power)

    def quadratic(self, odds: Tensor | None = None) -> Budgets:
        """The mean: √r R^(1/2) goes under G."""
        errors = self.covariances * self.rows[..., None, None]
        if errors.shape[-1] == 1:
            return Budgets.of(self.leaks, trace(errors).expand(self.leaks.shape[:3]))
        root = root_of_covariance(errors, errors.shape[-1])
        return Budgets.of(torch.cat([self.leaks, root.expand(*self.leaks.shape[:3], -1, -1)], -2))

    def relaxed(self, band: bool) -> Budgets:
        """By symmetry, the interference is above ‖G F‖² at least half of the time."""
        return self.quadratic() if self.outage is None else Budgets.of(self.leaks)


def is_uncertain(covariances: Any) -> bool:
    """A covariance of 0 is none, unless its gradient is wanted."""
    return any(covariance.requires_grad or bool(covariance.any()) for covariance in listed(covariances))


class AntennaPower(NamedTuple):
    limits: Tensor  # [batch, 1, tx]
    silent: Tensor  # the antennas whose limit is 0

    @staticmethod
    def of(scenario: Any, rows: Rows, amplitude: Tensor) -> "AntennaPower":
        limits = antenna_limits(scenario.max_antenna_power, scenario._total_power, scenario.dtype)
        return AntennaPower(
            rows(limits, 1)[:, None] / amplitude[:, 0] ** 2, rows(scenario.max_antenna_power, 1)[:, None] == 0
        )

    def usage(self, precoder: Tensor) -> Tensor:
        return squared(precoder).sum(-1) / self.limits

    def traces(self) -> Tensor:
        return self.limits.reciprocal()

    def in_units_of(self, power: Tensor) -> "AntennaPower":
        return self._replace(limits=self.limits / power)

    def diagonal(self, weights: Tensor) -> Tensor:
        return weights / self.limits


class TransmitterPower(NamedTuple):
    limits: Tensor  # [batch, 1, transmitter]
    antennas: Tensor  # the same shape
    sizes: tuple[int, ...]

    @staticmethod
    def of(scenario: Any, rows: Rows, amplitude: Tensor) -> "TransmitterPower":
        limits = rows(scenario._powers, 1)[:, None] / amplitude[:, 0] ** 2
        return TransmitterPower(
            limits,
            by_transmitter(limits.new_ones((len(limits), 1, sum(scenario.transmitters))), scenario.transmitters),
            scenario.transmitters,
        )

    def usage(self, precoder: Tensor) -> Tensor:
        return by_transmitter(squared(precoder).sum(-1), self.sizes) / self.limits

    def traces(self) -> Tensor:
        return self.antennas / self.limits

    def in_units_of(self, power: Tensor) -> "TransmitterPower":
        return self._replace(limits=self.limits / power)

    def diagonal(self, weights: Tensor) -> Tensor:
        return to_antennas(weights / self.limits, self.sizes)


# The kinds that only the general search and the bound's own search know. Each stands under the attribute of
# `Scenario` that asks for it. It is a `Budget` with `of`, and the `diagonal` [batch, subcarrier, tx]
# that it adds to a blend.
FURTHER = {"max_antenna_power": AntennaPower, "_several": TransmitterPower}


def further_kinds(scenario: Any) -> list[Any]:
    return [kind for argument, kind in FURTHER.items() if getattr(scenario, argument) is not None]


def further_diagonal(further: tuple[Any, ...], weights: Tensor) -> Tensor | float:
    """What these budgets add to a blend, for their `weights` [batch, subcarrier, all of them]."""
    parts = weights.split([budget.traces().shape[-1] for budget in further], -1) if further else ()
    return sum(budget.diagonal(part) for budget, part in zip(further, parts, strict=True))


class Limits(NamedTuple):
    power: Power
    interference: Interference | EstimatedInterference
    further: tuple[Any, ...]
    band: bool  # whether they hold for the mean over subcarriers
    rounding: float = 0.0  # the error that each antenna's weights may yet get, as a share of ‖F‖
    serving: Tensor | None = None  # [batch, 1, transmitter, user]

    def allowed(self, rows: int, streams: int) -> Tensor | None:
        """The entries of a baseband [batch, 1, antennas or chains, users · streams] that may carry anything."""
        if self.serving is None or (each := self.transmitters) is None:
            return None
        sizes = each.sizes if rows == sum(each.sizes) else (max(rows // len(each.sizes), 1),) * len(each.sizes)
        mask = to_antennas(self.serving.mT, sizes).mT.repeat_interleave(streams, -1)
        return mask if sum(sizes) == rows else None  # a user's matrices that do not suit the hardware

    def served(self, baseband: Tensor) -> Tensor:
        """Without the streams that a transmitter does not serve."""
        if self.serving is None:
            return baseband
        mask = self.allowed(baseband.shape[-2], baseband.shape[-1] // self.serving.shape[-1])
        return baseband if mask is None else baseband * mask

    @property
    def transmitters(self) -> TransmitterPower | None:
        return next((budget for budget in self.further if isinstance(budget, TransmitterPower)), None)

    @property
    def budgets(self) -> list[Budget]:
        return [self.power, self.interference, *self.further]

    @property
    def antennas(self) -> AntennaPower | None:
        return next((budget for budget in self.further if isinstance(budget, AntennaPower)), None)

    def groups(self) -> Tensor:
        """[batch, 1, further budgets, tx]: each one's cost for the power on every antenna."""
        costs = [self.power.limit.new_zeros((len(self.power.limit), 1, 0, self.power.antennas))]
        for budget in self.further:
            eye = identity(budget.traces().shape[-1], self.power.limit)
            costs.append(budget.diagonal(eye)[:, None])
        return torch.cat(costs, 2)

    def as_primaries(self, budgets: Budgets) -> Budgets:
        """`budgets`, and each further one as a primary user who hears just its own antennas."""
        costs = self.groups().expand(-1, budgets.leaks.shape[1], -1, -1)
        member = costs > 0
        rows = (
            torch.arange(1, int(member.sum(-1).max()) + 1, device=costs.device) if costs.numel() else costs.new_ones(1)
        )
        own = ((member.cumsum(-1)[..., None, :] == rows[:, None]) * costs.sqrt()[..., None, :]).to(budgets.leaks.dtype)
        leaks = stack_primaries([*budgets.leaks.unbind(2), *own.unbind(2)], costs.shape[:2], costs.shape[-1], own)
        return Budgets.of(leaks, pad(budgets.loading, (0, costs.shape[2])))

    @property
    def rough(self) -> "Limits":
        """Nearly the same, and quicker to evaluate; itself if there is nothing to gain."""
        if isinstance(self.interference, Interference) or self.interference.is_quadratic:
            return self
        return self._replace(interference=self.interference._replace(rough=True))

    def in_units_of(self, unit: Tensor) -> "Limits":
        power, interference, *further = (budget.in_units_of(unit) for budget in self.budgets)
        return self._replace(power=power, interference=interference, further=tuple(further))  # type: ignore[arg-type]

    def usage(self, precoder: Tensor, rounding: Tensor | None = None) -> Tensor:
        """[batch, subcarrier or 1, all budgets]. `rounding` [batch, subcarrier, 1] replaces the usual error."""
        parts = [budget.usage(precoder) for budget in self.budgets]
        if rounding is None and self.rounding:
            rounding = self.rounding * safe_sqrt(energy(precoder))[..., None]
        if rounding is not None:
            errors = (rounding * budget.traces().detach().sqrt() for budget in self.budgets)
            parts = [
                (part.clamp_min(POWER_FLOOR).sqrt() + error) ** 2 for part, error in zip(parts, errors, strict=True)
            ]
        return torch.cat(parts, -1).mean(1, keepdim=True) if self.band else torch.cat(parts, -1)

    def shrinkage(self, precoder: Tensor) -> Tensor:
        """The factor [batch, subcarrier or 1, 1, 1], at most 1, that brings F inside every budget."""
        return self.usage(precoder).amax(-1).clamp_min(1).rsqrt()[..., None, None]
