"""The design that an objective or a constraint is asked about."""

from functools import cached_property
from typing import Any

from torch import Tensor

from torchhybrid.ops.linalg import energy
from torchhybrid.problem.batches import cloned
from torchhybrid.problem.power import Parts


class Trial:
    """One design for each sample of a flat batch, in your own units and the scenario's precision.

    Your objective and your constraints are called with one; you never build it. It may break a budget a little.

    Attributes:
        precoder: F [batch, (subcarrier,) tx, (users ·) streams].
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

    def __init__(self, scenario: Any, precoder: Tensor, user_rates: Tensor, parts: Parts) -> None:
        self.scenario, self.user_rates = scenario, user_rates.to(scenario.dtype.to_real())
        self._precoder, self._parts = precoder, parts  # F always has a subcarrier axis here

    _precoder_was_read = False

    def _copied(self) -> "Trial":
        return Trial(cloned(self.scenario), self._precoder.clone(), self.user_rates.clone(), self._parts)

    @cached_property
    def precoder(self) -> Tensor:
        return (self._precoder if self.scenario.wideband else self._precoder[:, 0]).to(self.scenario.dtype)

    @cached_property
    def rate(self) -> Tensor:
        weights = self.scenario.weights
        return (self.user_rates if weights is None else self.user_rates * weights.to(self.user_rates.dtype)).sum(-1)

    @cached_property
    def power(self) -> Tensor:
        return energy(self._precoder).mean(1).to(self.user_rates.dtype)
