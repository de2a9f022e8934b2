"""The inverse of the objective's Gauss-Newton curvature, one chain at a time.

The phases of an analog column f have the curvature load · Re(diag(f)^H (I + V^H V) diag(f)), where
I + V^H V is the blend M at the transmitter and Q at a receiver. A tight budget makes it very
uneven, and L-BFGS alone would crawl along the valley.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.floors import DOUBLE_FLOOR, SINGLE_FLOOR
from torchhybrid.ops.linalg import diagonal, energy, gram_root, inverse_root, pad, shifted, squared
from torchhybrid.ops.tuning import KEPT, LEAST_LOAD, MAX_SPREAD, TX_SPREAD
from torchhybrid.solvers.uplink.layout import Layout, Uplink
from torchhybrid.solvers.uplink.objective import UplinkEvaluation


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
    return torch.baddbmm(rows, rows.bmm(root.mT), root, alpha=-KEPT).reshape(vector.shape)


def phase_root(rows: Tensor, factor: Tensor) -> Tensor:
    """Z for the analog `rows` [..., chains, antennas] and V = `factor` [..., any, antennas]."""
    if factor.shape[-2] > factor.shape[-1]:
        factor = gram_root(factor).to(factor.dtype)
    factor = factor * (MAX_SPREAD / energy(factor).clamp_min(MAX_SPREAD)).sqrt()[..., None, None]
    turned = factor[..., None, :, :] * rows[..., None, :]
    stacked = torch.cat([turned.real, turned.imag], -2).double()
    if stacked.shape[-2] >= stacked.shape[-1]:
        return inverse_root(shifted(stacked.mT @ stacked, 1.0)).to(rows.dtype.to_real())
    return (inverse_root(shifted(stacked @ stacked.mT, 1.0)) @ stacked).to(rows.dtype.to_real())


def transmit_root(rows: Tensor, turns: Tensor | None, leaks: Tensor) -> Tensor:
    """Z for V = `leaks` [batch, subcarrier, any, antennas]. Each chain sees them through its own delays' `turns`."""
    if turns is None:
        return phase_root(rows, leaks.flatten(1, 2))
    seen = (leaks[:, None] * turns.transpose(1, 2)[..., None, :]).flatten(2, 3)
    return phase_root(rows[:, :, None], seen)[:, :, 0]


def delay_gain(layout: Layout, in_phases: Tensor) -> list[Tensor]:
    """A delay has the gain of its chain's phases."""
    if layout.delaying is None or layout.tx is None:
        return []
    return [in_phases[:, :: layout.tx.antennas].repeat(1, layout.delaying.delayers.count)]


def phase_gain(load: Tensor, antennas: int) -> Tensor:
    """1 / (2 load) for each phase."""
    load = load.flatten(1)
    load = load.maximum(LEAST_LOAD * load.mean(-1, keepdim=True)).clamp_min(SINGLE_FLOOR)
    return (0.5 / load)[..., None].expand(-1, -1, antennas).flatten(1)


def _transmitter(uplink: Uplink, at: UplinkEvaluation, phasors: Tensor) -> tuple[Tensor, Tensor | None]:
    """Each chain's load [batch, chains], and Z if there is a primary user."""
    layout, subcarriers, multipliers = uplink.layout, uplink.layout.basebands[0], at.blend * at.level
    base = multipliers[..., 0] + LEAST_LOAD * at.level[..., 0]
    if uplink.loading is not None:
        base = base + (multipliers[..., 1:] * uplink.loading).sum(-1)
    base, root = base.mean(1, keepdim=True).clamp_min(DOUBLE_FLOOR), None
    if layout.primaries[0]:
        leaks = uplink.by_subcarrier[:, :, layout.receivers :].unflatten(2, layout.primaries)
        base = base.maximum((energy(leaks) * multipliers[..., 1:]).sum(-1).mean(1, keepdim=True) / TX_SPREAD)
        shares = (multipliers[..., 1:] / (subcarriers * base[..., None])).sqrt().to(layout.dtype)
        leaks = (leaks * shares[..., None, None]).flatten(2, 3)
        root = transmit_root(layout.tx_rows(phasors), layout.turns(at.variables), leaks)
    return (diagonal(at.covariance) / at.level.clamp_min(DOUBLE_FLOOR)).mean(1) * base, root


def precondition(uplink: Uplink, at: UplinkEvaluation, free: Tensor | None, unit: Tensor) -> Preconditioner:
    """The preconditioner at an operating point, for the objective divided by `unit` [batch, 1]."""
    layout, (subcarriers, users, chains, streams) = uplink.layout, uplink.layout.basebands
    in_baseband = phase_gain(2 * at.level / (subcarriers * unit[..., None]), 2 * users * chains * streams)
    if layout.pinned:
        gain = pad(in_baseband, (layout.phases, at.variables.shape[-1] - layout.undelayed))
        return Preconditioner(None, None, gain[:, None].to(layout.dtype.to_real()), layout)
    phasors = at.phasors if free is None else at.phasors * free[..., : at.phasors.shape[-1]]
    gains, tx, rx = [], None, None
    if layout.tx:
        load, tx = _transmitter(uplink, at, phasors)
        gains.append(phase_gain(load / unit, layout.tx.antennas))
    if layout.rx:
        assert at.receivers.root is not None
        load = (squared(at.receivers.root.mH @ at.baseband).sum(-1) * at.level[..., None]).mean(1)
        gains.append(phase_gain(load / unit[..., None], layout.rx.antennas))
        if uplink.interference is not None:
            factor = uplink.interference.mT.transpose(1, 2).flatten(2, 3) / subcarriers**0.5
            rx = phase_root(layout.rx_rows(phasors), factor).flatten(1, 2)
    gains.append(in_baseband)
    gain = torch.cat(gains + delay_gain(layout, gains[0]), 1)[:, None].to(layout.dtype.to_real())
    return Preconditioner(tx, rx, gain if free is None else gain * free, layout)
