"""The three pairs of keys that can give a direction."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Bools, Floats
from drivers.directions import Directions

Pair = tuple[str, str]
THETA_PHI, AZ_EL, U_V = PAIRS = (("theta", "phi"), ("azimuth", "elevation"), ("u", "v"))


def pair_in(table: object) -> Pair:
    """The pair that a table uses. A ValueError says that it mixes two."""
    used = {pair: key for pair in PAIRS for key in pair if getattr(table, key) is not None}
    if len(used) > 1:
        raise ValueError(
            f"has both {' and '.join(used.values())}: give theta and phi, "
            "or azimuth and elevation, or u and v"
        )
    return next(iter(used), THETA_PHI)


def is_visible(pair: Pair, first: ArrayLike, second: ArrayLike) -> Bools:
    visible: Bools = (np.hypot(first, second) <= 1 + 1e-9) | (pair != U_V)
    return visible


def directions_of(pair: Pair, first: ArrayLike, second: ArrayLike) -> Directions:
    """The other pairs give a signed theta, so that a cut through the beam runs towards +x or +y."""
    if pair == THETA_PHI:
        return Directions.of(first, second)
    found = (Directions.from_az_el if pair == AZ_EL else Directions.from_uv)(first, second)
    theta, phi = found.theta_deg.round(9), found.phi_deg.round(9)
    far = (phi > 90) | (phi <= -90)
    turned = np.where(far, phi - np.copysign(180.0, phi), phi).round(9)
    return Directions.of(np.where(far, -theta, theta) + 0.0, turned * (theta != 0) + 0.0)


def coordinates_of(pair: Pair, directions: Directions) -> Floats:
    """(D, 2)"""
    x, y, z = directions.unit().T
    columns = {
        THETA_PHI: (directions.theta_deg, directions.phi_deg),
        AZ_EL: (np.degrees(np.arctan2(x, z)), np.degrees(np.arctan2(y, np.hypot(x, z)))),
        U_V: (x, y),
    }
    return np.stack(columns[pair], axis=1)
