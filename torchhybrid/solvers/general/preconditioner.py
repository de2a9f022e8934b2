"""The inverse curvature of the parametrisation. A stream's variables are as stiff as its share of the power."""

import math

import torch
from torch import Tensor

from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import energy, squared
from torchhybrid.solvers.general.parametrisation import Realised, Space, Variables
from torchhybrid.solvers.uplink.preconditioner import (
    LEAST_LOAD,
    TX_SPREAD,
    Preconditioner,
    delay_gain,
    phase_gain,
    phase_root,
    transmit_root,
)

LEAST_STREAM = 0.003  # of an even one: a stream that is nearly off still gets a finite step
STIFF_WEIGHT = 1e-3  # the same for a budget in the blend


def _transmitter(space: Space, at: Realised, free: Tensor, total: Tensor) -> tuple[Tensor, Tensor | None]:
    """The gain on each phase of F_RF, and the factor that takes out the primaries' directions."""
    layout, (diagonal, weights) = space.layout, space.blended(at.frame.blend)
    assert at.frame.network is not None
    base = (diagonal.sort().values[..., diagonal.shape[-1] // 2] + LEAST_LOAD).mean(1, keepdim=True)
    root = None
    if layout.primaries[0]:
        leaks = space.links[:, :, layout.receivers :].unflatten(2, layout.primaries)
        base = base.maximum((energy(leaks) * weights).sum(-1).mean(1, keepdim=True) / TX_SPREAD)
        shares = (weights / (weights.shape[1] * base[..., None])).sqrt()
        rows, leaks = layout.tx_rows(free), (leaks * shares[..., None, None]).flatten(2, 3)
        if layout.delaying:
            root = transmit_root(rows.to(leaks.dtype), at.frame.network.mT, leaks)
        else:
            root = transmit_root(rows * at.frame.network[:, 0].mT, None, leaks)
    return phase_gain(squared(at.baseband).sum((1, 3)) / total[:, 0] * base, space.links.shape[-1]), root


def precondition(space: Space, at: Realised, free: Tensor, stiffness: float) -> Preconditioner:
    """For an objective whose slope in the log of the power is 1. `stiffness` is the penalty's, in the amplitudes."""
    layout, (subcarriers, users, chains, streams) = space.layout, space.layout.basebands
    powers = squared(at.white).sum(-2)
    total = powers.sum((1, 2), keepdim=True).clamp_min(DOUBLE_FLOOR)
    shares = (powers / total).clamp_min(LEAST_STREAM / (subcarriers * users * streams))
    gains, tx, rx = [], None, None
    if layout.tx:
        gain, tx = _transmitter(space, at, free, total)
        gains.append(gain)
    by_user = shares.unflatten(2, (users, 1, streams))
    if layout.rx:
        assert at.frame.noise_root is not None
        assert at.frame.analog.rx is not None
        load = (squared(at.frame.noise_root).sum(-2) * by_user.sum(-1) / chains).sum(1)
        gains.append(phase_gain(load, layout.rx.antennas))
        if space.interference is not None:
            rows = at.frame.analog.rx.mH.unflatten(0, (len(shares), users)) * layout.rx_rows(free)
            rx = phase_root(rows, space.interference.mT.transpose(1, 2).flatten(2, 3) / subcarriers**0.5).flatten(1, 2)
    gains.append((0.5 / by_user)[..., None].expand(-1, -1, -1, chains, -1, 2).flatten(1))
    scales = Variables(
        head=torch.cat(gains + delay_gain(layout, gains[0]), 1),
        amplitudes=0.5 / (shares * math.sqrt(stiffness)),
        shift=(0.5 / shares)[:, :, None, :, None].expand(-1, -1, space.chains, -1, 2),
        logits=1 / (at.frame.blend.clamp_min(STIFF_WEIGHT) * shares.sum(-1, keepdim=True)),
    )
    return Preconditioner(tx, rx, scales.packed() * free, layout)
