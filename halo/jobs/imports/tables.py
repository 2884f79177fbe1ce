"""From a long or wide table to records."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from drivers.arrays import Numbers
from drivers.errors import InputError
from drivers.files.columns import DEGREES, HERTZ, SECONDS, Column, parse_title, words
from drivers.files.table import Table
from drivers.files.text import quoted
from drivers.files.values import Quantity, find_quantities, read_quantity
from halo.jobs.imports.drives import CODE_WORDS, Drives, control_of
from halo.jobs.imports.labels import ANGLE_WORDS, CHANNEL_WORDS, SETTING_WORDS, read_label
from halo.jobs.imports.records import Coordinates, Records

FREQUENCY_WORDS = ("frequency", "freq", "f")
POLARISATION_WORDS = ("polarisation", "polarization", "pol")
COORDINATE_WORDS = (
    *("theta", "phi", *CHANNEL_WORDS, *SETTING_WORDS, *ANGLE_WORDS),
    *(*FREQUENCY_WORDS, *POLARISATION_WORDS, "time", "t"),
)
HEADER_WORDS = (*COORDINATE_WORDS, "file", "re", "im", "phase", "code", "db", "dbm", "power")
_PREFERRED_LABELS = ("", "s_21", "co", "copol", "co_pol")


class Reader:
    """Takes the coordinate columns out of one table, and leaves the values."""

    def __init__(self, table: Table, drives: Drives) -> None:
        self.table, self.drives, self.options = table, drives, drives.options
        self.left = list(table.columns)
        self.at: Coordinates = {}
        self._read_directions()
        self._read_conditions()
        self._read_drives()

    def take(self, *names: str) -> Column | None:
        column = replace(self.table, columns=tuple(self.left)).find(*names)
        if column:
            self.left.remove(column)
        return column

    def _read_directions(self) -> None:
        table = self.table
        found = {"theta": self.take("theta"), "phi": self.take("phi")}
        if not (found["theta"] and found["phi"]):
            found["angle"] = self._take_angle(other=any(found.values()))
        for name, column in found.items():
            if column:
                scale = table.scale(column, DEGREES, self.options.angle_unit)
                self.at[name] = table.numbers(column) * scale

    def _take_angle(self, other: bool) -> Column | None:
        """A turntable's angle. After a magnitude, a column called "angle" may be its phase."""
        plain = next((column for column in self.left if column.name == "angle"), None)
        rest = [column for column in self.left if column is not plain and not control_of(column)]
        if plain and not any(self._is_phase(column) for column in self.left if column is not plain):
            if other or any(column.name in ANGLE_WORDS for column in rest):
                return self.take(*ANGLE_WORDS[1:])
            if any(c.index < plain.index and find_quantities(self.table, [c]) for c in rest):
                raise InputError(
                    f"{self.table.name}: column {quoted(plain.title)} could be a direction or a "
                    "phase: call it theta, phi or phase"
                )
        return self.take(*ANGLE_WORDS)

    def _is_phase(self, column: Column) -> bool:
        names = {"re", "real", "im", "imag", "i", "q", "phase", "ph", "arg"}
        plain = not CODE_WORDS.intersection(column.words) and names.intersection(column.words)
        return bool(plain) or self.table.holds_complex(column)

    def _read_conditions(self) -> None:
        table = self.table
        if column := self.take(*FREQUENCY_WORDS):
            self.at["frequency"] = table.numbers(column) * table.scale(column, HERTZ)
        # Without a unit it may be a date or a temperature, and nothing depends on it.
        if (column := self.take("time", "t")) and column.unit in SECONDS:
            self.at["time"] = table.numbers(column) * SECONDS[column.unit]
        if column := self.take(*POLARISATION_WORDS):
            names = ["".join(words(cell)).removeprefix("e") for cell in table.texts(column)]
            if len(set(names)) > 1:
                for row, name in enumerate(names):
                    if name not in ("theta", "phi"):
                        raise table.error(row, "keep one polarisation, or call them theta and phi")
                self.at["polarisation"] = (np.array(names) == "phi").astype(float)

    def _read_drives(self) -> None:
        table, drives = self.table, self.drives
        controls = {c: found for c in self.left if (found := control_of(c))}
        others = [column for column in self.left if column not in controls]
        # "phase_3" is a measured value when it has a partner such as "mag_3".
        valued = {w for c in others for w in c.words if w.isdecimal() and "s" not in c.words}
        wide = [
            column
            for column, (_, number) in controls.items()
            if number is not None and (str(number) not in valued or CODE_WORDS & {*column.words})
        ]
        setting = self.take(*SETTING_WORDS)
        if wide:
            self.at["drive"] = drives.from_wide(table, wide)
            self.left = [column for column in self.left if column not in wide]
            return
        if setting:
            names, rows, inverse = np.unique(
                table.texts(setting), return_index=True, return_inverse=True
            )
            places = [
                drives.lookup(name, f"{table.name}, {table.row_word} {table.lines[row]}")
                for name, row in zip(names.tolist(), rows, strict=True)
            ]
            self.at["drive"] = np.array(places)[inverse]
        if column := self.take(*CHANNEL_WORDS):
            self.at["channel"] = self._channel_numbers(column)
        for column, (control, number) in controls.items():
            if number is None and control != "on" and CODE_WORDS & {*column.words}:
                self.at[control] = drives.codes(table, column, control)
                self.left.remove(column)

    def _channel_numbers(self, column: Column) -> Numbers:
        """Cells such as 3, "E3" or "ch 3"."""
        if column.unit:
            raise InputError(
                f"{self.table.name}: column {quoted(column.title)} looks like an elevation: "
                "give directions as theta and phi"
            )
        cells = self.table.texts(column)
        labels = {cell: read_label(cell, self.table.name, "deg").at for cell in set(cells)}
        if all("channel" in label for label in labels.values()):
            return np.array([labels[cell]["channel"] for cell in cells])
        return self.table.integers(column)

    def has_values(self) -> bool:
        return bool(find_quantities(self.table, self.left))

    def records(self, given: Coordinates) -> Iterator[Records]:
        """One for each group of value columns. `given` fills in what the table does not say."""
        table, known = self.table, given | self.at
        bare = "setting" if self.drives.named else "channel"
        if self.at.keys() & {"drive", "channel"}:
            bare = "" if self.at.keys() & {"theta", "angle"} else "angle"
        groups: dict[tuple[tuple[str, float], ...], list[Column]] = {}
        for column in self.left:
            label = read_label(column.title, table.name, self.options.angle_unit, bare)
            rest = parse_title(column.index, label.rest)
            # A title that only says "el3" holds a level, whose unit must come from the options.
            column = replace(
                column, words=rest.words or ("level",) * bool(label.at), unit=rest.unit
            )
            groups.setdefault(tuple(label.at.items()), []).append(column)
        found = {key: self._quantity(columns) for key, columns in groups.items()}
        chosen = {key: quantity for key, quantity in found.items() if quantity}
        if len(chosen) > 1:
            chosen.pop((), None)  # A monitor or reference beside the labelled columns.
        if not chosen:
            raise InputError(
                f"{table.name} has no measured values, such as re and im, level_db and phase_deg, "
                f"or power_dbm; it has {table.titles()}"
            )
        for key, quantity in chosen.items():
            label_at = dict(key)
            if len(chosen) == 1 and known.keys() & {"channel", "drive"}:
                # The number in a lone "Trc1_S21", "CH1_S21" or "rEL3X" is not an element's.
                label_at = {n: v for n, v in key if n not in ("channel", "setting")}
            at = named_drive(label_at, self.drives, table.name)
            yield Records(
                table.name, read_quantity(table, quantity, self.options.units), known | at
            )

    def _quantity(self, columns: list[Column]) -> Quantity | None:
        found = [each for each in find_quantities(self.table, columns) if each.has_size]
        if len(found) > 1:
            preferred = [each for each in found if each.label in _PREFERRED_LABELS]
            if len(preferred) != 1:
                first, second = (next(iter(each.parts.values())).title for each in found[:2])
                raise InputError(
                    f"{self.table.name}: both {quoted(first)} and {quoted(second)} could be the "
                    "reading: remove one, or name the columns with --columns"
                )
            found = preferred
        return found[0] if found else None


def named_drive(label: dict[str, float], drives: Drives, where: str) -> Coordinates:
    """A label's coordinates, with its setting looked up."""
    at: Coordinates = {name: value for name, value in label.items() if name != "setting"}
    if "setting" in label:
        at["drive"] = drives.lookup(f"{label['setting']:.0f}", where)
    return at
