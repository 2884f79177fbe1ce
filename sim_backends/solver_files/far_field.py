"""What the far-field formats share: a block of field values, and fast reading of number rows."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.arrays import Complexes, Floats
from drivers.directions import Directions
from drivers.errors import InputError
from drivers.files.numbers import split_numbers
from drivers.files.text import quoted
from sim_backends.array.elements import FREE_SPACE_OHM
from sim_backends.array.polarisation import Component, component_vector


@dataclass(frozen=True, eq=False)
class FarField:
    """One pattern at one frequency, as its file gives it."""

    theta_deg: Floats
    phi_deg: Floats
    volts: Complexes
    """(T, Q, 2): peak rE along theta and phi."""
    incident_w: float | None = None
    radiated_w: float | None = None
    origin_m: Floats | None = None
    """The phase reference in the solver's coordinates. None means the element itself."""
    turned: bool = False
    """The angles belong to axes other than the solver's global ones."""
    one_frequency: bool = False
    """The file does not say which."""


def gain_scale(incident_w: float) -> float:
    """From peak volts to the root of realised gain."""
    return float(np.sqrt(2 * np.pi / (FREE_SPACE_OHM * incident_w)))


def to_spherical(
    pair: Complexes, components: tuple[Component, Component], phi_deg: Floats
) -> Complexes:
    """(R, 2) E_theta and E_phi from two other components."""
    directions = Directions.of(0.0, phi_deg)
    first, second = (component_vector(name, directions) for name in components)
    return pair[:, :1] * first + pair[:, 1:] * second


@dataclass(frozen=True)
class Span:
    """A stretch of a file's text. Line numbers are counted only when an error needs one."""

    path: Path
    text: str
    start: int
    stop: int

    def error(self, problem: str, offset: int = 0) -> InputError:
        """An error on the line `offset` lines below the start."""
        line = self.text.count("\n", 0, self.start) + 1 + offset
        return InputError(f"{self.path}, line {line}: {problem}")

    def numbers(self, count: int | None = None) -> list[float]:
        """Every number in the span, wherever the lines break."""
        values = [value for _, row in self._parsed(self._lines()) for value in row]
        if count is not None and len(values) != count:
            raise self.error(f"expected {count} numbers here, not {len(values)}")
        return values

    def rows(self, count: int, width: int) -> Floats:
        """(count, width) finite numbers, one row to a line."""
        lines = self._lines()
        values = np.empty((0, width))
        try:
            if any(lines):
                values = np.loadtxt(lines, ndmin=2, comments=None)
        except ValueError:
            pass
        if values.shape == (count, width) and np.isfinite(values).all():
            return values
        # Either another dialect or a fault: go line by line, which can say where.
        parsed = self._parsed(lines)
        for place, (offset, row) in enumerate(parsed):
            if place == count:
                raise self.error(f"there are more rows than the {count:,} announced", offset)
            if len(row) != width:
                short = "; the file seems cut short" if place == len(parsed) - 1 else ""
                raise self.error(f"{len(row)} numbers where {width} belong{short}", offset)
        if len(parsed) < count:
            raise self.error(
                f"the data ends after {len(parsed):,} of {count:,} rows; the file seems cut "
                "short, so export it again",
                parsed[-1][0] if parsed else 0,
            )
        return np.array([row for _, row in parsed])

    def _lines(self) -> list[str]:
        return self.text[self.start : self.stop].rstrip().split("\n")

    def _parsed(self, lines: list[str]) -> list[tuple[int, list[float]]]:
        parsed = []
        for offset, line in enumerate(lines):
            try:
                row = split_numbers(line)
            except ValueError:
                last = offset == len(lines) - 1 and self.stop == len(self.text)
                short = "; the file seems cut short" if last else ""
                raise self.error(f"{quoted(line)} is not a row of numbers{short}", offset) from None
            if row:
                parsed.append((offset, row))
        return parsed


def sections(path: Path, text: str, heading: str) -> list[tuple[re.Match[str], Span]]:
    """Each match of `heading`, with the text from there to the next one."""
    found = list(re.finditer(heading, text))
    stops = [match.start() for match in found[1:]] + [len(text)]
    return [
        (match, Span(path, text, match.end(), stop))
        for match, stop in zip(found, stops, strict=False)
    ]


def sample_count(value: float, span: Span) -> int:
    if value < 1 or value != round(value):
        raise span.error(f"{value:g} is not a count of samples")
    return int(value)


def grid_from_rows(
    theta_deg: Floats, phi_deg: Floats, parts: Floats, error: Callable[[str], InputError]
) -> tuple[Floats, Floats, Complexes]:
    """Axes and (T, Q, 2) field from rows in any order; `parts` is Re Eθ, Im Eθ, Re Eφ, Im Eφ."""
    theta, row = np.unique(theta_deg, return_inverse=True)
    phi, column = np.unique(phi_deg, return_inverse=True)
    if not len(np.unique(row * len(phi) + column)) == len(parts) == len(theta) * len(phi):
        raise error("the rows from here on do not make a full grid of theta and phi")
    volts = np.empty((len(theta), len(phi), 2), complex)
    volts[row, column] = parts[:, 0::2] + 1j * parts[:, 1::2]
    return theta, phi, volts
