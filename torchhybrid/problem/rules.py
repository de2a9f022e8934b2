"""How much of a broken rule is put down to rounding."""

import torch
from torch import Tensor


def slack(*dtypes: torch.dtype) -> float:
    """The excess that is put down to rounding."""
    return 1e-6 if all(dtype in (torch.complex128, torch.float64, torch.int64) for dtype in dtypes) else 1e-4


def broken(excess: dict[str, Tensor], allowed: float) -> dict[str, Tensor]:
    """Each excess, or 0 where it is only rounding. A user's constraints have no known unit, and so no slack."""
    return {rule: torch.where(amount > allowed * (rule != "constraints"), amount, 0) for rule, amount in excess.items()}


def antenna_limits(limits: Tensor, max_power: Tensor, dtype: torch.dtype) -> Tensor:
    """[..., tx]. Phase shifters silence an antenna only to rounding, so a limit of 0 stands for that much."""
    return torch.where(limits > 0, limits, max(slack(dtype) ** 2, 1e-10) * max_power[..., None].detach())
