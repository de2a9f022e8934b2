"""The design file: named arrays, batch axes first, in `.npz` or MATLAB v5."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchhybrid.files.atomic import atomic_write

# 3 had neither a setting nor part counts, 2 no objective and no delays, and 1 neither user_rates nor the status 4.
DESIGN_FORMAT = 4
MAT_VARIABLE_BYTES = 2**31

StoredArrays = dict[str, np.ndarray]

SHARED = ("frequencies", "part_counts", "setting_shape")  # the arrays without batch axes
PER_SAMPLE = ("rate", "bound", "status", "objective")


def check_format(found: object, supported: int, path: Path) -> None:
    if found not in range(1, supported + 1):
        raise ValueError(
            f"{path} has format version {found}, but this torchhybrid reads up to {supported}. Upgrade it."
        )


def is_matlab(path: Path) -> bool:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"A design file ends in .npz or .mat, but {path.name!r} does not.")
    return path.suffix.lower() == ".mat"


def check_size(path: Path, largest_bytes: int) -> None:
    if is_matlab(path) and largest_bytes >= MAT_VARIABLE_BYTES:
        raise ValueError(f"These designs pass the 2 GiB that a variable in {path.name} can hold. Use .npz.")


def write_design_arrays(path: str | os.PathLike[str], arrays: StoredArrays, wideband: bool) -> None:
    path = Path(path)
    check_size(path, max(array.nbytes for array in arrays.values()))
    header: dict[str, Any] = {"format_version": DESIGN_FORMAT, "wideband": int(wideband)}
    with atomic_write(path) as file:
        if is_matlab(path):
            from scipy.io import savemat

            savemat(file, {**header, **arrays}, oned_as="column")
        else:
            entries: dict[str, Any] = {**header, **arrays}
            np.savez(file, **entries)


def read_design_arrays(path: str | os.PathLike[str]) -> tuple[StoredArrays, bool]:
    path = Path(path)
    matlab = is_matlab(path)
    with path.open("rb") as file:
        try:
            if matlab:
                from scipy.io import loadmat

                stored = {key: value for key, value in loadmat(file).items() if not key.startswith("__")}
            else:
                stored = dict(np.load(file))
        except Exception as error:  # the readers raise many kinds on a damaged file
            raise ValueError(f"{path} is truncated or is not a {path.suffix} file: {error}") from error
    if "format_version" in stored:
        check_format(stored["format_version"].item(), DESIGN_FORMAT, path)
    needed = ("format_version", "wideband", "precoder_baseband", "combiner_baseband", "rate", "bound", "status")
    if missing := [name for name in needed if name not in stored]:
        raise ValueError(f"{path} is not a torchhybrid design: it lacks {', '.join(missing)}.")
    del stored["format_version"]
    wideband = bool(stored.pop("wideband").item())
    # MATLAB gives every array two axes or more; the baseband still shows the true batch shape.
    batch = stored["precoder_baseband"].shape[: -3 if wideband else -2]
    arrays = {name: array.reshape(batch) if name in PER_SAMPLE else array for name, array in stored.items()}
    if "setting" in arrays:
        arrays["setting"] = arrays["setting"].reshape((*batch, *arrays.pop("setting_shape").astype(int).ravel()))
    if "user_rates" in arrays:
        arrays["user_rates"] = arrays["user_rates"].reshape(stored["combiner_baseband"].shape[: len(batch) + 1])
    return {name: np.array(array, order="C") for name, array in arrays.items()}, wideband
