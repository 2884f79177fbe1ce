"""The keys of a shaped [[beam]] as the contour that it must follow."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from drivers.arrays import Floats
from drivers.errors import InputError
from drivers.files.columns import DECIBELS, DEGREES
from drivers.files.table import read_table
from drivers.files.unused import name_unused, not_taken
from halo.goals.goal import Contour
from halo.goals.limits import CONTOURED
from halo.goals.region import Region
from halo.project.coordinates import PAIRS
from halo.project.source import Source

SHAPE_KEYS = {
    "flat_half_width": "flat",
    "shape_span": "cosecant",
    "horizon": "cosecant",
    "shape_table": "table",
}
COSECANT_POINTS = 401
ANGLE_TITLES = ("angle", "theta", "phi", "elevation", "azimuth")
LEVEL_TITLES = ("level", "gain", "power", "amplitude", "magnitude", "pattern")


def _cosecant(source: Source, number: int) -> tuple[Floats, Floats]:
    section, key = source.spec.beam[number], f"beam.{number}.shape_span"
    low, high = sorted(source.need(key, section.shape_span, "[5, 40]"))
    angle = np.linspace(low, high, COSECANT_POINTS)
    above = angle - (section.horizon or 0.0)
    if above[0] * above[-1] <= 0 or above[0] == above[-1] or np.abs(above).max() > 90:
        raise source.error(key, "must be [from, to] on one side of the horizon, within 90° of it")
    return angle, -20 * np.log10(np.abs(np.sin(np.radians(above))))


def _read(path: Path) -> tuple[Floats, Floats]:
    table = read_table(path, (*ANGLE_TITLES, *LEVEL_TITLES))
    angles, levels = table.require(*ANGLE_TITLES), table.require(*LEVEL_TITLES)
    if levels.unit not in DECIBELS:
        raise InputError(f"{path}: the levels must be in dB, under a title such as level_db")
    angle = table.numbers(angles) * table.scale(angles, DEGREES, "deg")
    order = np.argsort(angle)
    if len(angle) < 2 or not np.diff(angle[order]).all():
        raise InputError(f"{path} needs two or more rows, each with an angle of its own")
    name_unused(table, not_taken(table, [angles, levels]))
    return angle[order], table.numbers(levels)[order]


def contour_of(source: Source, number: int, region: Region) -> Contour | None:
    """None for a beam of another shape. Keys that its shape has no use for are refused."""
    section, name = source.spec.beam[number], f"beam.{number}"
    for key, shape in SHAPE_KEYS.items():
        if getattr(section, key) is not None and section.shape != shape:
            raise source.error(f"{name}.{key}", f'needs shape = "{shape}"')
    if section.shape not in CONTOURED:
        return None
    if not region.is_cut:
        raise source.error(f"{name}.shape", "a contour is judged on a cut: set goal.cut_phi")
    own = "shape_span" if section.shape == "cosecant" else "shape_table"
    held = "phi" if region.kind == "plane" else "theta"
    for key in (key for pair in PAIRS for key in pair if key != held):
        if getattr(section, key) is not None:
            raise source.error(f"{name}.{key}", f"{own} places this beam: remove it")
    if section.shape == "cosecant":
        angle, level = _cosecant(source, number)
    else:
        angle, level = _read(source.need(f"{name}.{own}", section.shape_table, '"shape.csv"'))
    low, high = region.span_deg
    if angle[0] < low or angle[-1] > high:
        raise source.error(f"{name}.{own}", f"reaches outside the cut, {low:g}° to {high:g}°")
    return Contour(angle, level - level.max())
