"""CST's far field as ASCII: two angles, the total, two components with phases, the axial ratio.

    Theta [deg.]  Phi [deg.]  Abs(Dir.)[dBi]  Abs(Theta)[dBi]  Phase(Theta)[deg.]  Abs(Phi)[dBi] ...

Only the total's title says whether the components are powers or fields.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import HERTZ, Column
from drivers.files.frequencies import show_frequency
from drivers.files.table import Table, read_table
from drivers.files.text import quoted, read_text
from drivers.files.values import Quantity, read_quantity
from sim_backends.array.polarisation import Component
from sim_backends.solver_files.far_field import FarField, gain_scale, grid_from_rows, to_spherical

_TITLE = re.compile(r"(?i)(abs|phase)\(\s*([\w. ]+?)[\s.]*\)\s*(?:\[(.*)\])?")
_GAINS = ("dir", "gain", "grlz", "realized gain")
_FIELDS = ("e", "v")
_PAIRS: dict[tuple[str, ...], tuple[Component, Component]] = {
    ("theta", "phi"): ("theta", "phi"),
    ("horiz", "verti"): ("x", "y"),
}


def is_cst_ascii(path: Path) -> bool:
    try:
        start = "" if path.suffix.lower() in (".xml", ".json") else read_text(path)[:5000]
    except InputError:
        return False
    return bool(re.search(r"(?i)\[deg\.\s*\].*abs\(.*phase\(", start))


def _parts(table: Table) -> list[tuple[Column, str, str, str]]:
    """The five columns of values, each with Abs or Phase, of what, and its unit; or nothing."""
    found = [
        (column, match[1].lower(), match[2].lower(), (match[3] or "").replace(" ", "").lower())
        for column in table.columns
        if (match := _TITLE.fullmatch(column.title))
    ]
    return found if [each[1] for each in found] == ["abs", "abs", "phase", "abs", "phase"] else []


def with_cst_meanings(table: Table) -> Table:
    """The table with titles that say in full what CST's do. Any other passes unchanged."""
    if not (parts := _parts(table)):
        return table
    columns = list(table.columns)
    total = parts[0][2]
    if total not in (*_GAINS, *_FIELDS, "h", "p"):
        raise InputError(
            f"{table.name}: {quoted(parts[0][0].title)} is not an antenna's pattern: "
            "export realised gain or the E-pattern"
        )
    size = "power" if total in (*_GAINS, "p") else "magnitude"
    columns[parts[0][0].index] = parts[0][0].meaning("unused")
    for column, function, name, unit in parts[1:]:
        label = f"E_{name}" if name in ("theta", "phi") else name
        scale = "dBi" if unit == "dbi" else "dB" if unit.startswith("db") else "lin"
        text = f"{label} phase deg" if function == "phase" else f"{label} {size} {scale}"
        columns[column.index] = column.meaning(text)
    for column in table.columns:
        if column.name.startswith("ax_ratio"):
            columns[column.index] = column.meaning("unused")
    return replace(table, columns=tuple(columns))


def read_cst_ascii(path: Path, frequencies_hz: Sequence[float]) -> list[list[FarField]]:
    """The one pattern, phase-referenced to the solver's origin."""
    table = with_cst_meanings(read_table(path, ("theta", "phi", "abs")))
    limits.DIRECTIONS.check(len(table), path)
    parts, theta, phi = _parts(table), table.find("theta"), table.find("phi")
    names = tuple(name[:5] for _, _, name, _ in parts[1::2])
    if not (theta and phi) or names not in _PAIRS or parts[0][2] not in (*_GAINS, *_FIELDS):
        raise InputError(
            f"{path} is a CST ASCII export of {table.titles()}: export realised gain in theta and "
            "phi, with spherical or Ludwig 3 horizontal and vertical components, or as a .ffs"
        )
    _check_frequency(path, frequencies_hz[0])
    pair = np.stack(
        [
            read_quantity(table, Quantity("", {"size": parts[n][0], "phase": parts[n + 1][0]}))
            for n in (1, 3)
        ],
        axis=-1,
    )
    if np.isnan(pair).any():
        raise table.error(int(np.isnan(pair).any(axis=1).argmax()), "a value is missing")
    is_gain = parts[0][2] in _GAINS
    field = to_spherical(pair, _PAIRS[names], table.numbers(phi)) / (
        gain_scale(1.0) if is_gain else 1
    )
    grid = grid_from_rows(
        table.numbers(theta),
        table.numbers(phi),
        field.view(float),
        lambda text: table.error(0, text),
    )
    pattern = FarField(*grid, 1.0 if is_gain else None, origin_m=np.zeros(3), one_frequency=True)
    return [[pattern]] * len(frequencies_hz)


def _check_frequency(path: Path, frequency_hz: float) -> None:
    """CST names the file "farfield (f=10) [1]", in the unit of its project."""
    found = re.search(r"\(f=(\d+(?:\.\d+)?)\)", path.name)
    scales = np.array(list(HERTZ.values()))
    if found and not np.isclose(float(found[1]) * scales, frequency_hz, rtol=1e-3).any():
        raise InputError(
            f"{path} is named for another frequency than {show_frequency(frequency_hz)}"
        )
