"""Measured values in a table: re and im, dB and degrees, magnitude and radians, or power.

A title gives a column's role and unit, and whatever else it says is a label. So "el3 (dB)" and
"el3 phase (deg)" make one quantity, labelled "el_3". No unit is ever inferred from the numbers.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from drivers.arrays import Floats, Numbers
from drivers.errors import InputError
from drivers.files.columns import (
    DECIBELS,
    DEGREES,
    OTHER_DECIBELS,
    UNITS,
    VOLTS,
    WATTS,
    Column,
    words,
)
from drivers.files.table import Table, UnitMissing
from drivers.files.text import quoted
from drivers.files.unused import PHASE_WORDS, kind_of

LARGEST_DB = 300.0
_ROLES = {
    "im": {"im", "imag", "imaginary"},  # First, for HFSS's im(rE).
    "re": {"re", "real"},
    "phase": {*PHASE_WORDS, "ang", "angle"},
    "loss": {"loss", "atten", "attenuation", "att", "il"},
    "power": {"power", "pwr", "gain", "rssi"},
    "magnitude": {"mag", "magnitude", "amp", "ampl", "amplitude", "abs"},
    "level": {"level", "value", "reading", "logmag"},
}
_ROLE_WORDS = {word for group in _ROLES.values() for word in group} | {"log", "part", "measured"}
_NOT_LABELS = _ROLE_WORDS | UNITS
_THROUGH_WORDS = {
    *("insertion", "ins", "transmission", "through", "thru", "forward", "shift", "response"),
    *("relative", "rel", "normalised", "normalized", "norm", "unwrapped", "wrapped", "absolute"),
    *("received", "rx", "output", "out", "actual", "meas", "mean", "avg", "average"),
}
"""These say no more than that a column is the path's own response."""
_ASIDE_WORDS = {"return", "vswr", "swr", "noise", "nf", "isolation", "ref", "reference", "monitor"}
_S_PARAMETER = re.compile(r"(?:^|_)s_(?:(\d)(\d)|(\d+)[_,](\d+))(?:_|$)")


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

    @property
    def ports(self) -> tuple[int, int] | None:
        """To and from, where it is an S-parameter."""
        return s_parameter(self.label)


def s_parameter(label: str) -> tuple[int, int] | None:
    found = _S_PARAMETER.search(label)
    return (int(found[1] or found[3]), int(found[2] or found[4])) if found else None


def role_of(column: Column) -> str:
    """re, im, phase, loss, power, magnitude or level; empty where the title names no value."""
    parts = column.words
    if kind_of(column) == "ignored":
        return ""
    if parts in (("i",), ("q",)):
        return "re" if parts == ("i",) else "im"
    for role, names in _ROLES.items():
        if names.intersection(parts):
            return role
    if _unit(column, [*DECIBELS, "w", "mw", "uw", "lin"]) or column.unit in WATTS:
        return "level"
    return "phase" if column.unit in DEGREES else ""


def _unit(column: Column, units: Collection[str]) -> str:
    """The last of these in the title. HFSS writes more after the unit."""
    return next((word for word in reversed(column.words) if word in units), "")


def _size_unit(column: Column) -> str:
    unit = _unit(column, DECIBELS) or _unit(column, [*WATTS, *VOLTS, "lin"])
    if unit or {"log", "logmag"} & {*column.words}:
        return unit or "db"
    # HFSS leaves the brackets of a plain ratio empty.
    return "lin" if re.match(r"(?i)(mag\(|abs\(|\w*(gain|dir)\w* ).*\[\]", column.title) else ""


def unit_of(slot: str, column: Column, units: Collection[str] = ()) -> str:
    """The unit in which a part of a quantity is read. `units` serves titles with none."""
    if slot == "phase":
        return _unit(column, DEGREES) or next((unit for unit in units if unit in DEGREES), "")
    if slot == "size":
        return _size_unit(column) or next((unit for unit in units if unit in ("db", "lin")), "")
    return _unit(column, VOLTS)


def unconverted_unit(column: Column) -> str:
    """A unit in the title that halo cannot convert, such as "[counts]" or "dBW"."""
    found = re.search(r"\[\s*([^\W\d][^\]]*?)\s*\]", column.text)
    unknown = found[1] if found and not UNITS.intersection(words(found[1])) else ""
    return unknown or _unit(column, OTHER_DECIBELS)


def find_quantities(table: Table, columns: Iterable[Column]) -> list[Quantity]:
    """Group value columns by label, in the order of the table. Other columns are passed over."""
    groups: dict[str, dict[str, Column]] = {}
    for column in columns:
        written = kind_of(column) != "ignored" and table.holds_complex(column)
        role = "complex" if written else role_of(column)
        if not role:
            continue
        parts = column.words
        rest = [
            word
            for word, following in zip(parts, [*parts[1:], ""], strict=False)
            # The S of S21 is not seconds.
            if (word == "s" and following[:1].isdigit()) or word not in _NOT_LABELS
        ]
        label = "" if parts in (("i",), ("q",)) else "_".join(rest)
        slot = role if role in ("complex", "re", "im", "phase") else "size"
        other = groups.setdefault(label, {}).setdefault(slot, column)
        if other is not column:
            raise InputError(
                f"{table.name}: columns {quoted(other.title)} and {quoted(column.title)} "
                "give the same thing: rename or remove one"
            )
    groups = _paired(groups)
    for group in groups.values():
        for have, lack in (("re", "im"), ("im", "re")):
            if have in group and lack not in group:
                raise InputError(
                    f"{table.name}: column {quoted(group[have].title)} has no {lack} beside it"
                )
    return [Quantity(label, _one_form(group)) for label, group in groups.items()]


