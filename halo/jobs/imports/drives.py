"""What the channels were set to: code columns in a log, or a separate table of settings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.backend import CONTINUOUS, Settings
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import DEGREES, Column
from drivers.files.numbers import is_number, parse_number
from drivers.files.table import Table, UnitMissing, read_table
from drivers.files.text import quoted
from halo.jobs.imports.labels import CHANNEL_WORDS, SETTING_WORDS
from halo.jobs.imports.records import Options
from sim_backends.array.channels import Channels

CONTROL_WORDS = {
    "phase": {"phase", "ph", "p", "ps"},
    "atten": {"atten", "attenuation", "att", "a"},
    "on": {"on", "enable", "enabled"},
}
CODE_WORDS = {"code", "codes", "state", "states", "set"}
_SWITCH = {"on": 1, "true": 1, "yes": 1, "1": 1, "off": 0, "false": 0, "no": 0, "0": 0}
OFF_GRID = 0.01
"""In steps: degrees or dB further than this from a state do not name it."""


def control_of(column: Column) -> tuple[str, int | None] | None:
    """The control that a title such as "ch3 phase code" or "a3" sets, and its channel if any."""
    numbers = [int(word) for word in column.words if word.isdecimal()]
    words = {word for word in column.words if not word.isdecimal()} - {*CHANNEL_WORDS, column.unit}
    for control, names in CONTROL_WORDS.items():
        named = words & names or (control == "phase" and words & CODE_WORDS)
        fitting = {"phase": DEGREES, "atten": ("db",), "on": ()}[control]
        if named and words <= names | CODE_WORDS and column.unit in ("", *fitting):
            return (control, numbers[0] if numbers else None) if len(numbers) < 2 else None
    return None


def first_channel(numbers: Iterable[float], count: int, stated: int | None, where: str) -> int:
    """Whether these channel numbers count from 0 or from 1."""
    seen = sorted(set(numbers))
    low, high = seen[0], seen[-1]
    fitting = [base for base in (0, 1) if low >= base and high < count + base]
    if not fitting or (stated is not None and stated not in fitting):
        raise InputError(
            f"{where} has channels {low:g} to {high:g}, but the project has {count}"
            + ("" if stated is None else f" counted from {stated}")
        )
    if stated is None and len(fitting) == 2:
        raise InputError(
            f"{where} has channels {low:g} to {high:g} of {count}, which could count from 0 or "
            "from 1: say which with --first-channel"
        )
    return fitting[0] if stated is None else stated


def setting_name(text: str) -> str:
    """ "03", "3" and "3.0" name the same setting."""
    plain = is_number(text) and "," not in text and "." not in text.removesuffix(".0")
    return f"{parse_number(text):.15g}" if plain else text.strip().casefold()


@dataclass
class Drives:
    """Every setting that the import has met, each stored once."""

    channels: Channels
    options: Options
    named: dict[str, int] = field(default_factory=dict)
    """From the table of settings."""
    _places: dict[bytes, int] = field(default_factory=dict)

    def add(self, settings: Settings) -> Ints:
        """(S,) the place of each."""
        rows = np.stack([settings.phase, settings.atten, settings.on], axis=1) + 0.0
        places = self._places
        return np.array([places.setdefault(row.tobytes(), len(places)) for row in rows], dtype=int)

    def settings(self) -> Settings:
        rows = np.frombuffer(b"".join(self._places)).reshape(-1, 3, self.channels.count)
        return Settings.of(rows[:, 0], rows[:, 1], rows[:, 2])

    def lookup(self, name: str, where: str) -> int:
        if not self.named:
            raise InputError(
                f"{where} names setting {quoted(name)}: give the codes of each with --settings FILE"
            )
        if setting_name(name) not in self.named:
            raise InputError(f"{where}: setting {quoted(name)} is not in the table of settings")
        return self.named[setting_name(name)]

    def states(self, control: str) -> int:
        return self.channels.phase_states if control == "phase" else self.channels.atten_states

    def codes(self, table: Table, column: Column, control: str) -> Floats:
        """(rows,) in the form that `Settings` holds."""
        if control == "on":
            switches = [_SWITCH.get(setting_name(cell), -1) for cell in table.texts(column)]
            if -1 in switches:
                raise table.error(switches.index(-1), f"{quoted(column.title)} must be 1 or 0")
            return np.array(switches, dtype=float)
        values, states = table.numbers(column), self.states(control)
        unit = column.unit
        if states == CONTINUOUS:
            # Under a "code" title these are the degrees and dB that `halo export` writes.
            unit = unit or ("deg" if CODE_WORDS & {*column.words} else self.options.angle_unit)
            if control == "phase" and not unit:
                raise UnitMissing(
                    f"{table.name}: column {quoted(column.title)} could be degrees or radians: "
                    "add _deg or _rad to its title"
                )
            return values * DEGREES[unit] if control == "phase" else np.abs(values)
        codes = self._from_unit(table, column, control, values) if unit else values
        bad = (np.abs(codes - np.round(codes)) > OFF_GRID) | (codes < 0) | (codes > states - 0.5)
        if bad.any():
            row = int(bad.argmax())
            raise table.error(
                row,
                f"{quoted(column.title)} is {values[row]:g}, which is none of the project's "
                f"{control} codes (0 to {states - 1}); check [channels] and the column's unit",
            )
        return np.round(codes)

    def _from_unit(self, table: Table, column: Column, control: str, values: Floats) -> Floats:
        channels = self.channels
        if (channels.phase_table if control == "phase" else channels.atten_table) is not None:
            raise InputError(
                f"{table.name}: column {quoted(column.title)} must hold codes, "
                f"since the project has a {control} table"
            )
        if control == "atten":
            return np.abs(values) / channels.atten_step_db
        steps = values * DEGREES[column.unit] / 360.0 * channels.phase_states
        return np.asarray(np.round(steps) % channels.phase_states + np.abs(steps - np.round(steps)))

    def from_wide(self, table: Table, columns: Sequence[Column]) -> Ints:
        """(rows,) places, from one column for each channel and control."""
        count = self.channels.count
        limits.VALUES.check(3 * len(table) * count, table.name)
        controls = {"phase": 0.0, "atten": 0.0, "on": 1.0}
        held = {name: np.full((len(table), count), value) for name, value in controls.items()}
        found = [(column, *(control_of(column) or ("", 0))) for column in columns]
        for control, values in held.items():
            own = sorted(((n or 0, c.index) for c, kind, n in found if kind == control))
            numbers = [number for number, _ in own]
            if own and numbers not in (list(range(count)), list(range(1, count + 1))):
                raise InputError(
                    f"{table.name} has {len(own)} {control} columns, numbered {numbers[0]} to "
                    f"{numbers[-1]}; the project needs one for each of {count} channels"
                )
            for channel, (_, index) in enumerate(own):
                values[:, channel] = self.codes(table, table.columns[index], control)
        return self.add(Settings.of(held["phase"], held["atten"], held["on"]))

    def read_settings(self, path: Path) -> None:
        """Learn named settings: a row for each, or a row for each of its channels."""
        table = read_table(path, (*SETTING_WORDS, "channel", "phase_code", "atten_code"))
        names = [setting_name(text) for text in table.texts(table.require(*SETTING_WORDS))]
        columns = [column for column in table.columns if control_of(column)]
        if not columns:
            raise InputError(f"{path} has no column of codes; it has {table.titles()}")
        channel_column = table.find(*CHANNEL_WORDS)
        if channel_column is None:
            for row, place in enumerate(self.from_wide(table, columns)):
                if self.named.setdefault(names[row], int(place)) != place:
                    raise table.error(row, f"setting {quoted(names[row])} is given twice")
            return
        count, channel = self.channels.count, table.integers(channel_column)
        channel = channel - first_channel(channel, count, self.options.first_channel, str(path))
        distinct, setting = np.unique(names, return_inverse=True)
        limits.VALUES.check(3 * len(distinct) * count, path)
        _, first = np.unique(setting * count + channel, return_index=True)
        if len(first) < len(table):
            row = int(np.setdiff1d(np.arange(len(table)), first)[0])
            raise table.error(row, f"setting {quoted(names[row])} gives this channel twice")
        # A channel that a setting leaves out is off.
        held = {control: np.zeros((len(distinct), count)) for control in CONTROL_WORDS}
        held["on"][setting, channel] = 1
        for control, values in held.items():
            own = [column for column in columns if control_of(column) == (control, None)]
            if own:
                # Codes win over the same control given in degrees or dB.
                best = min(own, key=lambda column: bool(column.unit))
                values[setting, channel] = self.codes(table, best, control)
        places = self.add(Settings.of(held["phase"], held["atten"], held["on"]))
        self.named = dict(zip(distinct.tolist(), places.tolist(), strict=True))
