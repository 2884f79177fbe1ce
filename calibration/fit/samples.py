"""Any list of readings, as one flat list for a fit at one frequency.

A point is one (direction, polarisation) pair. Q counts points, with polarisation varying fastest,
and R counts readings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drivers.arrays import Bools, Complexes, Floats, Ints, Numbers
from drivers.backend import Readings, Settings, code_changes
from drivers.directions import Directions
from drivers.errors import InputError

SAME_ANGLE_DECIMALS = 6
PER_READING = ("setting", "point", "value", "has_phase", "repeats", "time_s", "cut")


@dataclass(frozen=True, eq=False)
class Samples:
    """Back-to-back repeats of one setting are averaged into one reading."""

    settings: Settings
    directions: Directions
    polarisations: int
    setting: Ints
    """(R,), like all that follow: the row of `settings`."""
    point: Ints
    value: Complexes
    """The field, or the square root of the power."""
    has_phase: Bools
    repeats: Floats
    time_s: Floats
    """NaN where unknown."""
    cut: Ints
    """The number of a cut that was taken on its own, one setting after another; else −1."""

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, chosen: Ints | Bools) -> Samples:
        """Those readings, with only the directions that they use."""
        kept = replace(self, **{name: vars(self)[name][chosen] for name in PER_READING})
        used, stop = np.unique(kept.stop, return_inverse=True)
        point = stop * self.polarisations + kept.point % self.polarisations
        return replace(kept, directions=self.directions[used], point=point)

    @property
    def points(self) -> int:
        return len(self.directions) * self.polarisations

    @property
    def stop(self) -> Ints:
        """(R,) the number of each reading's direction."""
        return self.point // self.polarisations

    @cached_property
    def share(self) -> Floats:
        """(R,) how much of a complex number each reading tells."""
        return np.where(self.has_phase, 1.0, 0.5)

    @property
    def count(self) -> float:
        """Readings, as complex numbers' worth."""
        return float(self.share.sum())

    @cached_property
    def visits(self) -> Floats:
        """(Q,) readings at each point, repeats included."""
        return np.asarray(np.bincount(self.point, self.share * self.repeats, self.points), float)

    def mean_power(self) -> Floats:
        """(D, P) over the readings at each point."""
        energy = self.share * self.repeats * np.abs(self.value) ** 2
        total = np.bincount(self.point, energy, self.points)
        return (total / np.maximum(self.visits, 0.5)).reshape(-1, self.polarisations)


def measured_values(readings: Readings, frequency: int) -> tuple[Numbers, Bools]:
    """(S, D, P) fields or amplitudes, and which of them were really measured."""
    values = readings.values[:, frequency]
    read = np.isfinite(values) & ~readings.predicted[:, :, None]
    values = np.where(read, values, 0)
    # A zeroed power sensor reads slightly negative in a null.
    return (values if readings.is_complex else np.sqrt(np.maximum(values, 0.0))), read


def batch_rows(batch: Readings, chosen: Bools | slice) -> Readings:
    return replace(
        batch,
        settings=batch.settings[chosen],
        values=batch.values[chosen],
        time_s=batch.time_s[chosen],
        predicted=batch.predicted[chosen],
    )


def gather(readings: Sequence[Readings], frequency: int) -> Samples:
    """Every measured value at the frequency with that index."""
    if len({batch.values.shape[3] for batch in readings}) > 1:
        raise InputError("the readings mix one and two polarisations: fit each set on its own")
    settings, columns, first_row, first_stop = [], [], 0, 0
    for batch in readings:
        values, read = measured_values(batch, frequency)
        in_turn = taken_in_turn(batch)
        starts = np.flatnonzero(code_changes(batch.settings) | in_turn)
        if not len(starts):
            continue
        times = np.where(read, batch.time_s[:, :, None], 0.0)
        total, count, time_s = (
            np.add.reduceat(each, starts) for each in (values, 1.0 * read, times)
        )
        row, stop, polarisation = where = np.nonzero(count)
        repeats = count[where]
        columns.append(
            (
                row + first_row,
                stop + first_stop,
                polarisation,
                total[where] / repeats + 0j,
                np.full(len(row), batch.is_complex),
                repeats,
                time_s[where] / repeats,
                np.where(in_turn, row + first_row, -1),
            )
        )
        settings.append(batch.settings[starts])
        first_row, first_stop = first_row + len(starts), first_stop + len(batch.directions)
    if not any(column[3].any() for column in columns):
        raise InputError("there is no measured signal to fit: every reading is missing or zero")
    row, stop, polarisation, *rest = (np.concatenate(each) for each in zip(*columns, strict=True))
    every = Directions.join([batch.directions for batch in readings if len(batch.settings)])
    angles = np.stack([every.theta_deg, every.phi_deg], axis=1).round(SAME_ANGLE_DECIMALS)
    unique, index = np.unique(angles[stop] + 0.0, axis=0, return_inverse=True)
    count = readings[0].values.shape[3]
    point = index.ravel() * count + polarisation
    return Samples(Settings.join(settings), Directions.of(*unique.T), count, row, point, *rest)


def taken_in_turn(batch: Readings) -> bool:
    """halo reads every setting at each stop. Other people's cuts, untimed, come one by one."""
    return len(batch.directions) > 1 and not np.isfinite(batch.time_s).any()


def amplitude(field: Complexes, noise_power: float) -> Floats:
    """The mean amplitude that a power detector reads: Rice's mean, to first order in the noise."""
    mean: Floats = np.sqrt(np.abs(field) ** 2 + noise_power / 2)
    return mean
