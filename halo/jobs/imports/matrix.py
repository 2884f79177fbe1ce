"""Matrices: one coordinate runs down the rows, and another across the columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.errors import InputError
from drivers.files.blocks import read_preamble
from drivers.files.columns import DEGREES, HERTZ, METRES, Column, parse_title, words
from drivers.files.frequencies import frequency_index
from drivers.files.numbers import is_number, parse_number
from drivers.files.table import LARGEST, Table, UnitMissing
from drivers.files.text import quoted
from drivers.files.unused import cell_values, kind_of
from halo.jobs.imports.context import Context
from halo.jobs.imports.coordinates import FREQUENCY_WORDS, scan_refusal
from halo.jobs.imports.drives import control_of, setting_name
from halo.jobs.imports.labels import ANGLE_WORDS, CHANNEL_WORDS, SETTING_WORDS
from halo.jobs.imports.records import DIRECTION_KEYS, Coordinates

_ANGLES = ("theta", "phi", *ANGLE_WORDS)
_COUNTED = (*CHANNEL_WORDS, *SETTING_WORDS)
_PLACES = ("x", "y")
_AXES = (*_ANGLES, *FREQUENCY_WORDS, *_COUNTED, *_PLACES)
_NUMBERED = re.compile(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)(?:\s+(.*))?")
_ENDS = {"from", "start", "min", "begin", "first", "to", "stop", "max", "end", "last"}


@dataclass(frozen=True, eq=False)
class Matrix:
    table: Table
    across: dict[int, dict[str, float]] = field(default_factory=dict)
    """The coordinate of each column of values, by its index."""


@dataclass(frozen=True)
class _Axis:
    """An option such as "setting", "frequency_ghz" or "theta_deg=-60:5"."""

    title: Column
    steps: tuple[float, float] | None = None

    @classmethod
    def of(cls, text: str, option: str) -> _Axis:
        name, _, steps = text.partition("=")
        title, cells = parse_title(0, name), steps.split(":")
        stepped = len(cells) == 2 and all(map(is_number, cells))
        if title.name not in _AXES or (steps and not stepped):
            raise InputError(
                f"{option} takes element, setting, an angle, a frequency, x or y, with its first "
                f"value and step if the file lacks them, as in {option} theta_deg=-60:5"
            )
        return cls(title, (parse_number(cells[0]), parse_number(cells[1])) if steps else None)

    @property
    def unwritten(self) -> bool:
        return self.steps is not None or self.title.name in _COUNTED

    def texts(self, count: int, context: Context, where: str) -> list[str]:
        """The coordinate of each of so many rows or columns."""
        if self.steps:
            return [f"{self.steps[0] + self.steps[1] * n:.12g}" for n in range(count)]
        names = self.names(context)
        if len(names) != count:
            raise InputError(
                f"{where} has {count} rows or columns for {len(names)} {self.title.name}s"
                + " (--settings names them)" * (not names)
            )
        return names

    def names(self, context: Context) -> list[str]:
        if self.title.name in SETTING_WORDS:
            return list(context.drives.named)
        return [str(n + (context.options.first_channel or 0)) for n in range(context.channels)]


def from_titled(table: Table, context: Context, given: Coordinates) -> Matrix:
    """A table whose last titles may be bare frequencies or angles. Any other passes unchanged."""
    table = _with_down(table, context)
    found = {c.index: m for c in table.columns if (m := _NUMBERED.fullmatch(c.text))}
    numbered = {
        index: match
        for index, match in found.items()
        if is_number(match[1]) and "".join(words(match[2] or "")[:1]) not in (*HERTZ, *DEGREES)
    }
    if not numbered:
        return Matrix(table)
    across = _Axis.of(context.options.across, "--across").title if context.options.across else None
    corner = table.columns[table.block_columns]
    down, _, other = re.sub(r"\s*[\\/|]\s*", "/", corner.text).rpartition("/")
    if down and parse_title(0, other).name in _AXES:
        across = across or parse_title(0, other)
        columns = (corner.meaning(down) if c is corner else c for c in table.columns)
        table = replace(table, columns=tuple(columns))
    cells = {index: match[1] for index, match in numbered.items()}
    across = across or _likely_axis(table, cells, context, given)
    if across is None:
        return Matrix(table)
    return _spread(table, across, cells, {i: m[2] or "" for i, m in numbered.items()}, context)


def _likely_axis(
    table: Table, cells: dict[int, str], context: Context, given: Coordinates
) -> Column | None:
    """None where the numbers count channels or settings, or are angles beside such a column."""
    names = {column.name for column in table.columns}
    listed = bool(names & {*_COUNTED}) or any(map(control_of, table.columns))
    driven = listed or bool(given.keys() & {"channel", "drive"})
    counts = {*context.drives.named} or set(map(str, range(context.channels + 1)))
    if not driven and all(setting_name(cell) in counts for cell in cells.values()):
        return None
    directed = bool(names & {*_ANGLES, "x"})
    if names & {*FREQUENCY_WORDS}:
        moved = directed or listed or given.keys() & DIRECTION_KEYS
        return None if moved else parse_title(0, "angle")
    numbers = np.array([_number(cell, table) for cell in cells.values()])
    if context.frequency_unit(numbers) and (directed or not listed or numbers.min() > 360):
        return parse_title(0, "frequency")
    return None


def from_untitled(table: Table, context: Context) -> Matrix | None:
    """Rows of numbers, of which the first holds frequencies, unless --across says otherwise."""
    options, start = context.options, table.block_columns
    axis = _Axis.of(options.across, "--across") if options.across else None
    explained = [c.index for c in table.columns if c.text != c.title]
    if axis and axis.unwritten:
        count = len(table.columns) - max([start - 1, *explained]) - 1
        parts = len(options.columns) or 1
        if not axis.steps and 0 < (wanted := len(axis.names(context)) * parts) < count:
            count = wanted
        first = len(table.columns) - count // parts * parts
        texts = axis.texts(count // parts, context, table.name)
        cells = {first + n: texts[n // parts] for n in range(len(texts) * parts)}
        titles = list(options.columns)
    else:
        row = [_first_cell(table, column) for column in table.columns]
        first = start + 1
        if axis is None or axis.title.name in FREQUENCY_WORDS:
            while first < len(row) and not (is_number(row[first]) and _number(row[first], table)):
                first += 1
        first = max([first, *(index + 1 for index in explained)])
        cells, last = {}, ""
        for index in range(first, len(row)):
            last = cells[index] = row[index] or last
        if len(table) < 2 or not cells or not all(map(is_number, cells.values())):
            return None
        numbers = np.array([_number(cell, table) for cell in cells.values()])
        corner_is_blank = not any(is_number(c) and _number(c, table) for c in row[start:first])
        rising = (np.diff(list(dict.fromkeys(numbers))) > 0).all() and numbers.min() > 0
        if axis is None and not (corner_is_blank and rising):
            return None
        if axis is None and not context.frequency_unit(numbers):
            return None
        table = _without_rows(table, row, first)
        titles = list(options.columns[first - start :])
    table = _with_axes_named(table, first, context, bool(axis and axis.unwritten))
    parts_of = _parts(table, cells, titles)
    across = axis.title if axis else parse_title(0, "frequency")
    return _spread(_with_down(table, context), across, cells, parts_of, context)


def _first_cell(table: Table, column: Column) -> str:
    cells = table.cells[column.index]
    return f"{cells[0]:.15g}" if isinstance(cells, np.ndarray) else cells[0].strip()


def _number(cell: str, table: Table) -> float:
    try:
        if abs(value := parse_number(cell, table.marks)) < LARGEST:
            return value
        raise ValueError("is too large")
    except ValueError as problem:
        raise InputError(f"{table.name}: the title {quoted(cell)} {problem}") from None


def _without_rows(table: Table, row: list[str], first: int) -> Table:
    """Without the row that holds the columns' coordinates, wherever a block repeats it."""
    start = table.block_columns
    same = np.ones(len(table), bool)
    for column in table.columns[start : first + 8]:
        same &= np.array(table.texts(column)) == row[column.index]
    kept = np.flatnonzero(~same).tolist()
    if not kept:
        raise InputError(f"{table.name} has a header but no rows")
    return table.rows(kept)


