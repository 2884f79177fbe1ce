"""Numbers as spreadsheets in any country write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    ["", "-", "--", "—", "–", "?", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none"]
)

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(r"[-+]?\d*([.,])\d+(e[-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
# Typeset minus signs and spaces, and the full-width forms of East Asian keyboards.
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009", "--   ") | {
    code + 0xFEE0: code for code in range(0x21, 0x7F)
}


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    return cell.strip().lstrip("'").lower()


def decimal_marks(cells: Iterable[str]) -> str:
    """The marks that these cells prove to be decimal: "1,5" does and "1,500" does not."""
    marks = set()
    for cell in map(_tidy, cells):
        if (found := _FRACTION.fullmatch(cell)) and not _EITHER.fullmatch(cell):
            marks.add(found[1])
        elif (found := _GROUPED.fullmatch(cell)) and found[3]:
            marks.add(found[3][0])
    return "".join(sorted(marks))


def parse_number(cell: str, marks: str = ".") -> float:
    """The value of a cell, or NaN for an empty one. A ValueError says what is wrong with it.

    `marks` holds the decimal marks seen elsewhere in the file, which settle "1,500".
    """
    text = _tidy(cell)
    if text in MISSING:
        return float("nan")
    if _EITHER.fullmatch(text):
        mark = text[-4]
        if mark != (marks or "."):
            raise ValueError(
                f"could mean {text.replace(mark, '')} or {float(text.replace(',', '.')):g}: "
                "use one decimal mark throughout and no thousands separator"
            )
    elif found := _GROUPED.fullmatch(text):
        text = text.replace(found[1], "")
    # Fortran writes 1.0D+03.
    text = re.sub(r"(?<=\d)d(?=[-+]\d)", "e", text.replace(",", "."))
    if not _PLAIN.fullmatch(text):
        raise ValueError("is not a number")
    return float(text)


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return bool(_PLAIN.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def is_complex(cell: str) -> bool:
    return bool(re.fullmatch(r"\(?[-+\d.,e ]*\d[.]?[ij]\)?", _tidy(cell)))


def parse_complex(cell: str) -> complex:
    """A cell as Python, MATLAB or Excel writes a complex number."""
    text = _tidy(cell)
    if text in MISSING or "nan" in text:
        return complex("nan")
    try:
        return complex(re.sub(r"i(?=\)?$)", "j", text.replace(" ", "").replace(",", ".")))
    except ValueError:
        raise ValueError("is not a complex number") from None


def split_numbers(line: str) -> list[float]:
    """The finite numbers on a line of a solver's file, which never groups thousands."""
    cells = line.replace(";", " ").replace('"', " ").split()
    inner_commas = all(cell.count(",") <= 1 and not cell.endswith(",") for cell in cells)
    if "." not in line and len(cells) > 1 and inner_commas:
        cells = [cell.replace(",", ".") for cell in cells]
    else:
        cells = " ".join(cells).replace(",", " ").split()
    values = [parse_number(cell) for cell in cells]
    if not all(map(math.isfinite, values)):
        raise ValueError("is not finite")
    return values
