"""Finding a wanted frequency among those that a file holds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from drivers.arrays import Complexes, Floats
from drivers.errors import InputError

SAME_FREQUENCY = 1e-5
"""Relative. It allows for a frequency typed to six digits."""
MOST_LISTED = 12


def show_frequency(frequency_hz: float) -> str:
    for unit, scale in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if frequency_hz >= scale:
            return f"{frequency_hz / scale:.7g} {unit}"
    return f"{frequency_hz:.7g} Hz"


def frequency_index(present_hz: Sequence[float] | Floats, wanted_hz: float, where: object) -> int:
    """Where `wanted_hz` is. If it is absent, the error lists what is there."""
    present = np.asarray(present_hz, dtype=float)
    nearest = np.argsort(np.abs(present - wanted_hz), kind="stable")
    if abs(present[nearest[0]] - wanted_hz) <= SAME_FREQUENCY * wanted_hz:
        return int(nearest[0])
    distinct = np.unique(present)
    shown = np.sort(distinct[np.argsort(np.abs(distinct - wanted_hz))[:MOST_LISTED]])
    listed = ", ".join(map(show_frequency, shown))
    if len(distinct) > MOST_LISTED:
        listed = f"{len(distinct)} frequencies from {_span(distinct)}, the nearest being {listed}"
    raise InputError(f"{where} has no data at {show_frequency(wanted_hz)}; it has {listed}")


def _span(ascending_hz: Floats) -> str:
    return f"{show_frequency(ascending_hz[0])} to {show_frequency(ascending_hz[-1])}"


def bracket(ascending_hz: Floats, wanted_hz: float, where: object) -> tuple[int, int, float]:
    """The samples of a sweep on either side of a frequency, and how far it is between them."""
    above = int(np.searchsorted(ascending_hz, wanted_hz))
    if above in (0, len(ascending_hz)):
        if len(ascending_hz) > MOST_LISTED and (
            np.abs(ascending_hz - wanted_hz).min() > SAME_FREQUENCY * wanted_hz
        ):
            raise InputError(
                f"{where} has no data at {show_frequency(wanted_hz)}; "
                f"it covers {_span(ascending_hz)}"
            )
        end = frequency_index(ascending_hz, wanted_hz, where)
        return end, end, 0.0
    low, high = ascending_hz[above - 1 : above + 1]
    for index, sample_hz in ((above, high), (above - 1, low)):
        if abs(sample_hz - wanted_hz) <= 1e-9 * wanted_hz:
            return index, index, 0.0
    return above - 1, above, float((wanted_hz - low) / (high - low))


def between(low: Complexes, high: Complexes, fraction: float) -> Complexes:
    """Interpolate magnitude and phase, since a cable's delay turns a value without shrinking it."""
    if fraction == 0.0:
        return low
    magnitude = (1 - fraction) * np.abs(low) + fraction * np.abs(high)
    start = np.angle(np.where(low == 0, high, low))
    value: Complexes = magnitude * np.exp(1j * (start + fraction * np.angle(high * low.conj())))
    return value
