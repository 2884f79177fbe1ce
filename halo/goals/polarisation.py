"""Cross-polar level and axial ratio, against the component that the goal judges."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from drivers.arrays import Complexes, Floats, to_db, total_power
from drivers.directions import Directions
from sim_backends.array.model import ArrayModel
from sim_backends.array.polarisation import CIRCULAR, CROSS, project

POLARISATION_FIGURES = ("cross_polar_db", "axial_ratio_db")
LINEAR_DB = 99.0
"""The axial ratio given for a linear field, and for one of the wrong hand."""


def cross_polar_db_for(axial_ratio_db: float) -> float:
    """The other hand's level in a field of this axial ratio."""
    ratio = 10 ** (axial_ratio_db / 20)
    return float(20 * np.log10((ratio - 1) / (ratio + 1)))


def polarisation_figures(
    array: ArrayModel, weights: Complexes, frequency: int, region: Directions, beam: Directions
) -> dict[str, Floats]:
    """For (S, C) weights: the level over the region, and the ratio at the beam."""

    def powers(where: Directions) -> list[Floats]:
        field = replace(array, component="total").field(weights, where, frequency)
        both = array.component, CROSS[array.component]
        return [total_power(project(field, component, where)) for component in both]

    co, cross = powers(region)
    found = {"cross_polar_db": to_db(cross.max(axis=1) / np.maximum(co.max(axis=1), 1e-300))}
    if array.component in CIRCULAR:
        co, cross = np.sqrt(powers(beam))
        ratio_db = to_db((co + cross) ** 2) - to_db(np.maximum(co - cross, 0.0) ** 2)
        found["axial_ratio_db"] = np.minimum(ratio_db.max(axis=1), LINEAR_DB)
    return found
