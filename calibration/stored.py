"""A calibration together with what makes it last: whose it is, and how to check it again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from calibration.result import Calibration
from drivers.arrays import Complexes, Floats


@dataclass(frozen=True)
class Unit:
    """One specimen of an array, as it was being run. None is not known."""

    serial: str | None = None
    mode: Literal["transmit", "receive"] | None = None
    temperature_c: float | None = None


@dataclass(frozen=True, eq=False)
class StoredCalibration:
    calibration: Calibration
    unit: Unit = Unit()
    probe_deg: tuple[float, float] | None = None
    probe_factor: Complexes | None = None
    """(F, C): each channel as read at the probe, against what its gain predicts there.

    A gain that was fitted over many directions differs from it by the coupling. None is 1.
    """
    gain_dbi: Floats | None = None
    """(F,) towards the probe with all channels in phase at full drive, by a reference horn."""
