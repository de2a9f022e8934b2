"""Padding that takes empty tensors, which arise with no primary user or no samples."""

import torch
from torch import Tensor


def pad(values: Tensor, widths: tuple[int, ...], value: float = 0) -> Tensor:
    """`torch.nn.functional.pad` with a constant. PyTorch 2.6 refuses to leave a padded axis empty."""
    if values.numel():
        return torch.nn.functional.pad(values, widths, value=value)
    shape = list(values.shape)
    for index, width in enumerate(widths):
        shape[-1 - index // 2] += width
    return values.new_full(shape, value) + values.sum(dtype=values.dtype)  # the empty sum keeps the graph