def _with_axes_named(table: Table, first: int, context: Context, unwritten: bool) -> Table:
    """The leading columns, by the options, by the ranges in the preamble, or as the one angle."""
    columns, start = list(table.columns), table.block_columns
    for index, title in zip(range(start, first), context.options.columns, strict=False):
        if not unwritten:
            columns[index] = columns[index].meaning(title)
    values = {c.index: cell_values(table, c) for c in columns[start:first]}
    unnamed = [c.index for c in columns[start:first] if c.text == c.title]
    for title, ends in _ranges(table).items():
        for index in unnamed:
            if np.allclose([values[index].min(), values[index].max()], sorted(ends), atol=0.1):
                columns[index] = columns[index].meaning(title)
                unnamed.remove(index)
                break
    moving = [index for index in unnamed if values[index].any()]
    if len(moving) == 1 and not any(values[i].any() for i in values.keys() - {*unnamed}):
        columns[moving[0]] = columns[moving[0]].meaning("angle")
    elif moving:
        raise InputError(
            f"{table.name}: nothing says what column {moving[-1] + 1 - start} is: name it, as in "
            f"--column {moving[-1] + 1 - start}=phi_deg or {moving[-1] + 1 - start}=ignore"
        )
    return replace(table, columns=tuple(columns))


def _ranges(table: Table) -> dict[str, list[float]]:
    """From lines such as "Azimuth from [deg]: -10" and "Azimuth to [deg]: 10"."""
    ends: dict[str, list[float]] = {}
    for key, value in read_preamble(list(table.preamble)).items():
        parts = words(key)
        rest = " ".join(word for word in parts if word not in _ENDS)
        if _ENDS & {*parts} and is_number(value) and kind_of(parse_title(0, rest)) == "direction":
            ends.setdefault(rest, []).append(_number(value, table))
    return {title: pair for title, pair in ends.items() if len(pair) == 2}


