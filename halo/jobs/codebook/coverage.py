"""The gain that a codebook's best beam gives in each direction of its scan region."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Floats, Numbers, to_db, total_power
from drivers.backend import Settings
from halo.goals.evaluator import PowerBudget
from halo.goals.whole_array import whole_array
from halo.jobs.codebook.scan import Scan
from halo.project.coordinates import THETA_PHI, Pair, directions_of, is_visible
from halo.results.summaries import Coverage
from sim_backends.array.model import LinearModel
from sim_backends.array.power import radiated_power

POINTS_ALONG = {1: 2000, 2: 200}
"""About this many on each axis, of a line and of an area."""
BEAMS_AT_ONCE = 32


def _between(values: Floats, points: int, circle: bool) -> Floats:
    """The grid's own values, with each gap divided evenly and halved exactly."""
    stops = np.unique(values)
    if circle and len(stops) > 2 and 0 < stops[0] + 360 - stops[-1] <= np.diff(stops).max() + 1e-9:
        stops = np.append(stops, stops[0] + 360)
    gaps = len(stops) - 1
    parts = 2 * max(1, points // (2 * max(gaps, 1)))
    return np.interp(np.arange(gaps * parts + 1) / parts, np.arange(len(stops)), stops)


def _region(pair: Pair, places: Floats) -> tuple[Floats, Floats]:
    """(D, 2) points over the grid's span, and the (D,) solid angle or arc that each stands for."""
    scanned = np.ptp(places, axis=0) > 0
    points = POINTS_ALONG[max(int(scanned.sum()), 1)]
    axes = [
        _between(column, points, key in (THETA_PHI[1], "azimuth"))
        for key, column in zip(pair, places.T, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    unit = directions_of(pair, grid[..., 0], grid[..., 1]).unit().reshape(*grid.shape[:2], 3)
    steps = [np.gradient(unit, axis=int(axis)) for axis in np.flatnonzero(scanned)] or [unit]
    share = np.linalg.norm(np.cross(steps[0], steps[1]) if len(steps) == 2 else steps[0], axis=-1)
    visible = is_visible(pair, grid[..., 0], grid[..., 1])
    return grid[visible], share[visible] + 1e-30


def coverage(
    model: LinearModel, scan: Scan, beam: int, codes: Settings
) -> tuple[list[Coverage], dict[str, Numbers]]:
    """One record for each frequency, and the map. `codes` has every beam of every entry."""
    home, count = scan.home, len(scan.directions)
    array = whole_array(model, home)[0]
    places, share = _region(scan.pair, scan.places)
    where, scanning = directions_of(scan.pair, *places.T), codes[beam :: len(home.beams)]
    records, maps = [], []
    for f in home.frequencies:
        own = scanning if len(scanning) == count else scanning[f * count : (f + 1) * count]
        best = np.zeros(len(where))
        for start in range(0, count, BEAMS_AT_ONCE):
            weights = array.channels.weights(own[start : start + BEAMS_AT_ONCE], f)
            radiated = radiated_power(array, weights, f) if array.radiators.covers_sphere else None
            fed = total_power(array.excitation(weights, f))
            spent = PowerBudget(total_power(weights), fed, radiated).spent
            gain = total_power(array.field(weights, where, f)) / spent[:, None]
            best = np.maximum(best, gain.max(axis=0))
        maps.append(to_db(best))
        order = np.argsort(best)
        below = np.cumsum(share[order]) / share.sum()
        least, p5, median, most = np.interp([0, 0.05, 0.5, 1], below, maps[-1][order]).round(4)
        records.append(
            Coverage(
                frequency_hz=array.frequencies_hz[f],
                min_gain_dbi=least,
                p5_gain_dbi=p5,
                median_gain_dbi=median,
                max_gain_dbi=most,
                weakest=dict(zip(scan.pair, places[order[0]].round(6).tolist(), strict=True)),
            )
        )
    return records, {
        "coverage_theta_deg": where.theta_deg,
        "coverage_phi_deg": where.phi_deg,
        "coverage_gain_dbi": np.array(maps),
    }
