"""MATLAB files of version 5 to 7.3 as tables: each variable becomes a column."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from drivers.arrays import Numbers
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import parse_title
from drivers.files.table import Table
from drivers.files.text import check_file, quoted
from halo.jobs.imports.drives import CODE_WORDS, Drives, control_of
from halo.jobs.imports.labels import CHANNEL_WORDS, SETTING_WORDS
from halo.jobs.imports.tables import COORDINATE_WORDS

DEEPEST_STRUCT = 4
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")


def read_matlab(path: Path, drives: Drives) -> Table:
    """Spread the arrays of values and the vectors along their axes into one long table."""
    variables = _variables(path)
    count = drives.channels.count
    titles = {name: parse_title(0, name) for name in variables}
    codes = {
        name: _code_matrix(path, name, array, count)
        for name, array in variables.items()
        if control_of(titles[name])
        and (CODE_WORDS & {*titles[name].words} or titles[name].name == "on")
        and array.ndim == 2
    }
    axes = {n: a for n, a in variables.items() if titles[n].name in COORDINATE_WORDS}
    values = {n: a for n, a in variables.items() if n not in codes and n not in axes}
    if not values:
        raise InputError(
            f"{path} has no numeric array of measured values; "
            "save a MATLAB table with writetable, and a cell array as a plain one"
        )
    shape = max((array.shape for array in values.values()), key=math.prod)
    limits.VALUES.check(math.prod(shape) * (len(variables) + count * len(codes)), path)
    spread = _Spread(path, shape, [parse_title(0, name).name for name in drives.options.columns])
    columns = {name: array.ravel() for name, array in values.items() if array.shape == shape}
    for name, array in axes.items():
        columns[name] = spread.along(array, name, [titles[name].name])
    for name, matrix in codes.items():
        for channel in range(count):
            columns[f"{name} {channel}"] = spread.along(matrix[:, channel], name, SETTING_WORDS)
    identified = codes or any(titles[n].name in (*CHANNEL_WORDS, *SETTING_WORDS) for n in axes)
    if spread.free() and not identified:
        numbers = np.arange(count) + (drives.options.first_channel or 0)
        columns["channel"] = spread.along(numbers, "the project's channels", CHANNEL_WORDS)
    if spread.free():
        raise InputError(
            f"{path}: nothing says what the axis of length {shape[spread.free()[0]]} is: "
            "save a vector such as theta_deg, frequency_hz or setting beside the values"
        )
    return Table(
        str(path),
        tuple(parse_title(index, name) for index, name in enumerate(columns)),
        list(columns.values()),
        range(1, math.prod(shape) + 1),
        row_word="value",
    )


class _Spread:
    """Matches vectors to the axes of the values by length, or by the order that the user gave."""

    def __init__(self, path: Path, shape: tuple[int, ...], order: list[str]) -> None:
        self.path, self.shape, self.order = path, shape, order
        self.used: set[int] = set()
        if order and len(order) != len(shape):
            raise InputError(f"{path}: --columns must name the {len(shape)} axes of its values")

    def free(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self.used]

    def along(self, array: Numbers, name: str, called: Sequence[str]) -> Numbers:
        if array.ndim == 0:
            return np.full(math.prod(self.shape), array)
        if array.shape == self.shape:  # A plain column, or the output of meshgrid.
            self.used |= {k for k in range(array.ndim) if array.ndim == 1 or np.ptp(array, k).any()}
            return array.ravel()
        fitting = [k for k, size in enumerate(self.shape) if array.shape == (size,)]
        if len(fitting) > 1 and self.order:
            fitting = [axis for axis in fitting if self.order[axis] in called] or fitting
        size = "×".join(map(str, self.shape))
        if not fitting:
            raise InputError(
                f"{self.path}: the {array.size} of {name} fit no axis of {size} values"
            )
        if len(fitting) > 1:
            raise InputError(
                f"{self.path}: {name} could run along more than one axis of the {size} values: "
                "name the axes in order, as in --columns element,theta"
            )
        self.used.add(fitting[0])
        lengths = [-1 if axis == fitting[0] else 1 for axis in range(len(self.shape))]
        return np.broadcast_to(array.reshape(lengths), self.shape).ravel()


def _code_matrix(path: Path, name: str, matrix: Numbers, count: int) -> Numbers:
    """(settings, channels). A square one is taken as it stands."""
    if count not in matrix.shape:
        raise InputError(f"{path}: {name} needs a column for each of the {count} channels")
    return matrix if matrix.shape[1] == count else matrix.T


def _variables(path: Path) -> dict[str, Numbers]:
    """Numeric arrays without their axes of length 1. A struct's fields count as variables."""
    check_file(path)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                found = list(_from_hdf5(file, path, DEEPEST_STRUCT))
        else:
            limits.VALUES.check(sum(math.prod(shape) for _, shape, _ in whosmat(path)), path)
            found = list(_from_struct(loadmat(path, simplify_cells=True)))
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
        if name in variables:
            raise InputError(f"{path} holds {name} in more than one struct: save one set to a file")
        if array.size:
            variables[name] = np.squeeze(array)
    return variables


def _from_struct(struct: Mapping[str, Any]) -> Iterator[tuple[str, Numbers]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _from_struct(value)
        elif isinstance(value, np.ndarray | np.number | int | float | complex):
            array = np.asarray(value)
            if array.dtype.kind in "biufc" and not name.startswith("__"):
                yield name, array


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
            if array.dtype.kind in "biufc":
                yield name, array