def _parts(table: Table, cells: dict[int, str], titles: list[str]) -> dict[int, str]:
    """What each column holds, where a coordinate has two: by default magnitude, then phase."""
    counts = set(Counter(cells.values()).values())
    titles = titles or (["magnitude", "phase"] if counts == {2} else ["level"])
    if counts != {len(titles)}:
        raise InputError(
            f"{table.name} has {max(counts)} columns under {quoted(cells[min(cells)])}: name the "
            "leading columns and then these, as in --columns angle_deg,re,im"
        )
    seen = Counter[str]()
    parts = {}
    for index, cell in cells.items():
        parts[index] = titles[seen[cell]]
        seen[cell] += 1
    return parts


def _with_down(table: Table, context: Context) -> Table:
    if not context.options.down:
        return table
    axis = _Axis.of(context.options.down, "--down")
    if not axis.unwritten:
        raise InputError("--down needs the first value and the step, as in --down theta_deg=-60:5")
    column = replace(axis.title, index=len(table.columns), title="the rows", text="the rows")
    cells = [*table.cells, axis.texts(len(table), context, table.name)]
    return replace(table, columns=(*table.columns, column), cells=cells)


def _spread(
    table: Table, axis: Column, cells: dict[int, str], parts: dict[int, str], context: Context
) -> Matrix:
    """Give each column its coordinate. Those at frequencies that are not wanted are dropped."""
    across: dict[int, dict[str, float]] = {}
    columns = list(table.columns)
    if not any(parts.values()):
        parts = _parts(table, cells, [])
    if axis.name in SETTING_WORDS:
        across = {i: {"drive": context.drives.lookup(c, table.name)} for i, c in cells.items()}
    else:
        name, scale = _coordinate(table, axis, cells, context)
        across = {index: {name: _number(cell, table) * scale} for index, cell in cells.items()}
    if axis.name in FREQUENCY_WORDS:
        present = [place["frequency"] for place in across.values()]
        wanted = context.project.frequencies_hz
        kept = {present[frequency_index(present, hz, table.name)] for hz in wanted}
        across = {index: place for index, place in across.items() if place["frequency"] in kept}
        context.ledger.other_frequencies.update({*present} - kept)
    for index in across:
        columns[index] = columns[index].meaning(parts[index] or "level")
    dropped = cells.keys() - across.keys()
    kept_columns = tuple(column for column in columns if column.index not in dropped)
    return Matrix(replace(table, columns=kept_columns), across)


def _coordinate(
    table: Table, axis: Column, cells: dict[int, str], context: Context
) -> tuple[str, float]:
    """Its name among a record's coordinates, and the factor to their unit."""
    if axis.name in CHANNEL_WORDS:
        return "channel", 1.0
    if axis.name in _PLACES:
        if context.scan_distance_m is None:
            raise scan_refusal(table.name, axis)
        units = METRES | {"lambda": context.project.wavelength_m}
        return axis.name, table.scale(axis, units, context.options.unit(units))
    if axis.name in _ANGLES:
        if not (unit := axis.unit or context.options.angle_unit) or unit not in DEGREES:
            raise UnitMissing(
                f"{table.name}: the angles across its columns could be degrees or radians: "
                "give --across angle_deg"
            )
        return "azimuth" if axis.name == "az" else axis.name, DEGREES[unit]
    numbers = np.array([_number(cell, table) for cell in cells.values()])
    unit = axis.unit or context.frequency_unit(numbers)
    if unit not in HERTZ:
        raise UnitMissing(
            f"{table.name}: the frequencies across its columns ({numbers.min():g} to "
            f"{numbers.max():g}) lack the project's, or their unit: give --across frequency_ghz"
        )
    if not axis.unit and not context.options.unit(HERTZ):
        context.ledger.note(
            "the numbers over the columns are taken to be frequencies, as they hold the project's"
        )
    return "frequency", HERTZ[unit]
