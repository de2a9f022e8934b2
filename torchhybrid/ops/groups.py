"""Between antennas and the transmitters that they belong to, along the last axis. `sizes` are their antennas."""

from collections.abc import Sequence

import torch
from torch import Tensor


def by_transmitter(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """The sum over each one's antennas."""
    if len(set(sizes)) == 1:
        return values.unflatten(-1, (len(sizes), sizes[0])).sum(-1)
    return torch.stack([part.sum(-1) for part in values.split(list(sizes), -1)], -1)


def to_antennas(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Each one's value at all its antennas."""
    if len(set(sizes)) == 1:
        return values[..., None].expand(*values.shape, sizes[0]).flatten(-2)
    return torch.cat([part.expand(*part.shape[:-1], n) for part, n in zip(values.split(1, -1), sizes, strict=True)], -1)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Of matrices [..., rows, columns] that have the same columns."""
    stacked, count = torch.cat(list(blocks), -2), len(blocks)
    own = to_antennas(torch.eye(count, dtype=torch.bool, device=stacked.device), [block.shape[-2] for block in blocks])
    return (stacked[..., None, :] * own.mT[..., None]).flatten(-2)
