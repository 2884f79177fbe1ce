"""How the array sits on the positioner: from far-field directions to axis angles and back."""

from __future__ import annotations

import numpy as np

from drivers.directions import Directions
from drivers.errors import InputError

SAME_DIRECTION = 1e-4
"""Unit vectors this close (0.006°) are one direction."""


def check_fixed(probe_deg: tuple[float, float], directions: Directions) -> None:
    """Refuse any direction but the (theta, phi) of a probe that cannot move."""
    apart = np.linalg.norm(directions.unit() - Directions.of(*probe_deg).unit(), axis=-1)
    if apart.max() > SAME_DIRECTION:
        raise InputError(
            f"the probe is fixed at theta {probe_deg[0]:g}°, phi {probe_deg[1]:g}°: "
            "other directions need a [bench.positioner]"
        )
