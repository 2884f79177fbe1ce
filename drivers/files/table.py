"""Tables from CSV, TSV or whitespace text, as people and their spreadsheets save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from drivers.arrays import Complexes, Floats, Ints, Numbers
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import UNITS, Column, parse_title, words
from drivers.files.numbers import (
    MISSING,
    decimal_marks,
    is_complex,
    is_number,
    parse_complex,
    parse_number,
)
from drivers.files.text import quoted, read_text

HEADER_SEARCH_ROWS = 200
LONG_TABLE_ROWS = 1000
LARGEST = 1e30
"""Instruments send 9.9e37 for an overload."""
_DELIMITERS = "\t;,| "
# A spreadsheet's summary, or the last line of a Keysight analyser's CSV.
_CLOSING_WORDS = ("total", "sum", "mean", "average", "end")
# A spreadsheet's #DIV/0! is a damaged cell, not a comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)+\s*")
# A bracketed unit stays with the word before it, and quotes keep spaces inside a cell.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^\s)\]]*[)\]])?)')

_Row = tuple[int, list[str]]


class UnitMissing(InputError):
    """A title leaves its unit open."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text that become numbers on request. Every error names the line."""

    name: str
    columns: tuple[Column, ...]
    cells: Sequence[Sequence[str] | Numbers]
    """One sequence for each column: text, or numbers where that is all it holds."""
    lines: Sequence[int]
    """The line of the file that each row came from."""
    marks: str = "."
    """The decimal marks in use."""
    row_word: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, text: str) -> InputError:
        return InputError(f"{self.name}, {self.row_word} {self.lines[row]}: {text}")

    def find(self, *names: str) -> Column | None:
        """The column with one of these lower-case names, whatever its unit."""
        found = [column for column in self.columns if column.name in names]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {quoted(found[0].title)} and {quoted(found[1].title)} "
                f"could both be {names[0]}: rename or remove one"
            )
        return found[0] if found else None

    def require(self, *names: str) -> Column:
        column = self.find(*names)
        if column is None:
            raise InputError(f"{self.name} has no column {names[0]}; it has {self.titles()}")
        return column

    def titles(self) -> str:
        return quoted(", ".join(column.title for column in self.columns), 120)

    def texts(self, column: Column) -> list[str]:
        cells = self.cells[column.index]
        if isinstance(cells, np.ndarray):
            distinct, places = np.unique(cells, return_inverse=True)
            shown = [f"{number:.15g}" for number in distinct + 0.0]
            return [shown[place] for place in places.tolist()]
        return [cell.strip() for cell in cells]

    def holds_complex(self, column: Column) -> bool:
        """Whether the cells are written like 0.5-0.2j."""
        cells = self.cells[column.index]
        if isinstance(cells, np.ndarray):
            return np.iscomplexobj(cells)
        filled = (cell for cell in cells if cell.strip().lower() not in MISSING)
        return any(map(is_complex, islice(filled, 50)))

    def complexes(self, column: Column) -> Complexes:
        """(rows,) with NaN for empty cells."""
        cells = self.cells[column.index]
        if isinstance(cells, np.ndarray):
            values = cells.astype(complex)
        else:
            values = self._each(column, parse_complex).astype(complex)
        large = np.abs(values) > LARGEST
        if large.any():
            raise self.error(int(large.argmax()), f"{quoted(column.title)} is too large")
        return values

    def numbers(self, column: Column, missing: bool = False, infinite: bool = False) -> Floats:
        """(rows,) finite values. With `missing` empty cells give NaN; `infinite` lets −inf by."""
        values = self._parse(column)
        bad = (np.abs(values) > LARGEST) | (np.isnan(values) & (not missing))
        if infinite:
            bad &= values != -np.inf
        if bad.any():
            row = int(bad.argmax())
            problem = "has no value" if np.isnan(values[row]) else "is too large"
            raise self.error(row, f"{quoted(column.title)} {problem}")
        return values

    def _parse(self, column: Column) -> Floats:
        cells = self.cells[column.index]
        if isinstance(cells, np.ndarray):
            return np.asarray(cells.real, dtype=float)
        if "," not in self.marks and not any("_" in cell for cell in cells):
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass
        return self._each(
            column, lambda cell: parse_number(_without_unit(cell, column.unit), self.marks)
        )

    def _each(self, column: Column, parse: Callable[[str], complex]) -> Numbers:
        cells = self.texts(column)
        known: dict[str, complex] = {}
        for row, cell in enumerate(cells):
            if cell not in known:
                try:
                    known[cell] = parse(cell)
                except ValueError as problem:
                    raise self.error(
                        row, f"{quoted(cell)} under {quoted(column.title)} {problem}"
                    ) from None
        return np.array([known[cell] for cell in cells])

    def integers(self, column: Column) -> Ints:
        """(rows,) whole numbers from 0 up."""
        values = self.numbers(column)
        bad = (values != np.round(values)) | (values < 0) | (values > 2**53)
        if bad.any():
            row = int(bad.argmax())
            raise self.error(
                row, f"{quoted(column.title)} is {values[row]:g}, not a whole number from 0 up"
            )
        return values.astype(np.int64)

    def scale(self, column: Column, units: Mapping[str, float], default: str = "") -> float:
        """The factor for the unit in the column's title. With no unit there, `default` holds."""
        unit = column.unit or default
        if unit not in units:
            options = " or ".join(f"{column.name}_{name}" for name in list(units)[:4])
            raise UnitMissing(
                f"{self.name}: column {quoted(column.title)} needs its unit: call it {options}"
            )
        return units[unit]


