"""The constants of the dual-uplink objective, and where each variable sits in its one real vector.

The vector is [batch, 1, variables]: the phases of F_RF^T, those of each user's W_RF^H, the real and imaginary
parts of each user's baseband X_u on each subcarrier, and any delays as `Delaying` has them. A digital end has no
phases.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.delays import Delaying
from torchhybrid.ops.linalg import DOUBLE, gram_loading, identity
from torchhybrid.ops.phases import Shifters, phasor
from torchhybrid.solvers.base import Ends, Problem


@dataclass(frozen=True, eq=False)
class Layout:
    tx: Shifters | None
    rx: Shifters | None
    basebands: tuple[int, int, int, int]  # X: subcarriers, users, receive chains, streams of a user
    receivers: int  # the rows of the links that are the users' antennas
    primaries: tuple[int, int]  # how many, and the rows of each
    dtype: torch.dtype  # of the phasors and of the products with the links
    wired: Tensor | None  # [phases], None if all are
    tx_loading: Tensor  # factors on the entries of a Gram matrix that keep it invertible
    rx_loading: Tensor
    eye: Tensor  # over all streams
    half_upper: Tensor  # 1 above the diagonal and 1/2 on it, over the receive chains
    delaying: Delaying | None
    pinned: bool = False  # whether only X may move

    @staticmethod
    def of(problem: Problem, tx: Shifters | None, rx: Shifters | None, streams: int, dtype: torch.dtype) -> "Layout":
        """An end given as None is digital."""
        users, channel, leaks = problem.users, problem.channel, problem.budgets.leaks
        subcarriers, rows = channel.shape[1:3]
        rx_chains, wired = rx.chains if rx else rows // users, None
        if any(end and end.mask is not None for end in (tx, rx)):
            wired = torch.cat([_wired(end, channel).repeat(count) for end, count in [(tx, 1), (rx, users)] if end])
        rx_eye = identity(rx_chains, channel)
        return Layout(
            tx=tx,
            rx=rx,
            basebands=(subcarriers, users, rx_chains, streams),
            receivers=rows,
            primaries=(leaks.shape[2], leaks.shape[3]),
            dtype=dtype,
            wired=wired,
            tx_loading=1 + gram_loading(dtype) * identity(tx.chains if tx else 0, channel),
            rx_loading=1 + gram_loading(DOUBLE) * rx_eye,
            eye=identity(users * streams, channel),
            half_upper=torch.ones_like(rx_eye).triu() - rx_eye / 2,
            delaying=Delaying.of(tx) if tx else None,
        )

    @property
    def has_grid(self) -> bool:
        """Whether an end has few-bit phases."""
        return any(end and end.bits for end in (self.tx, self.rx))

    @property
    def tx_phases(self) -> int:
        return self.tx.chains * self.tx.antennas if self.tx else 0

    @property
    def phases(self) -> int:
        return self.tx_phases + (self.rx.chains * self.receivers if self.rx else 0)

    @property
    def undelayed(self) -> int:
        """How many variables come before the delays."""
        return self.phases + 2 * math.prod(self.basebands)

    def stretched(self, vector: Tensor) -> Tensor:
        """u [batch, delayers, chains]."""
        assert self.tx is not None
        return vector[:, 0, self.undelayed :].unflatten(-1, (-1, self.tx.chains))

    def delays(self, variables: Tensor) -> Tensor | None:
        return self.delaying.delays(self.stretched(variables)) if self.delaying else None

    def turns(self, variables: Tensor) -> Tensor | None:
        """The delays' factors on `tx_rows`, [batch, subcarrier, chains, antennas]."""
        return self.delaying.turns(self.stretched(variables), self.dtype) if self.delaying else None

    def tx_rows(self, vector: Tensor) -> Tensor:
        """[batch, chains, antennas]."""
        assert self.tx is not None
        return vector[:, 0, : self.tx_phases].unflatten(-1, (self.tx.chains, self.tx.antennas))

    def rx_rows(self, vector: Tensor) -> Tensor:
        """[batch, user, chains, antennas]."""
        assert self.rx is not None
        return vector[:, 0, self.tx_phases : self.phases].unflatten(-1, (-1, self.rx.chains, self.rx.antennas))

    def phasors(self, variables: Tensor) -> Tensor:
        phasors = phasor(variables[..., : self.phases])
        return phasors if self.wired is None else phasors * self.wired

    def baseband(self, variables: Tensor) -> Tensor:
        """X [batch, subcarrier, user, receive chains, streams], not yet normalised."""
        parts = variables[:, 0, self.phases : self.undelayed]
        parts = parts.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        return torch.view_as_complex(parts.unflatten(-1, (*self.basebands, 2)))

    def analog(self, variables: Tensor) -> Ends:
        """F_RF [batch, antennas, chains] and W_RF [batch · users, antennas, chains]."""
        phasors = self.phasors(variables)
        tx = self.tx_rows(phasors).mT if self.tx else None
        if self.delaying and tx is not None:
            tx = tx * phasor(self.delaying.carrier_phases(self.delaying.delays(self.stretched(variables))))
        return Ends(tx, self.rx_rows(phasors).flatten(0, 1).mH if self.rx else None)

    def pack(self, analog: Ends, baseband: Tensor, delays: Tensor | None = None) -> Tensor:
        """The vector for these analog stages and this X. Without `delays`, it ends before them."""
        parts, tx = [torch.view_as_real(baseband).flatten(1)], analog.tx
        if self.delaying and tx is not None and delays is not None:
            parts.append(self.delaying.variables(delays).flatten(1))
            tx = tx * phasor(-self.delaying.carrier_phases(delays))
        if self.rx and analog.rx is not None:
            parts.insert(0, -analog.rx.mT.angle().reshape(len(baseband), self.phases - self.tx_phases))
        if self.tx and tx is not None:
            parts.insert(0, tx.mT.angle().flatten(1))
        return torch.cat([part.to(self.dtype.to_real()) for part in parts], 1)[:, None]

    def with_fixed_delays(self, variables: Tensor, free: Tensor) -> tuple["Layout", Tensor, Tensor]:
        """The same point with the carrier's share of the delays moved into the phases, as a grid needs them."""
        if self.delaying is None:
            return self, variables, free
        share = self.delaying.carrier_phases(self.delaying.delays(self.stretched(variables))).remainder(2 * math.pi)
        variables, free = variables.clone(), free.clone()
        variables[:, 0, : self.tx_phases] += share.mT.flatten(1).to(variables.dtype)
        free[..., self.undelayed :] = False
        return replace(self, delaying=replace(self.delaying, reference=0 * self.delaying.reference)), variables, free


