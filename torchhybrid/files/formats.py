"""Telling a channel file's format from its content, and opening it."""

import re
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from torchhybrid.files.hdf5 import is_octave, open_hdf5, open_v73
from torchhybrid.files.matlab import open_v4, open_v5
from torchhybrid.files.python_formats import open_npy, open_npz, open_torch
from torchhybrid.files.text import SUFFIXES, open_text
from torchhybrid.files.tree import Node, explained

_HDF5 = b"\x89HDF\r\n\x1a\n"
_READERS: dict[str, Callable[[Path, ExitStack], Node]] = {
    "NumPy .npy": open_npy,
    "NumPy .npz": open_npz,
    "MATLAB v4 .mat": open_v4,
    "MATLAB v5 .mat": open_v5,
    "MATLAB v7.3 .mat": open_v73,
    "Octave HDF5 .mat": open_hdf5,
    "HDF5 .h5": open_hdf5,
    "PyTorch .pt": open_torch,
}
_SYNONYMS = {".hdf5": ".h5", ".hdf": ".h5", ".he5": ".h5", ".pth": ".pt"}


def _is_v4(head: bytes) -> bool:
    """It has no signature, but starts with a type code, two sizes, a flag and the length of a name."""
    fields = [struct.unpack(f"{order}5i", head[:20]) for order in "<>"] if len(head) > 20 else []
    return any(
        0 <= code < 5000 and min(m, n) >= 0 and flag in (0, 1) and 0 < name < 256 for code, m, n, flag, name in fields
    )


def _sniff(path: Path, head: bytes, suffix: str) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy"
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048, 4096)):
        if head.startswith(b"MATLAB"):
            return "MATLAB v7.3 .mat"
        return "Octave HDF5 .mat" if suffix == ".mat" and is_octave(path) else "HDF5 .h5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5 .mat"
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            return "PyTorch .pt" if any(name.endswith("data.pkl") for name in archive.namelist()) else "NumPy .npz"
    if head.startswith(b"\x80") and suffix == ".pt":
        return "PyTorch .pt"
    return "MATLAB v4 .mat" if _is_v4(head) else None


def _refuse_known(path: Path, head: bytes, suffix: str) -> None:
    """What is often taken for a channel file."""
    if head.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, and not the file itself. Fetch that with: git lfs pull")
    if re.match(rb"\s*<(!doctype html|html)", head, re.IGNORECASE):
        raise ValueError(f"{path} is a web page, and not the file that it shows. Download the raw file.")
    if (re.match(rb"\x80[\x02-\x05]", head) and suffix != ".pt") or suffix in (".pkl", ".pickle"):
        raise ValueError(
            f"{path} is a pickle, which is never opened because it can run code. If you trust it, "
            "load it yourself and pass the array to load_channels, or save that with numpy.save."
        )
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is a spreadsheet. Save its sheet as .csv.")


def open_tree(path: Path, stack: ExitStack) -> Node:
    """The root of a file. `stack` closes it."""
    with path.open("rb") as file:
        head = file.read(4104)
    suffix = _SYNONYMS.get(path.suffix.lower(), path.suffix.lower())
    _refuse_known(path, head, suffix)
    with explained(path):
        kind = _sniff(path, head, suffix)
        if kind is None and suffix in SUFFIXES and b"# name:" not in head:
            return open_text(path, stack)
    if kind is None:
        text = (
            bool(head)
            and head.removeprefix(b"\xef\xbb\xbf").isascii()
            and b"\0" not in head
            and not head.startswith(b"MATLAB")
        )
        if head.startswith((b"Octave-1", b"\x1f\x8b")) or b"# name:" in head or (text and suffix == ".mat"):
            raise ValueError(
                f"{path} is text, or in one of Octave's own formats. Save it again with: save -v7 {path.name}"
            )
        raise ValueError(f"{path} is empty, truncated, or not a .npy, .npz, .mat, HDF5, .pt, .csv or .txt file.")
    if not kind.endswith(f" {suffix}"):
        raise ValueError(f"{path} is mislabelled: its content is {kind}. Give it that extension.")
    with explained(path):
        return _READERS[kind](path, stack)
