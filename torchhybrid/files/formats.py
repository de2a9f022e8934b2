"""The numeric arrays in a channel file, found without reading them and without unpickling."""

import math
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch

from torchhybrid.files.axes import complex_type

Box = tuple[slice, ...]


class Stored(NamedTuple):
    shape: tuple[int, ...]  # as the program that wrote it shows it
    read: Callable[[Box], np.ndarray]


# A smaller member of an .npz is read through zipfile, which also checks its CRC.
STREAM_ABOVE_BYTES = 2**26
_NUMERIC_CLASSES = {"double", "single"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} is damaged or holds Python objects, which are never unpickled. Save a tensor or a dict of tensors."
        ) from error
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _mapped(path: Path, offset: int) -> Stored | None:
    """The `.npy` data at `offset`. Each read maps it anew, so that pages already used are let go."""
    with path.open("rb") as file:
        file.seek(offset)
        shape, fortran, dtype = _npy_header(file)
        start = file.tell()
    if dtype.kind not in "iufc":
        return None
    if (missing := start + math.prod(shape) * dtype.itemsize - path.stat().st_size) > 0:
        raise EOFError(f"{missing} bytes of the array are missing")

    def read(box: Box) -> np.ndarray:
        if 0 in shape:
            return np.zeros(shape, dtype)[box]
        return np.array(np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")[box])

    return Stored(shape, read)


def _whole(shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Stored:
    """An array that its format can only give in one piece."""
    loaded = cache(load)
    return Stored(shape, lambda box: loaded()[box])


def _npy(path: Path, _: ExitStack) -> dict[str, Stored | None]:
    return {path.stem: _mapped(path, 0)}


def _npz(path: Path, stack: ExitStack) -> dict[str, Stored | None]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    found: dict[str, Stored | None] = {}
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            continue
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
        if dtype.kind not in "iufc":
            found[name] = None
        elif member.compress_type == zipfile.ZIP_STORED and member.file_size > STREAM_ABOVE_BYTES:
            with path.open("rb") as file:
                file.seek(member.header_offset + 26)  # the lengths of the name and of the extra field
                found[name] = _mapped(path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))
        else:
            found[name] = _whole(shape, partial(_read_member, archive, member))
    return found


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _mat5(path: Path, stack: ExitStack) -> dict[str, Stored | None]:
    from scipy.io import loadmat, whosmat

    file = stack.enter_context(path.open("rb"))

    def load(name: str) -> np.ndarray:
        file.seek(0)
        return loadmat(file, variable_names=[name])[name]

    return {
        name: _whole(shape, partial(load, name)) if kind in _NUMERIC_CLASSES else None
        for name, shape, kind in whosmat(file)
    }


def _hdf5(path: Path, stack: ExitStack, matlab: bool = False) -> dict[str, Stored | None]:
    import h5py

    found: dict[str, Stored | None] = {}

    def read(dataset: Any, box: Box) -> np.ndarray:
        values = dataset[box[::-1]].T if matlab else dataset[box]
        if not values.dtype.names:
            return values
        real, imaginary = sorted(values.dtype.names, key=lambda name: name[0] in "iI")
        channels = values[real].astype(complex_type(values.dtype[real]))
        channels.imag = values[imaginary]
        return channels

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        numeric = item.dtype.kind in "iufc" or sorted(n[0].lower() for n in item.dtype.names or ()) == ["i", "r"]
        kind = item.attrs.get("MATLAB_class", "double")
        numeric &= (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC_CLASSES
        usable = numeric and not item.attrs.get("MATLAB_empty")
        found[name] = Stored(item.shape[::-1] if matlab else item.shape, partial(read, item)) if usable else None

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found


def _torch(path: Path, _: ExitStack) -> dict[str, Stored | None]:
    def read(tensor: torch.Tensor, box: Box) -> np.ndarray:
        part = tensor[box]
        narrow = part.dtype == torch.complex32 or (part.is_floating_point() and part.itemsize < 4)
        return np.array((part.to(torch.complex64) if narrow else part).numpy(force=True))

    def walk(name: str, value: Any) -> Iterator[tuple[str, Stored | None]]:
        if isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from walk(f"{name}/{key}" if name else str(key), item)
        elif isinstance(value, torch.Tensor) and value.dtype != torch.bool:
            yield name or path.stem, Stored(tuple(value.shape), partial(read, value))
        else:
            yield name or path.stem, None

    return dict(walk("", torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))))


_READERS: dict[str, Callable[[Path, ExitStack], dict[str, Stored | None]]] = {
    "NumPy .npy": _npy,
    "NumPy .npz": _npz,
    "MATLAB v5 .mat": _mat5,
    "MATLAB v7.3 .mat": partial(_hdf5, matlab=True),
    "HDF5 .h5": _hdf5,
    "PyTorch .pt": _torch,
}
_SYNONYMS = {".hdf5": ".h5", ".hdf": ".h5", ".he5": ".h5", ".pth": ".pt"}


def _sniff(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(4104)
    if head.startswith(b"\x93NUMPY"):
        return "NumPy .npy"
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048, 4096)):
        return "MATLAB v7.3 .mat" if head.startswith(b"MATLAB") else "HDF5 .h5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB v5 .mat"
    if head.startswith(b"PK"):
        with explained(path), zipfile.ZipFile(path) as archive:
            return "PyTorch .pt" if any(name.endswith("data.pkl") for name in archive.namelist()) else "NumPy .npz"
    return "PyTorch .pt" if head.startswith(b"\x80") and path.suffix.lower() in (".pt", ".pth") else None


def open_arrays(path: Path, stack: ExitStack) -> tuple[dict[str, Stored | None], bool]:
    """Every variable by name, None where it is not numeric, and whether MATLAB's conventions hold."""
    kind = _sniff(path)
    if kind is None:
        raise ValueError(f"{path} is empty, truncated, or not a .npy, .npz, .mat, HDF5 or .pt file.")
    if not kind.endswith(" " + _SYNONYMS.get(path.suffix.lower(), path.suffix.lower())):
        raise ValueError(f"{path} is mislabelled: its content is {kind}. Give it that extension.")
    with explained(path):
        return _READERS[kind](path, stack), kind.startswith("MATLAB")
