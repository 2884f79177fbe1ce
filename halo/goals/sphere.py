"""The worst lobe anywhere, which a search in one cut never looks at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from drivers.arrays import Complexes, Floats, to_db, total_power, wavenumber
from drivers.directions import Directions
from halo.goals.goal import Pattern
from sim_backends.array.model import ArrayModel

POINTS_PER_LOBE = 6
COARSEST_STEP_DEG = 2.0
MOST_POINTS_ACROSS = 1601
SADDLE_DB = 1.0
"""A maximum is a lobe of its own only if a dip this deep parts it from the main lobe."""
CANDIDATES = 6
ZOOMS = 4

Power = Callable[[Directions], Floats]


@dataclass(frozen=True)
class OtherLobe:
    level_db: float
    theta_deg: float
    phi_deg: float


def faces_forward(array: ArrayModel) -> bool:
    """True for a flat array whose elements all look along +z: its back half is not visible."""
    flat = np.ptp(array.positions_m[:, 2]) * wavenumber(array.frequencies_hz[0]) < 0.5
    behind = Directions.of([[40.0], [90.0]], np.arange(0.0, 360.0, 45.0))
    if not flat or not array.radiators.covers_sphere:
        return bool(flat)
    # Embedded patterns carry no orientation, so it is read from the elements' own beams.
    power = (np.abs(array.radiators.patterns(array.frequencies_hz[0], behind)) ** 2).sum(axis=1)
    above, horizon = power.reshape(2, -1, power.shape[-1]).max(axis=1).mean(axis=-1)
    return bool(horizon <= 1.05 * above)


def _on_map(points: Complexes, reach_deg: float) -> Directions:
    """The map is theta·exp(j·phi): it has no seam and no crowded pole."""
    return Directions.of(np.minimum(np.abs(points), reach_deg), np.degrees(np.angle(points)))


def _zoom(power: Power, points: Complexes, step: float, reach: float) -> tuple[Complexes, Floats]:
    offsets = np.add.outer(np.linspace(-1, 1, 5), 1j * np.linspace(-1, 1, 5)).ravel()
    for level in range(ZOOMS):
        around = points[:, None] + offsets * step / 2**level
        values = power(_on_map(around, reach)).reshape(around.shape)
        points = around[np.arange(len(points)), values.argmax(axis=1)]
    return points, values.max(axis=1)


def strongest_other_lobe(
    power: Power,
    k_positions: Floats,
    peaks: Floats,
    reach_deg: float,
    main_lobe_deg: float = 0.0,
    floor_db: float = -80.0,
) -> OtherLobe | None:
    """The highest lobe out to theta = `reach_deg`, against the weakest of the (n, 3) peaks.

    A fan beam's ridge is part of the main lobe, and so is all within `main_lobe_deg` of a peak.
    """
    size_rad = 2 * np.linalg.norm(k_positions, axis=1).max()
    step = min(COARSEST_STEP_DEG, 360.0 / max(size_rad, 1e-9) / POINTS_PER_LOBE)
    axis = np.linspace(-1, 1, min(2 * int(reach_deg / step) + 3, MOST_POINTS_ACROSS)) * reach_deg
    step = axis[1] - axis[0]
    points = np.add.outer(axis, 1j * axis)
    inside = np.abs(points) <= reach_deg + step
    directions = _on_map(points[inside], reach_deg)
    level = np.zeros(points.shape)
    level[inside] = power(directions)
    nearness = np.full((*points.shape, len(peaks)), -1.0)
    nearness[inside] = directions.unit() @ peaks.T
    seeds = nearness.reshape(-1, len(peaks)).argmax(axis=0)
    core = nearness.max(axis=-1) >= np.cos(np.radians(max(main_lobe_deg, step)))
    reference = _zoom(power, points.ravel()[seeds], step, reach_deg)[1].min()
    if main_lobe_deg:
        reference = level[core].max()

    tops = (level == ndimage.maximum_filter(level, 3)) & ~core
    tops &= level > reference * 10 ** (floor_db / 10)
    pending = np.flatnonzero(tops)
    pending = pending[np.argsort(-level.ravel()[pending], kind="stable")]
    chosen: list[int] = []
    while len(pending) and len(chosen) < CANDIDATES:
        height = level.ravel()[pending[0]]
        regions = ndimage.label(level >= height * 10 ** (-SADDLE_DB / 10), np.ones((3, 3)))[0]
        label = regions.ravel()[pending]
        main = np.isin(label, regions[core]) & (label > 0)
        if not main[0]:
            chosen.append(pending[0])
        pending = pending[~main & (label != label[0])]
    if not chosen:
        return None
    found, values = _zoom(power, points.ravel()[chosen], step, reach_deg)
    best = _on_map(found[[values.argmax()]], reach_deg)
    return OtherLobe(
        float(to_db(values.max() / reference)), float(best.theta_deg[0]), float(best.phi_deg[0])
    )


def worst_lobe(
    array: ArrayModel, pattern: Pattern, weights: Complexes, frequency: int
) -> OtherLobe | None:
    """Over the visible sphere, for (1, C) channel weights."""
    return strongest_other_lobe(
        lambda directions: total_power(array.field(weights, directions, frequency))[0],
        pattern.aperture_m * wavenumber(array.frequencies_hz[frequency]),
        pattern.peaks.unit(),
        90.0 if faces_forward(array) and pattern.peaks.unit()[:, 2].min() >= 0 else 180.0,
        pattern.flat_half_width_deg,
    )
