"""From what a user gives as `element` to an `Element`, or to an error that says why it is none."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhybrid.analog.elements import ELEMENTS, Element, Finite, Levels, OwnElement
from torchhybrid.ops.autograd import inner_autograd
from torchhybrid.ops.phases import MAX_PHASE_BITS
from torchhybrid.runtime.checks import require_count, suggestion
from torchhybrid.runtime.own_code import own_code

PROBES = 4, 3, 5  # the shape of the phases that a function is tried on
ALIKE = 1e-9


def _try_function(function: Callable[[Tensor], Any], device: torch.device) -> None:
    def called(phases: Tensor) -> Tensor:
        with own_code():
            weights = function(phases)
        if not isinstance(weights, Tensor) or weights.shape != phases.shape:
            found = list(weights.shape) if isinstance(weights, Tensor) else type(weights).__name__
            raise ValueError(f"element must return a tensor shaped like its phases, {list(phases.shape)}, not {found}.")
        if not weights.isfinite().all():
            raise ValueError("element returned NaN or infinity. It must be finite at every phase.")
        return weights

    with torch.inference_mode(False), inner_autograd():
        count = math.prod(PROBES)
        phases = torch.linspace(-math.pi, math.pi, count + 1, dtype=torch.float64, device=device)[1:] - 1 / count
        phases = phases.reshape(PROBES).requires_grad_()
        weights = called(phases)
        slope = (
            torch.autograd.grad((weights * (1 + 2j)).real.sum(), phases, allow_unused=True)[0]
            if weights.requires_grad
            else None
        )
        if slope is None or not slope.isfinite().all() or not slope.any():
            raise ValueError(
                "element has no finite gradient in its phase. Write it with torch, without detach, NumPy or rounding; "
                "a finite set of weights is th.Levels."
            )
        if weights.dtype.to_real() != torch.float64:
            raise ValueError(f"element returned {weights.dtype} for phases in double precision, and must keep that.")
        rounding = ALIKE * weights.abs().max()
        if (called(phases[:1, :1, 1:2]) - weights[0, 0, 1]).abs().max() > rounding:
            raise ValueError("element must treat each phase apart, and be free of randomness.")
        if any((called(phases + turn) - weights).abs().max() > rounding for turn in (2 * math.pi, -2 * math.pi)):
            raise ValueError(
                "element must repeat after 2π. For a control x from 0 to 1, take x = (1 + phase.cos()) / 2."
            )


def element_of(given: Any, bits: int | None, device: torch.device | None = None) -> Element:
    """With a `device`, a function is tried there."""
    if bits is not None:
        require_count("phase_bits", bits, most=MAX_PHASE_BITS)
    if isinstance(given, str):
        if given not in ELEMENTS:
            raise ValueError(f"Unknown element {given!r}. {suggestion(given, ELEMENTS)}")
        element = ELEMENTS[given](bits)
    elif isinstance(given, Levels):
        element = Finite(bits, levels=given.weights)
    elif callable(given) and not isinstance(given, type):
        element = OwnElement(bits, function=given)
        if device is not None:
            _try_function(given, device)
    else:
        raise ValueError(f"element is a name, a function of a phase or th.Levels(weights), but is {given!r}.")
    if bits is not None and not element.smooth:
        raise ValueError(f"phase_bits mean nothing for the element {given!r}, which has no phase. A pair sets one end.")
    return element
