"""Any set of directions as a few regular theta-phi grids, which is all that solvers take."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from drivers.arrays import Complexes, Floats, Ints
from drivers.directions import Directions

DIGITS = 9
TOLERANCE_DEG = 1e-6


@dataclass(frozen=True)
class Steps:
    """`count` evenly spaced angles."""

    start_deg: float
    step_deg: float
    count: int

    def angles_deg(self) -> Floats:
        return self.start_deg + self.step_deg * np.arange(self.count)


@dataclass(frozen=True)
class AngleGrid:
    """Every theta at every phi. Flattened, theta varies fastest."""

    theta: Steps
    phi: Steps

    def __len__(self) -> int:
        return self.theta.count * self.phi.count

    def directions(self) -> Directions:
        return Directions.of(self.theta.angles_deg(), self.phi.angles_deg()[:, None])


@dataclass(frozen=True, eq=False)
class Cover:
    """Grids with theta in 0..180° and phi in 0..360° that hold each of D directions."""

    grids: tuple[AngleGrid, ...]
    index: Ints
    """(D,) into the grids' directions, joined."""
    sign: Floats
    """(D,): −1 where theta was negative, which reverses both unit vectors."""

    def gather(self, field: Complexes) -> Complexes:
        """(..., G, 2) on the joined grids to (..., D, 2)."""
        gathered: Complexes = field[..., self.index, :] * self.sign[:, None]
        return gathered


def cover(directions: Directions) -> Cover:
    """The grids hold no direction that was not asked for."""
    theta = (directions.theta_deg + 180.0) % 360.0 - 180.0
    phi = np.round(directions.phi_deg + 180.0 * (theta < 0), DIGITS) % 360.0
    pairs, inverse = np.unique(
        np.round(np.stack([np.abs(theta), phi], axis=-1), DIGITS), axis=0, return_inverse=True
    )
    by_phi = [(AngleGrid(inner, outer), at) for inner, outer, at in _blocks(*pairs.T)]
    by_theta = [(AngleGrid(outer, inner), at.T) for inner, outer, at in _blocks(*pairs.T[::-1])]
    chosen = min(by_phi, by_theta, key=len)
    place = np.argsort(np.concatenate([at.ravel() for _, at in chosen]))
    return Cover(
        tuple(grid for grid, _ in chosen), place[inverse.ravel()], np.where(theta < 0, -1.0, 1.0)
    )


def _blocks(inner: Floats, outer: Floats) -> list[tuple[Steps, Steps, Ints]]:
    """Rectangles of distinct points, each with its (outer, inner) array of point indices."""
    order = np.lexsort((inner, outer))
    lines: dict[Steps, list[Ints]] = defaultdict(list)
    for line in np.split(order, np.flatnonzero(np.diff(outer[order])) + 1):
        for steps, part in _even_runs(inner[line]):
            lines[steps].append(line[part])
    return [
        (steps, across, np.stack(alike[part]))
        for steps, alike in lines.items()
        for across, part in _even_runs(outer[[line[0] for line in alike]])
    ]


def _even_runs(sorted_deg: Floats) -> list[tuple[Steps, slice]]:
    angles: list[float] = sorted_deg.tolist()
    runs, first = [], 0
    while first < len(angles):
        last, step = first, 0.0
        while last + 1 < len(angles) and (
            last == first
            or abs(angles[last + 1] - angles[first] - step * (last + 1 - first)) < TOLERANCE_DEG
        ):
            last += 1
            step = (angles[last] - angles[first]) / (last - first)
        runs.append((Steps(angles[first], step, last + 1 - first), slice(first, last + 1)))
        first = last + 1
    return runs
