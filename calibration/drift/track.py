"""Drift and receiver noise, from one setting read again and again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.fit.samples import SAME_ANGLE_DECIMALS, measured_values
from drivers.arrays import Complexes, Floats, Numbers
from drivers.backend import Readings

LEAST_REPEATS = 4
KNOT_COUNTS = (2, 3, 5, 9, 17, 33)
KNOT_PRICE = 6.0
"""In log-likelihood. Correcting a drift that is not there would only add noise."""


@dataclass(frozen=True, eq=False)
class DriftTrack:
    """What the repeats showed at one frequency."""

    repeats: int = 0
    noise_power: float = 0.0
    """Of one complex reading; zero where unknown."""
    time_s: Floats | None = None
    factor: Complexes | None = None
    """The gain of the whole set-up at those times against the first. None is no drift."""

    def at(self, time_s: Floats) -> Complexes:
        if self.time_s is None or self.factor is None:
            return np.ones(time_s.shape, complex)
        return np.asarray(np.interp(np.nan_to_num(time_s), self.time_s, self.factor))

    @property
    def drift_db(self) -> float:
        return 0.0 if self.factor is None else float(np.ptp(20 * np.log10(np.abs(self.factor))))

    @property
    def drift_deg(self) -> float:
        if self.factor is None:
            return 0.0
        return float(np.ptp(np.degrees(np.unwrap(np.angle(self.factor)))))


def without_gain(values: Numbers, gain: Numbers, power: int = 2) -> Numbers:
    """Readings with a complex voltage gain divided out. Real ones are |field| to this `power`."""
    corrected: Numbers = values / (gain if np.iscomplexobj(values) else np.abs(gain) ** power)
    return corrected


def track_drift(time_s: Floats, values: Numbers) -> DriftTrack:
    """The simplest broken line through repeated (n,) fields or amplitudes that they support."""
    if len(values) < LEAST_REPEATS:
        return DriftTrack()
    # An amplitude holds half the noise and half the information of a complex reading.
    share = 1.0 if np.iscomplexobj(values) else 0.5
    floor = 1e-20 * float(np.mean(np.abs(values) ** 2)) + 1e-300
    energy = float((np.abs(values - values.mean()) ** 2).sum())
    best = DriftTrack(len(values), energy / (share * (len(values) - 1)))
    if not np.isfinite(time_s).all():
        return best
    lowest = share * len(values) * np.log(energy + floor)
    for wanted in KNOT_COUNTS:
        knots = np.unique(np.quantile(time_s, np.linspace(0, 1, wanted), method="nearest"))
        if len(knots) < 2 or 2 * len(knots) > len(values):
            continue
        hats = np.stack([np.interp(time_s, knots, row) for row in np.eye(len(knots))], axis=1)
        level = np.linalg.lstsq(hats, values)[0]
        energy = float((np.abs(values - hats @ level) ** 2).sum())
        score = share * len(values) * np.log(energy + floor) + KNOT_PRICE * (len(knots) - 1)
        noise_power = energy / (share * (len(values) - len(knots)))
        # A reference lost in the noise says nothing about gain.
        if score < lowest and np.abs(level).min() ** 2 > 30 * noise_power:
            lowest, best = score, DriftTrack(len(values), noise_power, knots, level / level[0] + 0j)
    return best


def remove_drift(readings: Sequence[Readings]) -> tuple[list[Readings], list[DriftTrack]]:
    """The readings as if all were taken at the start, and a `DriftTrack` for each frequency."""
    repeats = _most_repeated(readings)
    references = []
    for frequency in range(readings[0].values.shape[1]):
        times, values = [], []
        for index, (rows, stop) in repeats.items():
            value, read = (part[rows, stop] for part in measured_values(readings[index], frequency))
            values.append(value[read.all(axis=1)])
            times.append(readings[index].time_s[rows, stop][read.all(axis=1)])
        if not values:
            references.append(DriftTrack())
            continue
        series = np.concatenate(values)
        strongest = int((np.abs(series) ** 2).sum(axis=0).argmax())
        references.append(track_drift(np.concatenate(times), series[:, strongest]))
    drift_corrected = []
    for batch in readings:
        factor = np.stack([reference.at(batch.time_s) for reference in references], 1)[..., None]
        drift_corrected.append(replace(batch, values=without_gain(batch.values, factor)))
    return drift_corrected, references


def _most_repeated(readings: Sequence[Readings]) -> dict[int, tuple[list[int], int]]:
    """Where the commonest (setting, direction) pair is: batch → (its rows, the direction)."""
    by_setting: defaultdict[bytes, defaultdict[int, list[int]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for index, batch in enumerate(readings):
        settings = batch.settings
        for row, codes in enumerate(np.hstack([settings.phase, settings.atten, settings.on])):
            by_setting[codes.tobytes() + bytes([batch.is_complex])][index].append(row)
    places = max(by_setting.values(), key=lambda at: sum(map(len, at.values())), default=None)
    by_direction: defaultdict[tuple[float, float], dict[int, tuple[list[int], int]]]
    by_direction = defaultdict(dict)
    for index, rows in (places or {}).items():
        directions = readings[index].directions
        angles = np.stack([directions.theta_deg, directions.phi_deg], axis=1)
        for stop, (theta, phi) in enumerate(angles.round(SAME_ANGLE_DECIMALS)):
            by_direction[theta, phi][index] = rows, stop
    return max(
        by_direction.values(), key=lambda at: sum(len(rows) for rows, _ in at.values()), default={}
    )
