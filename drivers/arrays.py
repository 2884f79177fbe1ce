"""Array type names and decibel conversions shared by every package."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Precision is left open: numpy's stubs widen most arithmetic to these.
Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Numbers = NDArray[Any]

SPEED_OF_LIGHT_M_S = 299_792_458.0
FLOOR_POWER = 1e-30


def to_db(power: ArrayLike) -> Floats:
    """Power ratio in dB, floored at −300 dB so that a true null stays finite."""
    level: Floats = 10.0 * np.log10(np.maximum(np.asarray(power, dtype=float), FLOOR_POWER))
    return level


def total_power(field: Complexes) -> Floats:
    """|E|² summed over the last (polarisation) axis."""
    power: Floats = (field.real**2 + field.imag**2).sum(axis=-1)
    return power


def wavenumber(frequency_hz: float) -> float:
    """Free-space k in rad/m."""
    return 2.0 * np.pi * frequency_hz / SPEED_OF_LIGHT_M_S
