"""Turning what users pass into tensors, or into an error that names the cause."""

import difflib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    names = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"Did you mean {names[close[0]]!r}?" if close else f"Choose from: {', '.join(names.values()) or 'none'}."


def require_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, past the limit of {most}.")
    return int(value)


def require_range(name: str, value: Any, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, but is {value!r}.")


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor that shares the caller's memory where torch can; it is never written to."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not one array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but is {type(value).__name__} of {array.dtype}.")
    dtype = array.dtype.newbyteorder("=")
    if dtype in (np.longdouble, np.clongdouble):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    shareable = array.flags.writeable and all(s >= 0 and s % dtype.itemsize == 0 for s in array.strides)
    return torch.from_numpy(array.astype(dtype, order="K" if shareable else "C", copy=not shareable))


def unbroadcast(tensor: Tensor) -> Tensor:
    """With size 1 along each axis on which it only repeats."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def as_matrices(name: str, value: Any, layout: str, device: torch.device | None = None) -> Tensor:
    """A tensor that ends in the axes named by `layout`, such as "rx, tx". NumPy input goes to `device`."""
    tensor = as_tensor(name, value)
    if tensor.ndim < len(layout.split(",")):
        raise ValueError(f"{name} has shape {list(tensor.shape)} but must be [..., {layout}].")
    return tensor if isinstance(value, Tensor) or device is None else tensor.to(device)


def device_of(*values: Any) -> torch.device | None:
    """Where NumPy arguments go: to the first tensor among these values, which may be lists."""
    items = [item for value in values for item in (value if isinstance(value, list | tuple) else [value])]
    return next((item.device for item in items if isinstance(item, Tensor)), None)


def as_real(name: str, value: Any) -> Tensor:
    """Angles or delays, in floating point."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, but is complex.")
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.double()


def require_type(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {example}, but is {type(value).__name__}.")


def common_batch(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """The shape that all these broadcast to."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch shapes do not broadcast: {found}.") from None


def complex_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """complex128 if any input has double precision or none has a precision, else complex64."""
    kinds = {tensor.dtype for tensor in tensors if tensor.is_floating_point() or tensor.is_complex()}
    return torch.complex128 if not kinds or kinds & {torch.float64, torch.complex128} else torch.complex64


def require_finite(name: str, tensor: Tensor) -> None:
    # The sum spares a mask the size of the input when all is well.
    if not tensor.detach().sum().isfinite() and not (finite := tensor.isfinite()).all():
        index = (~finite).nonzero()[0].tolist()
        raise ValueError(f"{name} has NaN or infinite entries, the first at index {index}.")


def as_level(name: str, value: Any, device: torch.device, allow_zero: bool = False) -> Tensor:
    """A power or a radius: real, finite and positive."""
    level = as_tensor(name, value)
    if level.is_complex():
        raise ValueError(f"{name} must be real, but is complex.")
    level = level.to(device, torch.float64)
    valid = level.isfinite() & (level >= 0 if allow_zero else level > 0)
    if not valid.all():
        wanted = "finite and not negative" if allow_zero else "positive and finite"
        raise ValueError(f"{name} must be {wanted} (linear, not dB), but holds {level[~valid][0].item()}.")
    return level


LOWEST_FREQUENCY = 1e6  # hertz; anything lower is in another unit


def as_frequencies(value: Any, subcarriers: int | None = None) -> Tensor:
    """[subcarrier] in hertz and in double precision, rising. A row or a column counts."""
    frequencies = as_real("frequencies", value).detach().double()
    if sum(size > 1 for size in frequencies.shape) > 1 or subcarriers not in (None, frequencies.numel()):
        wanted = f"[{subcarriers or 'subcarrier'}]"
        raise ValueError(
            f"frequencies has shape {list(frequencies.shape)} but must be {wanted}, one for each subcarrier."
        )
    frequencies = frequencies.flatten()
    require_finite("frequencies", frequencies)
    if (lowest := float(frequencies.min())) <= 0:
        raise ValueError(
            f"frequencies holds {lowest:g}, like offsets from the carrier. Add the carrier; they are absolute."
        )
    if lowest < LOWEST_FREQUENCY:
        raise ValueError(
            f"frequencies is in hertz, but holds {lowest:g}. Is it in gigahertz, or an offset? 28 GHz is 28e9."
        )
    if not (frequencies.diff() > 0).all():
        raise ValueError(
            "frequencies must rise, but is unsorted or repeats a value. Sort it and the links' subcarriers."
        )
    return frequencies


def require_shape(name: str, tensor: Tensor, batch: tuple[int, ...], own: tuple[int, ...], layout: str) -> None:
    """The tensor ends in the sizes `own`, and its other axes broadcast to `batch`."""
    leading = tensor.shape[: max(tensor.ndim - len(own), 0)]
    fits = len(leading) <= len(batch) and all(n in (1, m) for n, m in zip(leading[::-1], batch[::-1], strict=False))
    if not fits or tensor.shape[len(leading) :] != own:
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, but this scenario and hardware "
            f"need [..., {layout}] = {[*batch, *own]}."
        )


def require_covariance(name: str, matrix: Tensor, size: int) -> Tensor:
    """It is [..., size, size], Hermitian and positive semidefinite but for single precision's rounding."""
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"{name} has shape {list(matrix.shape)} but must end in [tx, tx] = [{size}, {size}].")
    require_finite(name, matrix)
    own = unbroadcast(matrix.detach()).to(torch.complex128)
    own = own.expand(*own.shape[:-2], size, size)
    rounding = 1e-5 * torch.linalg.matrix_norm(own, keepdim=True)
    if (torch.linalg.matrix_norm(own - own.mH, keepdim=True) > rounding).any():
        raise ValueError(f"{name} is not Hermitian. It is E[e^H e] for a row e of the error.")
    eye = torch.eye(size, dtype=own.dtype, device=own.device)
    if torch.linalg.cholesky_ex(own + (rounding + torch.finfo(torch.float64).tiny) * eye).info.any():
        raise ValueError(f"{name} is not positive semidefinite: it has a negative eigenvalue or variance.")
    return matrix
