"""How well a fit explains the readings, in figures that a report can print."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.drift import Reference
from drivers.arrays import to_db
from drivers.files.frequencies import show_frequency

MISFIT_RATIO = 1.5
"""Residual power over the expected power, beyond chance, at which a fit reports misfit."""
HARMLESS_DB = -70.0


@dataclass(frozen=True)
class Quality:
    """One frequency. Levels are RMS, in dB against all channels in phase at full drive."""

    frequency_hz: float
    readings: int
    noise_db: float | None
    """From the repeated reference; None without one."""
    residual_db: float
    """What the fit leaves unexplained, allowing for the parameters that it used."""
    held_out: int
    held_out_db: float | None
    """The error on readings that the fit never saw."""
    expected_db: float | None
    """What that error should be, from the noise and the stated uncertainties."""
    drift_db: float
    drift_deg: float
    misfit: bool
    """The readings hold something that the model does not."""


def assess(
    frequency_hz: float,
    readings: int,
    peak: float,
    reference: Reference,
    residual_power: float,
    held_out: tuple[int, float, float] = (0, 0.0, 0.0),
) -> Quality:
    """`held_out` is a count, the mean error power and the expected one; `peak` is a field."""

    def level_db(power: float) -> float:
        return round(float(to_db(power / (peak**2 + 1e-300))), 2)

    count, error_power, expected_power = held_out
    misfit = exceeds(residual_power, reference.noise_power, reference.repeats, peak) or exceeds(
        error_power, expected_power, count, peak
    )
    return Quality(
        frequency_hz=frequency_hz,
        readings=readings,
        noise_db=level_db(reference.noise_power) if reference.repeats else None,
        residual_db=level_db(residual_power),
        held_out=count,
        held_out_db=level_db(error_power) if count else None,
        expected_db=level_db(expected_power) if count else None,
        drift_db=round(reference.drift_db, 3),
        drift_deg=round(reference.drift_deg, 2),
        misfit=misfit,
    )


def exceeds(power: float, expected_power: float, count: int, peak: float) -> bool:
    """Whether a mean power is above what was expected by more than chance in `count` readings."""
    if count < 2 or power < peak**2 * 10 ** (HARMLESS_DB / 10):
        return False
    return bool(power > expected_power * MISFIT_RATIO * np.exp(2.5 / np.sqrt(count)))


def misfit_warning(quality: Quality) -> str:
    worst_db = max(quality.residual_db, quality.held_out_db or -np.inf)
    noise = "" if quality.noise_db is None else f" against noise at {quality.noise_db:.1f} dB"
    return (
        f"misfit at {show_frequency(quality.frequency_hz)}: the model misses the readings by "
        f"{worst_db:.1f} dB{noise}; look for compression, a reflection, leakage or drift"
    )
