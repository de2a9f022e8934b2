"""How far a design is from keeping each rule of the budgets and the hardware."""

import torch
from torch import Tensor

_MEANINGS = {
    "power": "the power is over its budget by up to {:.3%}",
    "interference": "the interference is over its budget by up to {:.3%}",
    "antenna_power": "an antenna's power is over its limit by up to {:.3%}",
    "min_rates": "a user is below its least rate by up to {:.3%}",
    "constraints": "a constraint is up to {:.3g} below 0",
    "streams": "there are {:.0f} more streams than the hardware has",
    "finite": "the matrices hold NaN or infinity",
    "chains": "there are {:.0f} more chains than the hardware has",
    "modulus": "an entry's modulus is up to {:.3g} from 1 (a common factor such as 1/sqrt(N) belongs in the baseband)",
    "wiring": "an entry that is not wired has a modulus of up to {:.3g}",
    "delayers": "each chain has {:.0f} delayers more or fewer than the hardware",
    "delays": "a delay is outside the range from 0 to max_delay by up to {:.3g} times that range",
    "phase_bits": "a phase is up to {:.3g} radians off the grid",
}


def slack(*dtypes: torch.dtype) -> float:
    """The excess that is put down to rounding."""
    return 1e-6 if all(dtype in (torch.complex128, torch.float64, torch.int64) for dtype in dtypes) else 1e-4


def broken(excess: dict[str, Tensor], allowed: float) -> dict[str, Tensor]:
    """Each excess, or 0 where it is only rounding. A user's constraints have no known unit, and so no slack."""
    return {rule: torch.where(amount > allowed * (rule != "constraints"), amount, 0) for rule, amount in excess.items()}


def explain(violations: dict[str, Tensor]) -> list[str]:
    """A sentence for each broken rule."""
    lines = []
    for rule, excess in violations.items():
        meaning = _MEANINGS[rule.removeprefix("precoder_").removeprefix("combiner_")].format(float(excess.max()))
        lines.append(f"{rule}: on {int((excess > 0).sum())} of {excess.numel()} samples, {meaning}.")
    return lines


def antenna_limits(limits: Tensor, max_power: Tensor, dtype: torch.dtype) -> Tensor:
    """[..., tx]. Phase shifters silence an antenna only to rounding, so a limit of 0 stands for that much."""
    return torch.where(limits > 0, limits, slack(dtype) ** 2 * max_power[..., None].detach())