def _one_form(group: dict[str, Column]) -> dict[str, Column]:
    """Where a value is given in several forms, the most direct."""
    slots = next((form for form in (["complex"], ["re", "im"]) if form[0] in group), list(group))
    return {slot: group[slot] for slot in slots}


def _is_through(label: str) -> bool:
    return set(_S_PARAMETER.sub("", label).split("_")) <= {"", *_THROUGH_WORDS} and (
        s_parameter(label) in (None, (2, 1))
    )


def _paired(groups: dict[str, dict[str, Column]]) -> dict[str, dict[str, Column]]:
    """Join halves whose labels differ, as do "Insertion Loss (dB)" and "Phase Shift (deg)"."""
    values = {label: group for label, group in groups.items() if not _is_other_angle(group)}
    pair: list[str] = []
    if len(values) == 2 and "" in values:
        # "S21 (dB)" beside a plain "Phase (deg)".
        first, second = values.values()
        pair = [] if first.keys() & second.keys() else list(values)
    else:
        for slot in ("size", "phase"):
            lone = [label for label, group in values.items() if group.keys() == {slot}]
            through = list(filter(_is_through, lone))
            if not through and slot == "size":
                through = [label for label in lone if not is_aside(values[label][slot])]
            elif not through:
                through = [label for label in lone if is_phase_error(values[label][slot])]
            chosen = [""] if "" in through else through
            pair += chosen if len(chosen) == 1 else []
    if len(pair) != 2:
        return groups
    label = max(pair, key=lambda label: (not _is_through(label), bool(s_parameter(label))))
    if _is_through(label) and not s_parameter(label) and ("" in pair or "" not in groups):
        label = ""
    joined = groups[pair[0]] | groups[pair[1]]
    return {label: joined} | {name: group for name, group in groups.items() if name not in pair}


def _is_other_angle(group: dict[str, Column]) -> bool:
    """An angle on its own that is not the phase of a reading: a direction, or a spread."""
    if group.keys() != {"phase"}:
        return False
    column = group["phase"]
    kind = kind_of(column)
    if is_phase_error(column):
        return False
    if kind == "intended":
        return not PHASE_WORDS.intersection(column.words)
    return kind not in ("phase", "angle") and not set(column.name.split("_")) <= _ROLE_WORDS


def is_phase_error(column: Column) -> bool:
    """Against a nominal phase of zero, as for an attenuator or a channel, that is its phase."""
    parts = set(column.words)
    spread = parts & {"rms", "std", "standard"}
    return bool(parts & PHASE_WORDS and parts & {"error", "err", "deviation", "dev"} and not spread)


def is_aside(column: Column) -> bool:
    """Whether a value is plainly of something else: a reflection, an error or a reference."""
    ports = s_parameter("_".join(column.words))
    reflection = ports is not None and ports[0] == ports[1]
    other = kind_of(column) in ("remark", "intended", "ignored")
    return reflection or other or bool(_ASIDE_WORDS.intersection(column.words))


def lost_half(quantity: Quantity, unused: Iterable[Column]) -> Column | None:
    """An unused column that could be the phase, or the magnitude, which this quantity lacks."""
    for column in unused:
        role, ports = role_of(column), s_parameter("_".join(column.words))
        if role == "phase":
            lacking = not quantity.is_complex and not _is_other_angle({"phase": column})
        else:
            lacking = bool(role) and not quantity.has_size and bool(_size_unit(column))
        elsewhere = ports is not None and quantity.ports not in (None, ports)
        if lacking and not elsewhere and not is_aside(column):
            return column
    return None


def read_quantity(table: Table, quantity: Quantity, units: Collection[str] = ()) -> Numbers:
    """(rows,) complex voltage ratios, or real linear power where there is no phase.

    Empty cells give NaN. `units` may hold "deg" or "rad", and "db" or "lin", for titles that do
    not say. Power is in milliwatts where the title has a unit of power.
    """
    parts = quantity.parts
    volts = {slot: VOLTS.get(_unit(column, VOLTS), 1.0) for slot, column in parts.items()}
    if "complex" in parts:
        return table.complexes(parts["complex"]) * volts["complex"]
    if "re" in parts:
        real, imaginary = (
            table.numbers(parts[slot], missing=True) * volts[slot] for slot in ("re", "im")
        )
        return np.asarray(real + 1j * imaginary)
    power = _power(table, parts["size"], units) if "size" in parts else np.ones(len(table))
    if "phase" not in parts:
        return power
    column = parts["phase"]
    if not (unit := unit_of("phase", column, units)):
        raise UnitMissing(
            f"{table.name}: column {quoted(column.title)} could be degrees or radians: "
            "add _deg or _rad to its title"
        )
    phase_deg = table.numbers(column, missing=True) * DEGREES[unit]
    return np.asarray(np.sqrt(power) * np.exp(1j * np.radians(phase_deg)))


def size_role(column: Column) -> str:
    """As `role_of`, knowing that a directivity is a power even inside HFSS's mag()."""
    return "power" if {"dir", "directivity"} & {*column.words} else role_of(column)


def _power(table: Table, column: Column, units: Collection[str]) -> Floats:
    role, unit = size_role(column), unit_of("size", column, units)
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
        # HFSS's dB10() and dB20() take that factor whatever they are given.
        if found := re.match(r"dB([12]0)\w*\(", column.title):
            values = values * (10 if role == "power" else 20) / int(found[1])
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
