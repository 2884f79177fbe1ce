"""FEKO far-field files (.ffe): blocks of `#Key: value` lines, quoted column names, then rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.arrays import Floats
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import frequency_index
from drivers.files.numbers import split_numbers
from drivers.files.text import quoted, read_text
from sim_backends.array.elements import FREE_SPACE_OHM
from sim_backends.solver_files.far_field import (
    FarField,
    Span,
    grid_from_rows,
    sample_count,
    sections,
)

_FIELD_COLUMNS = ("theta", "phi", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")
_HEADER = r"(?m)(?:^[#*][^\n]*\s*)+"


def read_ffe(path: Path, frequencies_hz: Sequence[float]) -> list[list[FarField]]:
    """At each frequency, one pattern for each configuration, phase-referenced to its `Origin`."""
    text = read_text(path)
    blocks = [
        (match[0].lower(), span)
        for match, span in sections(path, text, _HEADER)
        if re.search(r"(?i)#\s*frequency\s*:", match[0])
    ]
    if not blocks:
        raise InputError(f"{path} is not a FEKO far-field file: it has no #Frequency line")
    present = np.array([_numbers(header, "frequency", span, 1)[0] for header, span in blocks])
    chosen = [present[frequency_index(present, wanted, path)] for wanted in frequencies_hz]
    return [[_pattern(*blocks[i]) for i in np.flatnonzero(present == hz)] for hz in chosen]


def _value(header: str, key: str) -> str:
    found = re.search(rf"#\s*{key}\s*:(.*)", header)
    return found[1].strip() if found else ""


def _numbers(header: str, key: str, span: Span, count: int, default: str = "") -> list[float]:
    value = _value(header, key) or default
    try:
        numbers = split_numbers(value.strip("()"))
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise span.error(f"the header above needs #{key}, and has {quoted(value)} for it")
    return numbers


def _pattern(header: str, span: Span) -> FarField:
    if _value(header, "coordinate system") not in ("", "spherical"):
        raise span.error("this block is not in spherical coordinates: request theta and phi")
    if re.search("rcs|radar", _value(header, "result type")):
        raise span.error("this block is a radar cross-section, not an antenna's pattern")
    titles = next((line for line in header.split("\n") if '"theta"' in line), "")
    names = re.findall(r'"([^"]*)"', titles)
    if not set(_FIELD_COLUMNS) <= set(names):
        raise span.error("the header above names no complex Etheta and Ephi: export the fields")
    thetas, phis = (
        sample_count(_numbers(header, f"no. of {angle} samples", span, 1)[0], span)
        for angle in ("theta", "phi")
    )
    limits.DIRECTIONS.check(thetas * phis, span.path)
    rows = span.rows(thetas * phis, len(names))
    field = rows[:, [names.index(name) for name in _FIELD_COLUMNS]]
    totals = [i for i, name in enumerate(names) if re.search(r"(gain|directivity)\(total", name)]
    u, v = (
        np.array(_numbers(header, f"{axis}-vector", span, 3, default))
        for axis, default in (("u", "1 0 0"), ("v", "0 1 0"))
    )
    return FarField(
        *grid_from_rows(field[:, 0], field[:, 1], field[:, 2:], span.error),
        incident_w=_source_power_w(field[:, 2:], rows[:, totals[0]]) if totals else None,
        origin_m=np.array(_numbers(header, "origin", span, 3, "0 0 0")),
        turned=not (u[0] > 0 < v[1] and np.allclose([*u[1:] / u[0], v[2] / v[1]], 0, atol=1e-6)),
    )


def _source_power_w(parts: Floats, gain_db: Floats) -> float | None:
    """FEKO states no power, but its gain column is the field divided by one."""
    squared = (parts**2).sum(axis=1)
    peak = squared.argmax()
    if squared[peak] == 0 or abs(gain_db[peak]) > 300:
        return None
    return float(2 * np.pi * squared[peak] / FREE_SPACE_OHM / 10 ** (gain_db[peak] / 10))
