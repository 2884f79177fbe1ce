"""The table of settings: the codes behind each name that the data uses."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from drivers.backend import CONTINUOUS, Settings
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import DEGREES, Column
from drivers.files.header import NoHeader
from drivers.files.numbers import is_number
from drivers.files.table import Table, read_table, read_untitled
from drivers.files.text import quoted
from drivers.files.unused import column_name, kind_of, not_taken, varies
from drivers.files.values import is_aside
from halo.jobs.common.codes import OFF_GRID
from halo.jobs.imports.context import Context
from halo.jobs.imports.drives import CONTROL_WORDS, Drives, control_of, first_channel, setting_name
from halo.jobs.imports.labels import CHANNEL_WORDS, SETTING_WORDS

_NAME_WORDS = ("label", "name", "id", "index", "codeword", "sector", "entry", "state", "config")
_HEADER_WORDS = (*SETTING_WORDS, "channel", "phase_code", "atten_code")
_GAIN_WORDS = {"gain", "amp", "amplitude", "mag", "magnitude", "weight", "vga", "atten", "att"}


def read_settings(path: Path, context: Context) -> None:
    """Learn named settings: a row for each, or a row for each of its channels."""
    table, drives = context.retitled(_read(path, context)), context.drives
    named = table.find(*SETTING_WORDS) or _name_column(table)
    channel = table.find(*CHANNEL_WORDS)
    columns = [column for column in table.columns if column is not named and control_of(column)]
    if not any(control_of(column)[0] == "phase" for column in columns):  # type: ignore[index]
        columns += _bare_phases(table, drives)
    if not columns:
        raise InputError(
            f"{path} has no column of codes; it has {table.titles()}: "
            "name them, as in --column 'W*=phase_*_deg'"
        )
    if named:
        names = [setting_name(text) for text in table.texts(named)]
        context.ledger.use(named, "setting's name")
    elif channel:
        raise InputError(f"{path} has no column setting; it has {table.titles()}")
    else:
        names = [str(row) for row in range(len(table))]
        context.ledger.note(f"{path} names no settings, so its rows are settings 0 to {names[-1]}")
    if channel:
        columns = _read_long(table, names, channel, columns, drives)
    else:
        for row, place in enumerate(drives.from_wide(table, columns)):
            if drives.named.setdefault(names[row], int(place)) != place:
                raise table.error(row, f"setting {quoted(names[row])} is given twice")
    controls = {(control_of(column) or ("",))[0] for column in columns}
    controls |= {"atten"} if drives.channels.atten_states == 1 else set()
    for column in not_taken(table, [named, channel, *columns]):
        if _could_be_a_control(column, controls, bool(channel)) and varies(table, column):
            raise InputError(
                f"{path}: column {column_name(column)} could set the channels: say what it is, "
                f"as in --column '{column.title}=atten_code' or '{column.title}=ignore'"
            )
        context.ledger.leave(column)


def _read(path: Path, context: Context) -> Table:
    if path.suffix.lower() == ".mat":
        from halo.jobs.imports.matlab import read_matlab_settings

        return read_matlab_settings(path, context)
    try:
        return read_table(path, _HEADER_WORDS)
    except NoHeader:
        pass
    try:
        return read_table(path, (*CHANNEL_WORDS, *_NAME_WORDS, "phase", "p", *context.title_words))
    except NoHeader as refusal:
        table = read_untitled(path)
        if len(table.columns) != context.channels:
            raise refusal from None
    columns = tuple(
        column.meaning(f"channel {number}") for number, column in enumerate(table.columns)
    )
    return Table(table.name, columns, table.cells, table.lines, table.marks, table.row_word)


def _name_column(table: Table) -> Column | None:
    for name in _NAME_WORDS:
        if column := table.find(name):
            return column
    first = table.columns[0]
    return first if not first.title or not all(map(is_number, table.texts(first))) else None


def _bare_phases(table: Table, drives: Drives) -> list[Column]:
    """Columns such as "Ant1" that name only a channel, as phases in degrees or as codes."""
    bare = [
        (column, parts[1])
        for column in table.columns
        if len(parts := column.name.split("_")) == 2
        and parts[0] in (*CHANNEL_WORDS, "e")
        and parts[1].isdecimal()
        and column.unit in ("", *DEGREES)
    ]
    if not bare:
        return []
    unit, states = drives.options.angle_unit, drives.channels.phase_states
    if states != CONTINUOUS and not all(column.unit for column, _ in bare):
        values = np.array([table.numbers(column) for column, _ in bare])
        steps = values * DEGREES[unit or "deg"] / 360 * states
        as_codes = np.isin(values, np.arange(states)).all()
        as_angles = drives.options.round_codes or np.abs(steps - steps.round()).max() <= OFF_GRID
        if (as_codes and as_angles and values.any()) or not (as_codes or unit):
            stem = bare[0][0].title.rstrip("0123456789")
            raise InputError(
                f"{table.name}: column {quoted(bare[0][0].title)} could hold codes or angles: "
                f"give --column '{stem}*=phase_code' or '{stem}*=phase_deg'"
            )
        unit = "" if as_codes else unit
    return [column.meaning(f"phase {number} {column.unit or unit}") for column, number in bare]


def _could_be_a_control(column: Column, controls: set[str], long: bool) -> bool:
    """Whether it belongs to one channel, and could be a control that no other column gives."""
    if not (long or any(word.isdecimal() for word in column.words)) or is_aside(column):
        return False
    kind = kind_of(column)
    gain = bool(_GAIN_WORDS.intersection(column.words)) and "atten" not in controls
    switch = kind == "switch" and control_of(column) is None
    return gain or switch or (kind == "phase" and "phase" not in controls)


def _read_long(
    table: Table, names: list[str], numbered: Column, columns: list[Column], drives: Drives
) -> list[Column]:
    """From a row for each channel. Gives the columns of codes that it used."""
    count, channel = drives.channels.count, table.integers(numbered)
    channel = channel - first_channel(channel, count, drives.options.first_channel, table.name)
    drives.ledger.use(numbered, "channel")
    distinct, setting = np.unique(names, return_inverse=True)
    limits.VALUES.check(3 * len(distinct) * count, table.name)
    _, first = np.unique(setting * count + channel, return_index=True)
    if len(first) < len(table):
        row = int(np.setdiff1d(np.arange(len(table)), first)[0])
        raise table.error(row, f"setting {quoted(names[row])} gives this channel twice")
    # A channel that a setting leaves out is off.
    held = {control: np.zeros((len(distinct), count)) for control in CONTROL_WORDS}
    held["on"][setting, channel] = 1
    used = []
    for control, values in held.items():
        if own := [column for column in columns if control_of(column) == (control, None)]:
            # Codes win over the same control given in degrees or dB.
            used.append(min(own, key=lambda column: bool(column.unit)))
            values[setting, channel] = drives.codes(table, used[-1], control)
    places = drives.add(Settings.of(held["phase"], held["atten"], held["on"]))
    by_name = dict(zip(distinct.tolist(), places.tolist(), strict=True))
    drives.named = {name: by_name[name] for name in names}
    return used
