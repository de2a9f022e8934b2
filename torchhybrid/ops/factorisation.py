"""Fitting analog · baseband to a target: the steps that every ADMM algorithm shares.

Targets and basebands are [batch, subcarrier, ., streams]; the analog stage [batch, antennas, chains]
serves all subcarriers.
"""

import torch
from torch import Tensor

from torchhybrid.ops.linalg import (
    DOUBLE,
    energy,
    fix_column_phases,
    generic_phases,
    regular_gram,
    safe_reciprocal,
    safe_sqrt,
    shifted,
    spectrum,
    squared,
    trace,
)
from torchhybrid.ops.phases import Shifters, nearest_phases


def product(analog: Tensor, baseband: Tensor) -> Tensor:
    return analog[..., None, :, :] @ baseband


def analog_step(
    error: Tensor,
    analog: Tensor,
    baseband: Tensor,
    shifters: Shifters,
    reach: float = 1,
    softness: Tensor | None = None,
) -> Tensor:
    """Π_F{F_RF + error · pinv(F_BB)}, where error = target - F_RF F_BB.

    Entries smaller than `softness` stay small, which smooths the jump that Π_F has at 0.
    """

    def project(matrix: Tensor, chain: slice = slice(None)) -> Tensor:
        phases = shifters.project(matrix, reach, chain)
        if softness is None:
            return phases
        return phases * safe_sqrt(squared(matrix) * (1 + softness**2) / (squared(matrix) + softness**2))

    wide = baseband.to(DOUBLE)
    gram = (wide @ wide.mH).sum(-3)
    # The damping leaves alone whatever the baseband does not use.
    gram = shifted(gram, 1e-7 * trace(gram).clamp_min(1e-20) / shifters.chains)
    if shifters.mask is None:
        inverse = (wide.mH @ torch.linalg.inv_ex(gram).inverse[..., None, :, :]).to(error.dtype)
        return project(analog + (error @ inverse).sum(-3))
    # Least squares would lean on shifters that are not wired, so each chain is fitted in turn.
    inverse = gram.diagonal(dim1=-2, dim2=-1).reciprocal().to(error.dtype)[..., None, :]
    pull, gram, columns = (error @ baseband.mH).sum(-3), gram.to(error.dtype), []
    for chain in (slice(index, index + 1) for index in range(shifters.chains)):
        best = analog[..., chain] + pull[..., chain] * inverse[..., chain]
        columns.append(project(best, chain))
        pull = pull - (columns[-1] - analog[..., chain]) * gram[..., chain, :]
    return torch.cat(columns, -1)


def baseband_step(target: Tensor, analog: Tensor) -> Tensor:
    """The least-squares baseband."""
    return product(torch.linalg.inv_ex(regular_gram(analog)).inverse, product(analog.mH, target))


def unit_columns(matrix: Tensor) -> Tensor:
    return matrix * safe_sqrt(safe_reciprocal(squared(matrix).sum(-2, keepdim=True)))


def dominant_directions(target: Tensor, count: int) -> Tensor:
    """Up to `count` directions that carry most of all subcarriers' targets, strongest first."""
    if target.shape[-3] == 1:
        return target[..., 0, :, :count]
    columns = target.movedim(-3, -2).flatten(-2)
    if columns.shape[-1] < columns.shape[-2]:
        return fix_column_phases(columns @ spectrum(columns.mH @ columns)[1][..., :count])
    values, vectors = spectrum(columns @ columns.mH)
    return fix_column_phases(vectors[..., :count] * (values[..., None, :count] > 1e-14 * values[..., None, :1]))


def split_weights(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Two unit-modulus matrices whose sum has the same column directions."""
    power = squared(directions)
    # The headroom keeps the two apart where a direction has constant modulus.
    share = power * safe_reciprocal(1.2 * power.amax(-2, keepdim=True))
    turn = torch.complex(safe_sqrt(share), (1 - share).sqrt())
    phases = nearest_phases(directions)
    return phases * turn, phases * turn.conj()


def initial_analog(target: Tensor, shifters: Shifters) -> Tensor:
    """Continuous phases of the target's dominant directions; spare chains make the strongest exact."""
    directions = unit_columns(dominant_directions(target, shifters.chains))
    count = directions.shape[-1]
    filler = generic_phases(shifters.antennas, shifters.chains, target)
    directions = torch.where(energy(directions.mT[..., None])[..., None, :] > 0, directions, filler[:, :count])
    if shifters.mask is not None:
        return shifters.project(directions.tile(shifters.chains // count + 1)[..., : shifters.chains], reach=0)
    pairs = min(count, shifters.chains - count)
    first, second = split_weights(directions[..., :pairs])
    rest = filler[:, count + pairs :].expand(*directions.shape[:-1], -1)
    return torch.cat([first, nearest_phases(directions[..., pairs:]), second, rest], -1)
