"""Nested values, written as MATLAB and Octave write them. A dict is a struct and an object array is a cell."""

import itertools
import struct

import h5py
import numpy as np
import scipy.sparse
from scipy.io import savemat


def cell(items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, len(items)))


def struct_array(items, shape=None):
    array = np.empty(len(items), [(name, object) for name in items[0]])
    for index, item in enumerate(items):
        array[index] = tuple(item.values())
    return array.reshape(shape or (1, len(items)))


def _stored(array):
    if not np.iscomplexobj(array):
        return array.T
    parts = np.empty(array.T.shape, [("real", array.real.dtype), ("imag", array.real.dtype)])
    parts["real"], parts["imag"] = array.T.real, array.T.imag
    return parts


def write_v73(path, variables):
    """A 512-byte header, reversed axes, a real/imag compound, and cells as references into #refs#."""
    names = map(str, itertools.count())

    def references(values):
        pointers = [put(file.require_group("#refs#"), next(names), value).ref for value in values.T.flat]
        return np.array(pointers, h5py.ref_dtype).reshape(values.T.shape)

    def put(group, name, value):
        kind = "double"
        if isinstance(value, str):
            group[name], kind = np.array([[ord(letter)] for letter in value], np.uint16), "char"
        elif scipy.sparse.issparse(value):
            group.create_group(name).update(data=_stored(value.data), ir=value.indices, jc=value.indptr)
            group[name].attrs["MATLAB_sparse"] = value.shape[0]
        elif isinstance(value, dict):
            inner, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(inner, field, item)
        elif value.dtype.names:
            inner, kind = group.create_group(name), "struct"
            inner.update({field: references(value[field]) for field in value.dtype.names})
        elif value.dtype == object:
            group[name], kind = references(value), "cell"
        else:
            group[name] = _stored(value)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_octave(path, variables):
    """As `save -hdf5` of Octave 7: each value is a group of its type and its data."""

    def put(group, name, value):
        item = group.create_group(name)
        item.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, str):
            kind, item["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
        elif scipy.sparse.issparse(value):
            kind, (rows, columns) = "sparse complex matrix", value.shape
            item.create_group("value").update(nr=rows, nc=columns, data=_stored(value.data)[:, None])
            item["value"].update(ridx=value.indices[:, None], cidx=value.indptr[:, None])
        elif isinstance(value, dict) or value.dtype.names:
            kind, inner = "scalar struct" if isinstance(value, dict) else "struct", item.create_group("value")
            for field in value if isinstance(value, dict) else value.dtype.names:
                put(inner, field, value[field])
        elif value.dtype == object:
            kind, item["value/dims"] = "cell", value.shape[::-1]
            for index, element in enumerate(value.T.flat):
                put(item["value"], f"_{index:0{len(str(value.size))}}", element)
        else:
            kind, item["value"] = "complex matrix" if np.iscomplexobj(value) else "matrix", _stored(value)
        item["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


def add_v5_string(path, name):
    """Append the opaque variable that MATLAB writes for a `string`."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    handle = (
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 1, 1))
        + element(1, b"")
        + element(6, bytes(4))
    )
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    with path.open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, handle)))


MATLAB = {"v5": savemat, "v7.3": write_v73, "octave": write_octave}