def _without_unit(cell: str, unit: str) -> str:
    """ "12 mm" as "12", where the column is in millimetres anyway."""
    found = re.fullmatch(r"(.*\d)\s*([^\d\s.,]+)\s*", cell) if unit else None
    return found[1] if found and words(found[2]) == [unit] else cell


def read_table(path: str | Path, expect: Collection[str], titles: Sequence[str] = ()) -> Table:
    """Read a table whose header holds some of the column names in `expect`.

    `titles` names the columns, in order, of a file with no header or with one to be ignored.
    """
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    try:
        delimiter, start, header = (
            _find_data(lines, titles, path) if titles else _find_header(lines, expect, path)
        )
        plain = _plain_numbers(lines[start:], delimiter, len(header))
        if plain is not None:
            return Table(
                str(path), _columns(header), list(plain.T), range(start + 1, start + 1 + len(plain))
            )
        rows = [row for row in _rows(lines, delimiter, start) if not _COMMENT.match(row[1][0])]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}): look for an unclosed quote") from None
    # Files joined end to end repeat their header.
    rows = [row for row in rows if row[1] != header and not re.fullmatch(r"[-=:]{3,}", row[1][0])]
    if rows and _is_unit_row(rows[0][1]):
        units = rows.pop(0)[1]
        header = [_with_unit(*pair) for pair in zip_longest(header, units[: len(header)])]
    while rows and rows[-1][1][0].strip().casefold() in _CLOSING_WORDS:
        rows.pop()
    if not rows:
        raise InputError(f"{path} has a header but no rows")
    _square_up(
        rows,
        len(header),
        delimiter,
        path,
        ends_cleanly=_ends_cleanly(lines[-1], delimiter, len(header)),
    )
    cells = list(zip(*(row for _, row in rows), strict=True))
    marks = "."
    if any("," in "".join(column) for column in cells):
        marks = decimal_marks(chain.from_iterable(cells)) or ("," if delimiter == ";" else "")
    return Table(str(path), _columns(header), cells, [line for line, _ in rows], marks)


def _columns(header: list[str]) -> tuple[Column, ...]:
    return tuple(parse_title(index, title) for index, title in enumerate(header))


def _plain_numbers(lines: list[str], delimiter: str, width: int) -> Floats | None:
    """A long table with nothing but numbers, read in a tenth of the time and memory."""
    while lines and not lines[-1].strip():
        lines.pop()
    if len(lines) < LONG_TABLE_ROWS:
        return None
    try:
        values = np.loadtxt(lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width) else None


def _rows(lines: list[str], delimiter: str, start: int = 0) -> Iterator[_Row]:
    """Each row that holds anything, with its line number and without empty cells at its end."""
    rest = islice(lines, start, None)
    if delimiter == " ":
        numbered = enumerate(map(_split_spaces, rest), start + 1)
    else:
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        numbered = ((start + reader.line_num, cells) for cells in reader)  # type: ignore[assignment]
    for line, cells in numbered:
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, cells


