"""The design that an objective or a constraint is asked about."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE, energy, identity
from torchhybrid.ops.loop import map_tensors
from torchhybrid.ops.outage import error_power
from torchhybrid.ops.projection import orthonormalise
from torchhybrid.ops.rate import mmse_combiner, separate
from torchhybrid.problem.batches import cloned
from torchhybrid.problem.forms import by_subcarrier, listed
from torchhybrid.problem.power import Parts

SIDES = frozenset({"analog", "baseband"})


class Sides(NamedTuple):
    """What a precoder is made of, and what receives it. None is a digital end."""

    analog: Tensor | None  # [batch, subcarrier or 1, tx, chains]
    baseband: Tensor  # [batch, subcarrier, chains, all streams]
    receivers: Tensor | None = None  # the analog combiners [batch, user, rx, chains]
    combiner: Tensor | None = None  # [batch, subcarrier, user, rx, streams], unless its baseband is the MMSE filter


class Trial:
    """One design for each sample of a flat batch, in your own units and the scenario's precision.

    Your objective and your constraints are called with one; you never build it. It may break a budget a little.

    Attributes:
        precoder: F [batch, (subcarrier,) tx, (users ·) streams].
        analog: F_RF [batch, tx, chains], the identity for a digital end. Behind delayers it has a subcarrier axis.
        baseband: F_BB [batch, (subcarrier,) chains, (users ·) streams].
        combiner: W [batch, (user,) (subcarrier,) rx, streams]; in a search its baseband is the MMSE filter.
        user_rates: [batch, user] in bit/s/Hz, the mean over subcarriers. A single link is one user.
        rate: [batch], their weighted sum.
        power: ‖F‖² [batch], the mean over subcarriers.
        scenario: the same samples' links, budgets and `extras`.

    Examples:
        >>> def efficiency(trial):
        ...     return trial.rate / (trial.power / 0.4 + 0.5)
        >>> th.solve(scenario.replace(objective=efficiency), hardware, "digital").objective.shape
        torch.Size([8])
    """

    def __init__(
        self, scenario: Any, precoder: Tensor, user_rates: Tensor, parts: Parts, sides: Callable[[], Sides]
    ) -> None:
        self.scenario, self.user_rates = scenario, user_rates.to(scenario.dtype.to_real())
        self._precoder, self._parts, self._sides = precoder, parts, sides  # F always has a subcarrier axis here
        self._read: set[str] = set()  # the matrices that a function has asked for

    def _copied(self) -> "Trial":
        precoder, rates = self._precoder.clone(), self.user_rates.clone()
        return Trial(
            cloned(self.scenario), precoder, rates, self._parts, lambda: map_tensors(torch.clone, self._sides())
        )

    def _shown(self, matrix: Tensor) -> Tensor:
        return (matrix if self.scenario.wideband else matrix[:, 0]).to(self.scenario.dtype)

    @cached_property
    def precoder(self) -> Tensor:
        return self._shown(self._precoder)

    @cached_property
    def analog(self) -> Tensor:
        if (analog := self._sides().analog) is None:
            analog = identity(self._precoder.shape[-2], self._precoder).expand(len(self._precoder), 1, -1, -1)
        return (analog if analog.shape[1] > 1 else analog[:, 0]).to(self.scenario.dtype)

    @cached_property
    def baseband(self) -> Tensor:
        return self._shown(self._sides().baseband)

    @cached_property
    def combiner(self) -> Tensor:
        *_, receivers, combiner = self._sides()
        combiner = (self._mmse(receivers) if combiner is None else combiner).transpose(1, 2)
        combiner = combiner if self.scenario.wideband else combiner[:, :, 0]
        return (combiner if self.scenario.multiuser else combiner[:, 0]).to(self.scenario.dtype)

    def _mmse(self, receivers: Tensor | None) -> Tensor:
        scenario, sent = self.scenario, self._precoder[:, :, None]
        noise = scenario.noise_power[:, None, None]
        if scenario.channel_covariance is not None:
            noise = noise + error_power(by_subcarrier(scenario.channel_covariance, scenario).to(DOUBLE), sent)
        noise, received = noise.sqrt()[..., None, None], by_subcarrier(scenario.channel, scenario).to(DOUBLE) @ sent
        others = [
            by_subcarrier(link, scenario).expand(*received.shape[:-1], -1) for link in listed(scenario.from_primary)
        ]
        signal, interference = separate(received / noise, torch.cat([received[..., :0], *others], -1) / noise)
        if receivers is None:
            return mmse_combiner(signal, interference) / noise
        frame = orthonormalise(receivers)[0][:, None]
        return frame @ mmse_combiner(frame.mH @ signal, frame.mH @ interference) / noise

    @cached_property
    def rate(self) -> Tensor:
        weights = self.scenario.weights
        return (self.user_rates if weights is None else self.user_rates * weights.to(self.user_rates.dtype)).sum(-1)

    @cached_property
    def power(self) -> Tensor:
        return energy(self._precoder).mean(1).to(self.user_rates.dtype)
