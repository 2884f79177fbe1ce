"""HFSS far-field files (.ffd): two lines of angles, then rows of rE with phi varying fastest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.arrays import Floats
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import frequency_index
from drivers.files.text import read_text
from sim_backends.solver_files.far_field import FarField, Span, sample_count, sections

_ANGLE_LINE = re.compile(r"^[ \t]*[-+−]?[\d.].*", re.MULTILINE)


def read_ffd(path: Path, frequencies_hz: Sequence[float]) -> list[list[FarField]]:
    """The pattern at each frequency. The frequency-independent form serves all of them."""
    text = read_text(path).lower()
    first = _ANGLE_LINE.search(text)
    second = first and _ANGLE_LINE.search(text, first.end())
    if not first or not second:
        raise InputError(
            f"{path} is not an HFSS far-field file: its two lines of angles are missing"
        )
    theta, phi = (_angles(Span(path, text, *line.span())) for line in (first, second))
    limits.DIRECTIONS.check(len(theta) * len(phi), path)

    def pattern(span: Span) -> list[FarField]:
        rows = span.rows(len(theta) * len(phi), 4)
        return [FarField(theta, phi, rows.view(complex).reshape(len(theta), len(phi), 2))]

    headings = sections(path, text, r"frequenc(y|ies)[ \t,;:=]*([^\n]*)")
    headings = [heading for heading in headings if heading[0].start() > second.end()]
    if not headings:
        return [pattern(Span(path, text, second.end(), len(text)))] * len(frequencies_hz)
    stated = [(match, _number(path, text, match), span) for match, span in headings]
    blocks = [(value, span) for match, value, span in stated if match[1] == "y"]
    announced = stated[0][1] if stated[0][0][1] == "ies" else len(blocks)
    if len(blocks) < max(announced, 1):
        raise Span(path, text, len(text.rstrip()), len(text)).error(
            f"the file ends after {len(blocks)} of its {announced:g} frequencies; "
            "it seems cut short, so export it again"
        )
    present = [value for value, _ in blocks]
    return [pattern(blocks[frequency_index(present, wanted, path)][1]) for wanted in frequencies_hz]


def _number(path: Path, text: str, heading: re.Match[str]) -> float:
    span = Span(path, text, *heading.span(2))
    if re.fullmatch(r"\d+,\d+(e[-+]?\d+)?[\s;]*", heading[2]):
        return float(heading[2].replace(",", ".").replace(";", ""))
    return span.numbers(1)[0]


def _angles(line: Span) -> Floats:
    start, stop, count = line.numbers(3)
    limits.DIRECTIONS.check(count, line.path)
    if max(abs(start), abs(stop)) > 720 or (start == stop and count > 1):
        raise line.error("expected the first angle, the last angle and their count")
    return np.linspace(start, stop, sample_count(count, line))
