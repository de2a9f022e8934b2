"""Which antenna is joined to which chain."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhybrid.ops.linalg import pad, squared
from torchhybrid.runtime.checks import as_tensor

Variables = dict[str, Tensor]  # a network's blocks, each [..., *its shape]


@dataclass(frozen=True, eq=False)
class Wiring:
    """One that never changes. `mask` [antennas, chains] is None when all are wired."""

    mask: Tensor | None = None

    @property
    def features(self) -> set[str]:
        return set() if self.mask is None else {"subarray"}

    def of_matrix(self, matrix: Tensor) -> Tensor | None:
        """The entries that are wired in the analog stage nearest to `matrix`; None for all."""
        return self.mask

    def of_variables(self, variables: Variables) -> Tensor | None:
        """The same at a solver's point, [..., chains, antennas]."""
        return None if self.mask is None else self.mask.mT


@dataclass(frozen=True, eq=False)
class Dynamic(Wiring):
    """Each antenna is switched to one of the chains that `mask` allows. Its variable is that chain's place."""

    chains: int = 0
    temperature = 0.04

    @property
    def features(self) -> set[str]:
        return {"dynamic"}

    def joined(self, places: Tensor) -> Tensor:
        """[..., antennas, chains]."""
        return places[..., None] == torch.arange(self.chains, device=places.device)

    def best(self, merits: Tensor) -> Tensor:
        """[..., antennas], from each entry's merit."""
        return (merits if self.mask is None else merits.masked_fill(~self.mask, -torch.inf)).argmax(-1)

    def of_matrix(self, matrix: Tensor) -> Tensor:
        """A user's matrix may have too few or too many chains."""
        return self.joined(self.best(pad(squared(matrix.detach()), (0, self.chains))[..., : self.chains]))

    def of_variables(self, variables: Variables) -> Tensor:
        return self.joined(variables["chains"]).mT


def subarrays(antennas: int, chains: int, device: torch.device) -> Tensor:
    return (torch.arange(antennas, device=device) * chains // antennas)[:, None] == torch.arange(chains, device=device)


def fixed(mask: Tensor) -> Wiring:
    return Wiring(None if mask.all() else mask)


WIRINGS = {
    "full": lambda *_: Wiring(),
    "subarray": lambda *sizes: fixed(subarrays(*sizes)),
    "dynamic": lambda _, chains, __: Dynamic(None, chains) if chains > 1 else Wiring(),
    "digital": lambda *_: Wiring(),
}


def own_mask(wiring: Any, end: str, chains: int | None) -> Tensor:
    mask = as_tensor("connectivity", wiring)
    if mask.ndim != 2 or chains not in (None, mask.shape[1]) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"connectivity for {end} must be a boolean mask [antennas, {chains or 'chains'}], but is {mask.dtype} "
            f"{list(mask.shape)}. Give a pair (tx, rx) if the ends differ."
        )
    if not (wired := mask.bool().any(0)).all():
        raise ValueError(f"connectivity wires {end} chain {int((~wired).nonzero()[0])} to no antenna.")
    return mask != 0
