"""A wire model with ports, ready for nec2c."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.errors import InputError

Ground = Literal["none", "perfect", "lossy"]
MAX_MATRIX_BYTES = 2 << 30


def card(name: str, *fields: float) -> str:
    """One input line. Nine digits keep the longest card within nec2c's 132 columns."""
    return " ".join([name, *(f"{value:.9g}" for value in fields)])


def turned(points: Floats, turns: float) -> Floats:
    """(..., 3) points rotated about z by a fraction of a full turn."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    moved: Floats = points @ np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]])
    return moved


def check_size(segments: int, cell_segments: int) -> None:
    """Refuse a model whose interaction matrix would not fit, before nec2c allocates it."""
    size = 16 * segments * cell_segments
    if size > MAX_MATRIX_BYTES:
        raise InputError(
            f"{segments} wire segments need a {size / 2**30:.1f} GB matrix and the limit is "
            f"{MAX_MATRIX_BYTES >> 30} GB: use fewer elements, rods or segments"
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """Cards without sources or requests, and where the N ports are."""

    geometry: tuple[str, ...]
    """Up to and including GE."""
    ports: tuple[int, ...]
    """Segment numbers, counted from 1 over the whole structure as NEC does."""
    positions_m: Floats
    """(N, 3) of the ports, in the project's frame."""
    extent_m: Floats
    """(K, 3) points in NEC's frame whose hull holds every conductor."""
    impedance_ohm: float = 50.0
    """Of each port's source, and the reference of the S-matrix."""
    environment: tuple[str, ...] = ()
    """Ground, kernel and network cards."""
    loads: tuple[str, ...] = ()
    ground: Ground = "none"
    order: int = 1
    """The structure is this many copies of one cell, turned about z."""
    cell_segments: int = 0
    """Segments in that cell, where `order` is above 1."""
    origin_m: Floats = field(default_factory=lambda: np.zeros(3))
    """The project's origin in NEC's frame, whose ground can only be z = 0."""
    terminals: tuple[int, ...] = ()
    """The ports whose impedance is among the networks already."""

    def cards(self) -> list[str]:
        """The model with every port terminated. NEC keeps only the last unbroken run of loads."""
        loaded = [port for port in self.ports if port not in self.terminals]
        terminations = [card("LD", 4, 0, port, port, self.impedance_ohm, 0) for port in loaded]
        return ["CM halo", "CE", *self.geometry, *self.environment, *self.loads, *terminations]

    def orbits(self) -> tuple[Ints, Ints, Ints]:
        """The M ports of the first cell; and for all N, which of those each copies, how far on."""
        segments = np.array(self.ports) - 1
        if self.order == 1:
            return np.arange(len(segments)), np.arange(len(segments)), np.zeros_like(segments)
        turn, within = np.divmod(segments, self.cell_segments)
        first = np.flatnonzero(turn == 0)
        first = first[np.argsort(within[first])]
        return first, np.asarray(np.searchsorted(within[first], within)), turn

    def enclosing_sphere(self) -> tuple[Floats, float]:
        """Centre in NEC's frame and radius, ground images included. Symmetry keeps the centre."""
        centre = (self.extent_m.min(axis=0) + self.extent_m.max(axis=0)) / 2
        if self.order > 1:
            centre[:2] = 0.0
        if self.ground != "none":
            centre[2] = 0.0
        return centre, float(np.linalg.norm(self.extent_m - centre, axis=-1).max())
