"""Element positions, and optionally the way each faces, from a table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import METRES, Column, words
from drivers.files.table import Table, read_table
from drivers.files.unused import SWITCH_WORDS, could_matter, kind_of, name_unused, not_taken, varies
from sim_backends.array.layouts import Layout, facing

_POSITION = {a: (a, f"{a}_pos", f"pos_{a}", f"{a}_position", f"position_{a}") for a in "xyz"}
_NORMAL = {a: (f"n{a}", f"n_{a}", f"normal_{a}") for a in "xyz"}
_LABELS = ("element", "elem", "el", "antenna", "ant")
_SWITCHES = {*SWITCH_WORDS, "used", "dummy"}
_TURNS = {"rotation", "rot", "rotate", "roll", "tilt", "orientation", "yaw"}


def read_positions(path: str | Path, wavelength_m: float, unit: str = "") -> Layout:
    """Columns x, y and z, of which any may be left out, and optionally nx, ny and nz.

    `unit` serves titles that carry none. Rows count in file order, or by the numbers in a
    column `element`, such as 2 or E2.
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
    label, order = _order(table)
    positions_m = _vectors(table, columns) * scales
    if len(table) > 1 and not np.ptp(positions_m, axis=0).any():
        raise InputError(f"{path}: every element is at the same place")
    normal_columns = [table.find(*names) for names in _NORMAL.values()]
    _name_the_rest(table, not_taken(table, [*columns, *normal_columns, label]), normal_columns)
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


def _order(table: Table) -> tuple[Column | None, Ints]:
    """The column that numbers the elements, if one does, and the rows in its order."""
    column = next(filter(None, map(table.find, _LABELS)), None)
    labels = (
        [re.fullmatch(r"(\D*)(\d{1,15})", cell) for cell in table.texts(column)] if column else []
    )
    found = [label for label in labels if label]
    if len(found) < len(table) or len({label[1].casefold() for label in found}) > 1:
        return None, np.arange(len(table))
    numbers = np.array([int(label[2]) for label in found])
    order = np.argsort(numbers, kind="stable")
    repeated = order[1:][np.diff(numbers[order]) == 0]
    if len(repeated) and not (column and column.name == "element" and not found[0][1]):
        return None, np.arange(len(table))
    if len(repeated):
        raise table.error(int(repeated[0]), f"element {numbers[repeated[0]]} is listed twice")
    return column, order


def _name_the_rest(table: Table, unused: list[Column], normals: list[Column | None]) -> None:
    hint = ""
    for column in unused:
        kind = kind_of(column)
        if kind == "ignored" or not varies(table, column):
            continue
        if _SWITCHES.intersection(column.words):
            raise could_matter(table, column, "a switch", "list only the elements that are there")
        if _TURNS.intersection(column.words) and not any(normals):
            raise could_matter(table, column, "the way each faces", "give nx, ny and nz")
        if kind == "position":
            hint = " (positions come only from x, y and z)"
        elif kind == "switch" and not hint:
            hint = " (elements count by the rows, or by a numbered column element)"
    name_unused(table, unused, hint)
