"""Names for a file's axes, and the rearrangement to [batch, (subcarrier,) rx, tx]."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from torchhybrid.ops.checks import suggestion

NAMES = ("batch", "subcarrier", "rx", "tx", "reim")

# Each preset lists its layouts; the number of axes tells them apart.
PRESETS = {
    # cir_to_ofdm_channel; the ray tracer's Paths.cfr, which has no batch axis; flat fading
    "sionna": ("batch batch rx batch tx batch subcarrier", "batch rx batch tx batch subcarrier", "batch rx tx"),
    # Dataset.compute_channels in the frequency domain, without and with time steps
    "deepmimo": ("batch rx tx subcarrier", "batch rx tx subcarrier batch"),
    # the frequency response, with snapshots last
    "quadriga": ("rx tx subcarrier batch", "rx tx subcarrier"),
}

Axes = str | Sequence[str]


def layouts(axes: Axes) -> list[list[str]]:
    """The one layout that `axes` spells out, or all those of a preset."""
    names = re.findall(r"\w+", (axes if isinstance(axes, str) else " ".join(axes)).lower())
    if len(names) == 1 and names[0] in PRESETS:
        return [layout.split() for layout in PRESETS[names[0]]]
    for name in names:
        if name not in NAMES:
            raise ValueError(f"Unknown axis {name!r} in axes. {suggestion(name, [*NAMES, *PRESETS])}")
        if name != "batch" and names.count(name) > 1:
            raise ValueError(f"axes names {name!r} twice; only 'batch' may repeat.")
    if "rx" not in names or "tx" not in names:
        raise ValueError(f"axes must name both 'rx' and 'tx', but is {axes!r}.")
    return [names]


def name_axes(label: str, shape: tuple[int, ...], axes: Axes | None, matlab: bool) -> list[str]:
    """One name for each axis. MATLAB drops trailing axes of size 1, so there it may give more."""
    if axes is None:
        if len(shape) < 2:
            raise ValueError(f"{label} has shape {list(shape)}, but a channel is [..., rx, tx].")
        if matlab and len(shape) > 2:
            raise ValueError(
                f"{label} is {' x '.join(map(str, shape))}, and MATLAB arrays have no agreed order of axes. "
                f"Pass axes, such as {' or '.join(map(repr, _likely(len(shape))))}."
            )
        return ["batch"] * (len(shape) - 2) + ["rx", "tx"]
    options = layouts(axes)
    fitting = [names for names in options if len(names) == len(shape)]
    if matlab and not fitting:
        fitting = sorted((names for names in options if len(names) > len(shape)), key=len)
    if not fitting:
        wanted = " or ".join(repr(" ".join(names)) for names in options)
        raise ValueError(f"{label} has the {len(shape)} axes {list(shape)}, which do not match {wanted}.")
    names = fitting[0]
    if "reim" in names and (parts := [*shape, *[1] * len(names)][names.index("reim")]) != 2:
        raise ValueError(f"The 'reim' axis of {label} has size {parts}, not 2; its shape is {list(shape)}.")
    return names


def _likely(count: int) -> list[str]:
    if count == 3:
        return ["rx tx batch", "batch rx tx", "rx tx subcarrier"]
    batch = " ".join(["batch"] * (count - 3))
    return [f"rx tx subcarrier {batch}", f"{batch} rx tx subcarrier", f"subcarrier {batch} rx tx"]


def boxes(sizes: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Rectangular blocks that cover, in order, a range of the flattened axes `sizes`."""
    if not sizes:
        yield ()
        return
    inner = math.prod(sizes[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        if offset == 0 and (whole := (stop - start) // inner):
            yield (slice(index, index + whole), *[slice(None)] * (len(sizes) - 1))
            start += whole * inner
        else:
            end = min(inner, offset + stop - start)
            yield from ((slice(index, index + 1), *rest) for rest in boxes(sizes[1:], offset, end))
            start += end - offset


def complex_type(dtype: np.dtype) -> type:
    return np.complex64 if dtype.kind in "fc" and np.finfo(dtype).bits <= 32 else np.complex128


def arrange(label: str, values: np.ndarray, names: list[str]) -> np.ndarray:
    """A complex, C-ordered, native [batch, (subcarrier,) rx, tx]."""
    values = values.transpose(sorted(range(len(names)), key=lambda axis: NAMES.index(names[axis])))
    split = "reim" in names
    if split and values.dtype.kind == "c":
        raise ValueError(f"{label} is complex already, so it has no 'reim' axis.")
    channels: np.ndarray = np.array(values[..., 0] if split else values, complex_type(values.dtype), order="C")
    if split:
        channels.imag = values[..., 1]
    batch = names.count("batch")
    return channels.reshape(math.prod(channels.shape[:batch]), *channels.shape[batch:])
