"""Radiators as they were built, where that is not as they were drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Complexes, Floats, Ints
from drivers.directions import Directions
from sim_backends.array.radiators import IdenticalElements, Radiators, position_phase


@dataclass(frozen=True, eq=False)
class Placed(Radiators):
    """Some of another array's elements, each carried to a position of its own."""

    positions_m: Floats
    source: Radiators
    chosen: Ints

    @property
    def polarisations(self) -> int:
        return self.source.polarisations

    @property
    def covers_sphere(self) -> bool:
        return self.source.covers_sphere

    def patterns(self, frequency_hz: float, directions: Directions) -> Complexes:
        moves = self.positions_m - self.source.positions_m[self.chosen]
        patterns = self.source.patterns(frequency_hz, directions)[:, :, self.chosen]
        return patterns * position_phase(moves, frequency_hz, directions)[:, None]


def moved(radiators: Radiators, moves_m: Floats) -> Radiators:
    positions_m = radiators.positions_m + moves_m
    if isinstance(radiators, IdenticalElements):
        return replace(radiators, positions_m=positions_m)
    return Placed(positions_m, radiators, np.arange(len(positions_m)))


def centred_like(radiators: Radiators, chosen: Ints, drawn_m: Floats) -> Radiators:
    """The chosen elements of a solver's array, with their centre at that of the drawn one."""
    positions_m = radiators.positions_m[chosen]
    return Placed(positions_m - positions_m.mean(axis=0) + drawn_m.mean(axis=0), radiators, chosen)
