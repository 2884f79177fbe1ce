"""The variables of a MATLAB file of version 5 to 7.3."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from drivers.arrays import Numbers
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.text import check_file, quoted

DEEPEST_STRUCT = 4
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_NOT_NUMERIC = np.empty(0)


def read_variables(
    path: Path, is_data: Callable[[str, Numbers], bool]
) -> tuple[dict[str, Numbers], list[str]]:
    """Numeric arrays without their axes of length 1, and the names of all other variables.

    A struct's fields count as variables.
    """
    check_file(path)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                found = list(_from_hdf5(file, path, DEEPEST_STRUCT))
        else:
            limits.VALUES.check(sum(math.prod(shape) for _, shape, _ in whosmat(path)), path)
            loaded = loadmat(path, simplify_cells=True)
            found = list(_from_struct(loaded, lists=False))
            # Beside plain arrays of values, cells and struct arrays are notes.
            if not any(is_data(name, array) for name, array in found if array.size > 1):
                found = list(_from_struct(loaded, lists=True))
    except (
        MatReadError,
        OSError,
        ValueError,
        TypeError,
        IndexError,
        KeyError,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} is cut short, or is not a MATLAB file ({quoted(str(error))})"
        ) from None
    variables: dict[str, Numbers] = {}
    for name, array in found:
        if array.size and name in variables:
            raise InputError(f"{path} holds {name} in more than one struct: save one set to a file")
        if array.size:
            variables[name] = np.squeeze(array)
    return variables, [name for name, array in found if not array.size]


def _from_struct(struct: Mapping[str, Any], lists: bool) -> Iterator[tuple[str, Numbers]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _from_struct(value, lists)
        elif not name.startswith("__"):
            yield from (
                _from_value(name, value) if lists or not _is_list(value) else [(name, _NOT_NUMERIC)]
            )


def _is_list(value: object) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def _from_value(name: str, value: object) -> Iterator[tuple[str, Numbers]]:
    """A struct array gives its fields, and a cell array of like arrays one array, along axis 0."""
    listed = _is_list(value)
    items = list(np.ravel(value) if isinstance(value, np.ndarray) else value) if listed else []  # type: ignore[call-overload]
    if items and all(isinstance(item, dict) for item in items):
        yield from _from_struct({key: [item.get(key) for item in items] for key in items[0]}, True)
        return
    try:
        flat = not listed or not isinstance(value, np.ndarray) or value.ndim == 1
        array = np.asarray(items if listed else value) if flat else _NOT_NUMERIC
    except ValueError:  # Of unequal lengths.
        array = _NOT_NUMERIC
    yield name, array if array.dtype.kind in "biufc" else _NOT_NUMERIC


def _from_hdf5(group: h5py.Group, path: Path, depth: int) -> Iterator[tuple[str, Numbers]]:
    for name in group:
        # "#refs#" holds the insides of cells and objects, and a link could lead to another file.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
        if isinstance(item, h5py.Group):
            if depth and "MATLAB_sparse" not in item.attrs:
                yield from _from_hdf5(item, path, depth - 1)
        elif kind.startswith(_NUMERIC_CLASSES) and "MATLAB_empty" not in item.attrs:
            limits.VALUES.check(item.size, path)
            if item.external or item.is_virtual:
                continue
            # MATLAB stores columns first, so HDF5 shows the axes reversed.
            array = np.asarray(item[()]).T
            if array.dtype.names == ("real", "imag"):
                array = array["real"] + 1j * array["imag"]
            yield name, array if array.dtype.kind in "biufc" else _NOT_NUMERIC
        else:
            yield name, _NOT_NUMERIC