class Uplink(NamedTuple):
    links: Tensor  # [batch, tx, subcarrier · rows]: (H above every G_j)^T; or H as `through` for a digital end
    costs: Tensor | None  # those of a digital transmitter, which never change
    interference: Tensor | None  # J [batch, subcarrier, user, rx, columns], before hybrid combiners
    loading: Tensor | None
    weights: Tensor  # [batch, 1, all streams]
    layout: Layout

    @property
    def by_subcarrier(self) -> Tensor:
        """A hybrid transmitter's `links` as [batch, subcarrier, rows, tx]."""
        return self.links.mT.unflatten(1, (self.layout.basebands[0], -1))

    @staticmethod
    def of(problem: Problem, tx: Shifters | None, rx: Shifters | None, streams: int, dtype: torch.dtype) -> "Uplink":
        """An end given as None is digital."""
        budgets, channel = problem.budgets, problem.channel if rx else problem.whitened
        layout = Layout.of(problem, tx, rx, streams, dtype)
        if tx:
            links = torch.cat([link.to(dtype) for link in (channel, budgets.leaks.flatten(2, 3))], 2)
            links, costs = links.flatten(1, 2).mT, None
            links = links if layout.delaying else links.contiguous()  # each suits its own products
        else:
            links, costs = problem.by_user(channel), budgets.dense_costs()
        interference = problem.by_user(problem.interference) if rx and problem.interference.shape[-1] else None
        weights = problem.weights[:, None, :, None].expand(-1, -1, -1, streams).flatten(2)
        return Uplink(links, costs, interference, budgets.loading if budgets.loading.any() else None, weights, layout)


def _wired(end: Shifters, like: Tensor) -> Tensor:
    every = torch.ones(end.chains * end.antennas, dtype=torch.bool, device=like.device)
    return every if end.mask is None else end.mask.mT.flatten()
