"""The inverse of the objective's Gauss-Newton curvature, one chain at a time.

The phases of an analog column f have the curvature load · Re(diag(f)^H (I + V^H V) diag(f)), where
I + V^H V is the blend M at the transmitter and Q at a receiver. A tight budget makes it very
uneven, and L-BFGS alone would crawl along the valley.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.linalg import diagonal, energy, inverse_root, shifted, squared, triangle
from torchhybrid.solvers.uplink.layout import Layout, Uplink
from torchhybrid.solvers.uplink.objective import Operation

MAX_SPREAD = 1e6  # of curvatures; float32 cannot hold more


class Preconditioner(NamedTuple):
    """gain · (I - Z^T Z) on each chain's phases, or gain · Z^T Z if Z is square; gain alone on X."""

    tx: Tensor | None  # Z [batch, chains, rows, antennas]
    rx: Tensor | None  # [batch, users · chains, rows, antennas]
    gain: Tensor  # [batch, 1, variables]; 0 for a variable that may not move
    layout: Layout

    def apply(self, vector: Tensor) -> Tensor:
        if self.tx is None and self.rx is None:
            return vector * self.gain
        tx, rx, rest = vector.tensor_split([self.layout.tx_phases, self.layout.phases], -1)
        return torch.cat([_apply(self.tx, tx), _apply(self.rx, rx), rest], -1) * self.gain


def _apply(root: Tensor | None, vector: Tensor) -> Tensor:
    if root is None:
        return vector
    root = root.flatten(0, 1)
    rows = vector.reshape(len(root), 1, root.shape[-1])
    if root.shape[-2] == root.shape[-1]:
        return rows.bmm(root.mT).bmm(root).reshape(vector.shape)
    return torch.baddbmm(rows, rows.bmm(root.mT), root, alpha=-0.99999).reshape(vector.shape)


def _root(rows: Tensor, factor: Tensor) -> Tensor:
    """Z for the analog `rows` [..., chains, antennas] and V = `factor` [..., any, antennas]."""
    if factor.shape[-2] > factor.shape[-1]:
        factor = triangle(factor)
    factor = factor * (MAX_SPREAD / energy(factor).clamp_min(MAX_SPREAD)).sqrt()[..., None, None]
    turned = factor[..., None, :, :] * rows[..., None, :]
    stacked = torch.cat([turned.real, turned.imag], -2).double()
    if stacked.shape[-2] >= stacked.shape[-1]:
        return inverse_root(shifted(stacked.mT @ stacked, 1.0)).to(rows.dtype.to_real())
    return (inverse_root(shifted(stacked @ stacked.mT, 1.0)) @ stacked).to(rows.dtype.to_real())


def _gain(load: Tensor, antennas: int) -> Tensor:
    """1 / (2 load) for each phase. A chain that carries nothing still gets a finite step."""
    load = load.flatten(1)
    load = load.maximum(1e-2 * load.mean(-1, keepdim=True)).clamp_min(1e-30)
    return (0.5 / load)[..., None].expand(-1, -1, antennas).flatten(1)


def precondition(uplink: Uplink, at: Operation, free: Tensor | None, unit: Tensor) -> Preconditioner:
    """The preconditioner at an operating point, for the objective divided by `unit` [batch, 1]."""
    layout, (subcarriers, users, chains, streams) = uplink.layout, uplink.layout.basebands
    phasors = at.phasors if free is None else at.phasors * free[..., : at.phasors.shape[-1]]
    gains, tx, rx = [], None, None
    if layout.tx:
        multipliers = at.blend * at.level
        base = (
            multipliers[..., 0]
            if uplink.ridge is None
            else multipliers[..., 0] + (multipliers[..., 1:] * uplink.ridge).sum(-1)
        )
        base = (base + 0.01 * at.level[..., 0]).mean(1, keepdim=True).clamp_min(1e-60)
        load = (diagonal(at.covariance) / at.level.clamp_min(1e-60)).mean(1) * base
        gains.append(_gain(load / unit, layout.tx.antennas))
        if layout.primaries[0]:
            shares = (multipliers[..., 1:] / (subcarriers * base[..., None])).sqrt().to(layout.dtype)
            leaks = uplink.links.mT.unflatten(1, (subcarriers, -1))[:, :, layout.receivers :]
            tx = _root(
                layout.tx_rows(phasors), (leaks.unflatten(2, layout.primaries) * shares[..., None, None]).flatten(1, 3)
            )
    if layout.rx:
        assert at.receivers.root is not None
        load = (squared(at.receivers.root.mH @ at.baseband).sum(-1) * at.level[..., None]).mean(1)
        gains.append(_gain(load / unit[..., None], layout.rx.antennas))
        if uplink.jammer is not None:
            factor = uplink.jammer.mT.transpose(1, 2).flatten(2, 3) / subcarriers**0.5
            rx = _root(layout.rx_rows(phasors), factor).flatten(1, 2)
    gains.append(_gain(2 * at.level / (subcarriers * unit[..., None]), 2 * users * chains * streams))
    gain = torch.cat(gains, 1)[:, None].to(layout.dtype.to_real())
    return Preconditioner(tx, rx, gain if free is None else gain * free, layout)
