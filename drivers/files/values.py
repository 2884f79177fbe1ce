"""Measured values in a table: re and im, dB and degrees, magnitude and radians, or power.

A title gives a column's role and unit, and whatever else it says is a label. So "el3 (dB)" and
"el3 phase (deg)" make one quantity, labelled "el_3". No unit is ever inferred from the numbers.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from drivers.arrays import Floats, Numbers
from drivers.errors import InputError
from drivers.files.columns import DECIBELS, DEGREES, UNITS, VOLTS, WATTS, Column
from drivers.files.table import Table, UnitMissing
from drivers.files.text import quoted

LARGEST_DB = 300.0
_ROLES = {
    "im": {"im", "imag", "imaginary"},  # First, for HFSS's im(rE).
    "re": {"re", "real"},
    "phase": {"phase", "ph", "pha", "phs", "arg", "ang", "angle"},
    "loss": {"loss", "atten", "attenuation", "att", "il"},
    "power": {"power", "pwr", "gain", "rssi"},
    "magnitude": {"mag", "magnitude", "amp", "ampl", "amplitude", "abs"},
    "level": {"level", "value", "reading", "logmag"},
}
_ROLE_WORDS = {word for group in _ROLES.values() for word in group} | {"log", "part", "measured"}


@dataclass(frozen=True, eq=False)
class Quantity:
    """The columns that together give one value in each row."""

    label: str
    parts: dict[str, Column]
    """By role: complex, or re and im, or size and phase, or one of the last two alone."""

    @property
    def is_complex(self) -> bool:
        return bool(self.parts.keys() & {"complex", "re", "phase"})

    @property
    def has_size(self) -> bool:
        return bool(self.parts.keys() & {"complex", "re", "size"})


def _role(column: Column) -> str:
    parts = column.words
    if parts in (("i",), ("q",)):
        return "re" if parts == ("i",) else "im"
    for role, names in _ROLES.items():
        if names.intersection(parts):
            return role
    if _unit(column, [*DECIBELS, *WATTS, "lin"]):
        return "level"
    return "phase" if column.unit in DEGREES else ""


def _unit(column: Column, units: Collection[str]) -> str:
    return next((word for word in column.words if word in units), "")


def find_quantities(table: Table, columns: Iterable[Column]) -> list[Quantity]:
    """Group value columns by label, in the order of the table. Other columns are passed over."""
    groups: dict[str, dict[str, Column]] = {}
    for column in columns:
        role = "complex" if table.holds_complex(column) else _role(column)
        if not role:
            continue
        parts = column.words
        rest = [word for word in parts if word not in _ROLE_WORDS and word not in UNITS]
        label = "" if parts in (("i",), ("q",)) else "_".join(rest)
        slot = role if role in ("complex", "re", "im", "phase") else "size"
        other = groups.setdefault(label, {}).setdefault(slot, column)
        if other is not column:
            raise InputError(
                f"{table.name}: columns {quoted(other.title)} and {quoted(column.title)} "
                "give the same thing: rename or remove one"
            )
    # "S21 (dB)" beside a plain "Phase (deg)" is one quantity.
    if len(groups) == 2 and "" in groups:
        (label,) = set(groups) - {""}
        if not groups[""].keys() & groups[label].keys():
            groups = {label: groups[label] | groups[""]}
    for group in groups.values():
        for have, lack in (("re", "im"), ("im", "re")):
            if have in group and lack not in group:
                raise InputError(
                    f"{table.name}: column {quoted(group[have].title)} has no {lack} beside it"
                )
    return [Quantity(label, group) for label, group in groups.items()]


def read_quantity(table: Table, quantity: Quantity, units: Collection[str] = ()) -> Numbers:
    """(rows,) complex voltage ratios, or real linear power where there is no phase.

    Empty cells give NaN. `units` may hold "deg" or "rad", and "db" or "lin", for titles that do
    not say. Power is in milliwatts where the title has a unit of power.
    """
    parts = quantity.parts
    if "complex" in parts:
        return table.complexes(parts["complex"])
    if "re" in parts:
        real, imaginary = (
            table.numbers(parts[role], missing=True) * VOLTS.get(parts[role].unit, 1.0)
            for role in ("re", "im")
        )
        return np.asarray(real + 1j * imaginary)
    power = _power(table, parts["size"], units) if "size" in parts else np.ones(len(table))
    if "phase" not in parts:
        return power
    column = parts["phase"]
    unit = _unit(column, DEGREES) or next((unit for unit in units if unit in DEGREES), "")
    if not unit:
        raise UnitMissing(
            f"{table.name}: column {quoted(column.title)} could be degrees or radians: "
            "add _deg or _rad to its title"
        )
    phase_deg = table.numbers(column, missing=True) * DEGREES[unit]
    return np.asarray(np.sqrt(power) * np.exp(1j * np.radians(phase_deg)))


def _power(table: Table, column: Column, units: Collection[str]) -> Floats:
    role = _role(column)
    unit = _unit(column, [*DECIBELS, *WATTS, *VOLTS, "lin"])
    unit = unit or ("db" if {"log", "logmag"} & {*column.words} else "")
    unit = unit or next((unit for unit in units if unit in ("db", "lin")), "")
    if not unit:
        raise UnitMissing(
            f"{table.name}: column {quoted(column.title)} could be dB or linear: "
            "add _db or _lin to its title"
        )
    if unit == "lin" and role not in ("power", "magnitude"):
        raise InputError(
            f"{table.name}: column {quoted(column.title)} could be a voltage or a power: "
            "put magnitude or power in its title"
        )
    values = table.numbers(column, missing=True, infinite=unit in DECIBELS)
    if unit in DECIBELS:
        # Loss is written with either sign, and never means gain throughout.
        if role == "loss" and np.nansum(values) > 0:
            values = -values
        bad, problem = values > LARGEST_DB, "is too large to be in dB"
    else:
        bad, problem = values < 0, "is negative, so it cannot be linear"
    if bad.any():
        raise table.error(int(bad.argmax()), f"{quoted(column.title)} {problem}")
    if unit in DECIBELS:
        return 10.0 ** (values / 10.0)
    if unit in WATTS:
        return values * WATTS[unit] * 1e3
    return values if role == "power" and unit == "lin" else (values * VOLTS.get(unit, 1.0)) ** 2