def _split_spaces(line: str) -> list[str]:
    if '"' in line or "(" in line or "[" in line:
        return [inside or bare for inside, bare in _SPACED_CELL.findall(line)]
    return line.split()


def _head(lines: list[str], delimiter: str) -> list[_Row]:
    """The first rows, split line by line so that a stray quote in a title does no harm."""
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    rows = []
    for number, line in islice(filled, HEADER_SEARCH_ROWS):
        # numpy.savetxt and many instruments write the header as a comment.
        comment = _COMMENT.match(line)
        bare = line[comment.end() :] if comment and line[1:2] != delimiter.strip() else line
        rows += [(number, cells) for _, cells in _rows([bare], delimiter)]
    return rows


def _find_header(
    lines: list[str], expect: Collection[str], path: str | Path
) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that best names the rows below it."""
    best: tuple[tuple[int, ...], str, int, list[str]] | None = None
    for delimiter in _DELIMITERS:
        rows = _head(lines, delimiter)
        for place, (line, cells) in enumerate(rows):
            titles = [parse_title(0, cell) for cell in cells[:50] if not is_number(cell)]
            exact = len({title.name for title in titles}.intersection(expect))
            loose = sum(any(word in expect for word in title.words) for title in titles)
            if not exact and not (loose and len(cells) > 1):
                continue
            below = [len(row) for _, row in rows[place + 1 : place + 21]]
            fits = 2 * sum(min(len(cells), 2) <= n <= len(cells) for n in below) >= len(below)
            split = fits and len(cells) > 1
            # Any line splits at spaces, so those count only when nothing else does.
            spaced = delimiter == " "
            level = split and (not spaced or below.count(len(cells)) * 2 >= len(below))
            score = (fits, level, split and not spaced, exact, loose, len(cells))
            if best is None or score > best[0]:
                best = (score, delimiter, line, cells)
    if best is None:
        first = next(line for line in lines if line.strip())
        raise InputError(
            f"{path} has no header row with a column such as {', '.join(list(expect)[:4])}; "
            f"it starts {quoted(first)}"
        )
    return best[1:]


def _find_data(
    lines: list[str], titles: Sequence[str], path: str | Path
) -> tuple[str, int, list[str]]:
    """The delimiter, and the line before the first row of numbers that is as wide as `titles`."""
    for delimiter in _DELIMITERS:
        rows = [row for row in _head(lines, delimiter) if not _COMMENT.match(lines[row[0] - 1])]
        data = [row for row in rows if 2 * sum(map(is_number, row[1])) >= max(len(row[1]), 3)]
        if data and max(len(cells) for _, cells in data) == len(titles):
            return delimiter, data[0][0] - 1, list(titles)
    raise InputError(f"{path} has no rows of {len(titles)} cells to go with the columns named")


def _is_unit_row(cells: list[str]) -> bool:
    found = [words(cell) for cell in cells]
    return all(not cell or (len(cell) == 1 and cell[0] in UNITS) for cell in found)


def _with_unit(title: str, unit: str | None) -> str:
    repeated = not unit or words(unit) in ([], words(title)[-1:])
    return title if repeated else f"{title} {unit}"


def _square_up(
    rows: list[_Row], width: int, delimiter: str, path: str | Path, ends_cleanly: bool
) -> None:
    """Pad short rows with empty cells, where that cannot shift a value to another column."""
    for line, cells in rows:
        if len(cells) == width:
            continue
        count = f"{path}, line {line}: {len(cells)} cells where the header has {width}"
        if len(cells) > width:
            commas = "; with decimal commas, separate the cells by semicolons"
            raise InputError(count + (commas if delimiter == "," else ""))
        if delimiter == " ":
            raise InputError(f"{count}; write NaN for a missing value")
        if line == rows[-1][0] and not ends_cleanly:
            raise InputError(f"{count}; the file seems cut short")
        cells += [""] * (width - len(cells))


def _ends_cleanly(last: str, delimiter: str, width: int) -> bool:
    return not last.strip() or last.count(delimiter) >= width - 1
