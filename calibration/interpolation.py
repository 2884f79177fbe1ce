"""A calibration between the frequencies, or the temperatures, at which it was made.

Decibels and phase are each taken as linear between the two neighbours. Phase is known only within
a turn, so over frequency each channel's delay is found first, and says which way it has gone.

A straight line misses a curve by f''·(x − x₀)(x₁ − x)/2. With three or more points f'' is their
second difference. Two show no curvature, so there it is assumed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calibration.result import Calibration
from calibration.stored import StoredCalibration, Unit
from drivers.arrays import Complexes, Floats, Numbers
from drivers.errors import InputError
from drivers.files.frequencies import SAME_FREQUENCY, frequency_index, show_frequency

ASSUMED_BOW = 0.1
"""Midway between two points, a channel is off the line by this share of its change between them."""
LARGEST_STEP_DEG = 120.0
"""Beyond this from one point to the next, a phase may as well have gone the other way round."""
DELAYS_PER_TURN = 16
MOST_DELAYS = 4096
_ESTIMATES = {"gain": "gain_sigma", "phase_table": "phase_sigma", "atten_table": "atten_sigma"}


def at_frequencies(
    stored: StoredCalibration, wanted_hz: Sequence[float], where: object
) -> StoredCalibration:
    """None may lie outside the calibrated range."""
    present = np.array(stored.calibration.frequencies_hz)
    order, parts = np.argsort(present), []
    for hertz in wanted_hz:
        is_there = np.abs(present - hertz).min() <= SAME_FREQUENCY * hertz
        if is_there or not present.min() < hertz < present.max():
            parts.append(_rows(stored, frequency_index(present, hertz, where)))
            continue
        points = [_rows(stored, int(at)) for at in order]
        try:
            parts.append(_between(points, present[order], hertz, _delay_slopes))
        except InputError as error:
            raise InputError(
                f"{where} cannot be interpolated to {show_frequency(hertz)}, as {error}: "
                "calibrate at that frequency, or at more closely spaced ones"
            ) from None
    joined = {
        name: np.concatenate([_arrays(part)[name] for part in parts]) for name in _arrays(stored)
    }
    quality = tuple(each for part in parts for each in part.calibration.quality)
    return _with(stored, joined, frequencies_hz=tuple(wanted_hz), quality=quality)


def at_temperature(files: Sequence[StoredCalibration], wanted_c: float) -> StoredCalibration:
    """From calibrations at the same frequencies. Outside their range, the nearest as it is."""
    points = sorted(files, key=lambda each: each.unit.temperature_c or 0.0)
    known_c = np.array([each.unit.temperature_c or 0.0 for each in points])
    nearest = points[int(np.abs(known_c - wanted_c).argmin())]
    if wanted_c in known_c or not known_c[0] < wanted_c < known_c[-1]:
        return nearest
    try:
        found = _between(points, known_c, wanted_c, lambda x, values: np.zeros(values.shape[1:]))
    except InputError as error:
        raise InputError(
            f"the files cannot be interpolated to {wanted_c:g} °C, as {error}: check that they are "
            "of one unit with the same cables, or calibrate nearer to that temperature"
        ) from None
    return replace(found, unit=Unit(nearest.unit.serial, nearest.unit.mode, wanted_c))


def _between(
    points: Sequence[StoredCalibration],
    x: Floats,
    wanted: float,
    slopes_of: Callable[[Floats, Complexes], Floats],
) -> StoredCalibration:
    below = int(np.searchsorted(x, wanted)) - 1
    share = float((wanted - x[below]) / (x[below + 1] - x[below]))
    pair, nearest = points[below : below + 2], points[below + (share > 0.5)].calibration
    arrays = [_arrays(point) for point in points]
    found = dict(arrays[below + (share > 0.5)])
    live = ~np.any([point.calibration.dead for point in points], axis=0)
    for name in [name for name in found if all(name in each for each in arrays)]:
        values = np.stack([each[name] for each in arrays])
        if name not in (*_ESTIMATES, "probe_factor"):
            found[name] = (1 - share) * values[below] + share * values[below + 1]
            continue
        if name == "gain":
            # Each point has a common phase of its own, which means nothing.
            strongest = int((np.abs(values).min(axis=(0, 1)) * live).argmax())
            values = values * np.exp(-1j * np.angle(values[..., [strongest]]))
        logs, turn = _unwrapped(x, values, slopes_of(x, values))
        if name == "gain":
            _check_turn(turn * live)
            logs = logs - 1j * logs.imag[..., live | ~live.any()].mean(axis=-1, keepdims=True)
        found[name] = np.exp((1 - share) * logs[below] + share * logs[below + 1])
        found[f"{name} bow"] = np.abs(found[name]) * _bow(x, logs, below, share)
    for name, sigma in _ESTIMATES.items():
        if f"{name} bow" in found and sigma in found:
            found[sigma] = np.hypot(np.abs(found[sigma]), np.abs(found[f"{name} bow"]))
    both = [each.calibration for each in pair]
    faults = {(f.kind, f.channel, f.control, f.bit): f for each in both for f in each.faults}
    return _with(
        points[below + (share > 0.5)],
        {name: value for name, value in found.items() if not name.endswith(" bow")},
        quality=nearest.quality,
        faults=tuple(faults.values()),
        warnings=tuple(dict.fromkeys(text for each in both for text in each.warnings)),
        determined=all(each.determined for each in both),
    )


def _delay_slopes(x: Floats, values: Complexes) -> Floats:
    """For each value, the radians per hertz that line its phases up best."""
    closest, unit = np.diff(x).min(), np.exp(1j * np.angle(values))
    count = min(round(DELAYS_PER_TURN * np.ptp(x) / closest), MOST_DELAYS)
    best, slopes = np.zeros(values.shape[1:]), np.zeros(values.shape[1:])
    for slope in sorted(np.linspace(-np.pi, np.pi, count + 1) / closest, key=abs):
        fit = np.abs(np.tensordot(np.exp(-1j * slope * (x - x[0])), unit, 1))
        slopes, best = np.where(fit > best + 1e-9, slope, slopes), np.maximum(fit, best)
    return slopes


def _unwrapped(x: Floats, values: Complexes, slopes: Floats) -> tuple[Complexes, Floats]:
    """Logarithms with a continuous phase, and how far each turns between its nearest points."""
    line = np.multiply.outer(x - x[0], slopes)
    rest = np.unwrap(np.angle(values) - line, axis=0)
    turn = np.maximum(np.abs(slopes) * np.diff(x).min(), np.abs(np.diff(rest, axis=0)).max(axis=0))
    return np.log(np.abs(values) + 1e-12) + 1j * (rest + line), turn


def _check_turn(turn: Floats) -> None:
    worst_deg = np.degrees(turn).max(axis=0)
    if worst_deg.max() > LARGEST_STEP_DEG:
        raise InputError(
            f"channel {worst_deg.argmax()} turns by {worst_deg.max():.0f}° or more "
            "from one to the next"
        )


def _bow(x: Floats, logs: Complexes, below: int, share: float) -> Floats:
    """The relative error of the straight line."""
    shape = (-1,) + (1,) * (logs.ndim - 1)
    if len(x) == 2:
        return np.asarray(4 * share * (1 - share) * ASSUMED_BOW * np.abs(logs[1] - logs[0]))
    slopes = np.diff(logs, axis=0) / np.diff(x).reshape(shape)
    halves = np.abs(np.diff(slopes, axis=0)) / (x[2:] - x[:-2]).reshape(shape)
    around = halves[max(below - 1, 0) : below + 1].max(axis=0)
    return np.asarray(around * share * (1 - share) * (x[below + 1] - x[below]) ** 2)


def _arrays(stored: StoredCalibration) -> dict[str, Numbers]:
    """Those with a row for each frequency."""
    own = ("scale", *_ESTIMATES, *_ESTIMATES.values())
    found = {name: getattr(stored.calibration, name) for name in own}
    found |= {"probe_factor": stored.probe_factor, "gain_dbi": stored.gain_dbi}
    return {name: value for name, value in found.items() if value is not None}


def _with(
    stored: StoredCalibration, arrays: dict[str, Numbers], **more: object
) -> StoredCalibration:
    own = {name: value for name, value in arrays.items() if name in Calibration.__annotations__}
    calibration = replace(stored.calibration, **own, **more)  # type: ignore[arg-type]
    rest = {name: value for name, value in arrays.items() if name not in own}
    return replace(stored, calibration=calibration, **rest)  # type: ignore[arg-type]


def _rows(stored: StoredCalibration, index: int) -> StoredCalibration:
    arrays = {name: value[[index]] for name, value in _arrays(stored).items()}
    return _with(stored, arrays, quality=(stored.calibration.quality[index],))
