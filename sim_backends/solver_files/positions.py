"""Element positions, and optionally the way each faces, from a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import METRES, Column, words
from drivers.files.table import Table, read_table
from sim_backends.array.layouts import Layout, facing

_POSITION = {a: (a, f"{a}_pos", f"pos_{a}", f"{a}_position", f"position_{a}") for a in "xyz"}
_NORMAL = {a: (f"n{a}", f"n_{a}", f"normal_{a}") for a in "xyz"}


def read_positions(path: str | Path, wavelength_m: float, unit: str = "") -> Layout:
    """Columns x, y and z, of which any may be left out, and optionally nx, ny and nz.

    `unit` serves titles that carry none. Rows count in file order, or by a column `element`.
    """
    units = METRES | {"lambda": wavelength_m}
    default = "".join(words(unit))
    if unit and default not in units:
        raise InputError(f'{path}: "{unit}" is not a unit of length; use {", ".join(units)}')
    table = read_table(
        path, [name for group in zip(*_POSITION.values(), strict=True) for name in group]
    )
    limits.ELEMENTS.check(len(table), path)
    for column in table.columns:
        if (
            column.name[:2] in ("x_", "y_", "z_")
            and column.name not in _POSITION[column.name[0]]
            and not table.find(*_POSITION[column.name[0]])
        ):
            raise InputError(
                f"{path}: the unit of column {column.name} is not one of {', '.join(units)}"
            )
    columns = [table.find(*names) for names in _POSITION.values()]
    for column in filter(None, columns):
        if default and column.unit and column.unit != default:
            raise InputError(f"{path}: column {column.name} is in {column.unit}, not in {unit}")
    scales = [table.scale(column, units, default) if column else 0.0 for column in columns]
    order = _order(table)
    positions_m = _vectors(table, columns) * scales
    if len(table) > 1 and not np.ptp(positions_m, axis=0).any():
        raise InputError(f"{path}: every element is at the same place")
    normal_columns = [table.find(*names) for names in _NORMAL.values()]
    if not any(normal_columns):
        return Layout(positions_m[order])
    normals = _vectors(table, normal_columns)
    flat = ~normals.any(axis=1)
    if flat.any():
        raise table.error(int(flat.argmax()), "the normal is zero, so it points nowhere")
    return Layout(positions_m[order], facing(normals[order]))


def _vectors(table: Table, columns: list[Column | None]) -> Floats:
    zeros = np.zeros(len(table))
    return np.stack([table.numbers(column) if column else zeros for column in columns], axis=-1)


def _order(table: Table) -> Ints:
    column = table.find("element")
    if column is None or not all(cell.isdecimal() for cell in table.texts(column)):
        return np.arange(len(table))
    numbers = table.integers(column)
    order = np.argsort(numbers, kind="stable")
    repeated = order[1:][np.diff(numbers[order]) == 0]
    if len(repeated):
        raise table.error(int(repeated[0]), f"element {numbers[repeated[0]]} is listed twice")
    return order
