"""Fitting analog · baseband to a target: the steps that every ADMM algorithm shares.

Targets and basebands are [batch, subcarrier, ., streams]; the analog stage [batch, antennas, chains]
serves all subcarriers.
"""

import torch
from torch import Tensor

from torchhybrid.analog.network import Network
from torchhybrid.analog.wirings import Dynamic
from torchhybrid.ops.floors import EIGENVALUE_ROUNDING, SINGLE_ROOT_FLOOR
from torchhybrid.ops.linalg import (
    DOUBLE,
    diagonal,
    energy,
    fix_column_phases,
    generic_phases,
    regular_gram,
    safe_reciprocal,
    safe_sqrt,
    squared,
    top_spectrum,
    trace,
)
from torchhybrid.ops.phases import continuous, phasor

UNUSED_DAMPING = 1e-7  # of the baseband's power: the analog step leaves alone whatever the baseband does not use
HEADROOM = 1.2  # keeps the two halves of a weight apart where a direction has constant modulus
REAL_LIKE = 0.999  # the coherence of the squared entries from which a target counts as real
NUDGE = 0.5  # radians off a saddle


def product(analog: Tensor, baseband: Tensor) -> Tensor:
    """An analog stage behind delayers has a subcarrier axis already."""
    return (analog if analog.ndim == baseband.ndim else analog[..., None, :, :]) @ baseband


def analog_step(
    error: Tensor, analog: Tensor, baseband: Tensor, network: Network, reach: float = 1, softness: Tensor | None = None
) -> Tensor:
    """F_RF = Π_F{F_RF + error · pinv(F_BB)}, where error = target - F_RF F_BB.

    `reach` and `softness` are those of `Network.project`.
    """
    wide = baseband.movedim(-3, -2).flatten(-2).to(DOUBLE)
    error, gram = error.movedim(-3, -2).flatten(-2), wide @ wide.mH
    diagonal(gram).add_(trace(gram)[..., None] + SINGLE_ROOT_FLOOR, alpha=UNUSED_DAMPING / network.chains)
    if isinstance(wiring := network.wiring, Dynamic):  # each antenna takes the chain that fits its own row best
        powers = diagonal(gram).to(error.dtype.to_real())[..., None, :]
        best = (error @ wide.mH.to(error.dtype) + analog @ gram.to(error.dtype)) / powers
        weights = network.element.project(best, reach, softness)
        return weights * wiring.joined(wiring.best((squared(best) - squared(best - weights)) * powers))
    if not network.sparse:
        inverse = torch.linalg.solve_ex(gram, wide).result.mH.to(error.dtype)
        return network.project(torch.baddbmm(analog, error, inverse), reach, softness=softness)
    # Least squares would lean on shifters that are not wired, so each chain is fitted in turn.
    inverse = diagonal(gram).reciprocal().to(error.dtype)[..., None, :]
    descent, gram, columns = error @ wide.mH.to(error.dtype), gram.to(error.dtype), []
    for chain in (slice(index, index + 1) for index in range(network.chains)):
        best = torch.addcmul(analog[..., chain], descent[..., chain], inverse[..., chain])
        columns.append(network.project(best, reach, chain, softness))
        descent = torch.addcmul(descent, analog[..., chain] - columns[-1], gram[..., chain, :])
    return torch.cat(columns, -1)


def baseband_step(target: Tensor, analog: Tensor) -> Tensor:
    """F_BB = pinv(F_RF) target, the least-squares baseband."""
    seen = analog.mH @ target.movedim(-3, -2).flatten(-2)
    wide = torch.linalg.solve_ex(regular_gram(analog), seen).result
    return wide.unflatten(-1, (target.shape[-3], target.shape[-1])).movedim(-2, -3)


def unit_columns(matrix: Tensor) -> Tensor:
    return matrix * safe_sqrt(safe_reciprocal(squared(matrix).sum(-2, keepdim=True)))


def dominant_directions(target: Tensor, count: int) -> Tensor:
    """Up to `count` directions that carry most of all subcarriers' targets."""
    if target.shape[-3] == 1:
        columns = target[..., 0, :, :]
        if count >= columns.shape[-1]:
            return columns
        order = squared(columns).sum(-2, keepdim=True).argsort(dim=-1, descending=True, stable=True)
        return columns.take_along_dim(order[..., :count], -1)
    columns = target.movedim(-3, -2).flatten(-2)
    if columns.shape[-1] < columns.shape[-2]:
        return fix_column_phases(columns @ top_spectrum(columns.mH @ columns, count)[1])
    values, vectors = top_spectrum(columns @ columns.mH, count)
    return fix_column_phases(vectors * (values > EIGENVALUE_ROUNDING * values[..., :1])[..., None, :])


def split_weights(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Two unit-modulus matrices whose sum has the same column directions."""
    power = squared(directions)
    share = power * safe_reciprocal(HEADROOM * power.amax(-2, keepdim=True))
    turn = torch.complex(safe_sqrt(share), (1 - share).sqrt())
    phases = continuous(directions)
    return phases * turn, phases * turn.conj()


def initial_analog(target: Tensor, network: Network) -> Tensor:
    """Weights on no grid for the target's dominant directions; spare chains make the strongest exact."""
    if network.members:
        return network.by_member(initial_analog, target)
    directions = unit_columns(dominant_directions(target, network.chains))
    count = directions.shape[-1]
    filler = generic_phases(network.antennas, network.chains, target)
    directions = torch.where(energy(directions.mT[..., None])[..., None, :] > 0, directions, filler[:, :count])
    if network.sparse:
        return network.facing(directions.tile(network.chains // count + 1)[..., : network.chains])
    if count == network.chains:
        return network.facing(directions)
    pairs = min(count, network.chains - count)
    first, second = split_weights(directions[..., :pairs])
    rest = filler[:, count + pairs :].expand(*directions.shape[:-1], -1)
    phases = torch.cat([first, continuous(directions[..., pairs:]), second, rest], -1)
    return phases if network.shifts else network.facing(phases)


def _real_like(target: Tensor) -> Tensor:
    """[batch]: whether the target is real but for a phase on each column, and one on each antenna."""
    squares = target.detach().movedim(-3, -2).flatten(-2).square()
    sizes, turned = squares.abs(), squares * squares[..., :1].conj()

    def coherent(values: Tensor, sizes: Tensor) -> Tensor:
        return values.sum(-2).abs().sum(-1) > REAL_LIKE * sizes.sum((-2, -1))

    return coherent(squares, sizes) | coherent(turned[..., 1:], sizes[..., 1:] * sizes[..., :1])


def iteration_start(target: Tensor, network: Network) -> Tensor:
    """`initial_analog`, moved off the saddle that it is for a real target: no step from real phases leaves them."""
    analog = initial_analog(target, network)
    nudges = phasor(NUDGE * generic_phases(network.antennas, network.chains, target).imag)
    return torch.where(_real_like(target)[:, None, None], analog * nudges, analog)
