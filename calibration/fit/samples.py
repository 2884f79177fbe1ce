"""Any list of readings, rearranged for a fit at one frequency.

A point is one (direction, polarisation) pair. Q counts points; polarisation varies fastest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Bools, Complexes, Floats, Ints, Numbers
from drivers.backend import Readings, Settings
from drivers.directions import Directions
from drivers.errors import InputError

SAME_ANGLE_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Patch:
    """A run of settings at some points."""

    rows: slice
    points: Ints
    values: Numbers
    """(s, q) complex field, or the square root of power. Zero where nothing was read."""
    read: Bools

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.values))

    @property
    def share(self) -> float:
        """How much of a complex number one reading tells."""
        return 1.0 if self.is_complex else 0.5


@dataclass(frozen=True, eq=False)
class Samples:
    settings: Settings
    directions: Directions
    polarisations: int
    patches: tuple[Patch, ...]

    @property
    def points(self) -> int:
        return len(self.directions) * self.polarisations

    @property
    def count(self) -> float:
        """Readings, as complex numbers' worth."""
        return sum(patch.share * int(patch.read.sum()) for patch in self.patches)

    @property
    def is_complex(self) -> bool:
        return any(patch.is_complex for patch in self.patches)

    def drive(self, weights: Complexes) -> Floats:
        """(Q, C): Σ|weight|² of each channel over the readings at each point."""
        total = np.zeros((self.points, weights.shape[1]))
        for patch in self.patches:
            power = np.abs(weights[patch.rows]) ** 2
            np.add.at(total, patch.points, patch.share * patch.read.T @ power)
        return total

    def visits(self) -> Floats:
        """(Q,) readings at each point."""
        return self.drive(np.ones((len(self.settings), 1), complex))[:, 0]

    def mean_power(self) -> Floats:
        """(D, P) over the readings at each point."""
        total = np.zeros(self.points)
        for patch in self.patches:
            np.add.at(total, patch.points, patch.share * (np.abs(patch.values) ** 2).sum(axis=0))
        return (total / np.maximum(self.visits(), 0.5)).reshape(-1, self.polarisations)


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
    kept = []
    for batch in readings:
        values, read = measured_values(batch, frequency)
        rows, stops = np.flatnonzero(read.any(axis=(1, 2))), np.flatnonzero(read.any(axis=(0, 2)))
        if len(rows):
            area = np.ix_(rows, stops)
            kept.append((batch.settings[rows], batch.directions[stops], values[area], read[area]))
    if not any(values.any() for _, _, values, _ in kept):
        raise InputError("there is no measured signal to fit: every reading is missing or zero")
    polarisations = {values.shape[2] for _, _, values, _ in kept}
    if len(polarisations) > 1:
        raise InputError("the readings mix one and two polarisations: fit each set on its own")
    count = polarisations.pop()
    every = Directions.join([directions for _, directions, _, _ in kept])
    angles = np.stack([every.theta_deg, every.phi_deg], axis=1).round(SAME_ANGLE_DECIMALS)
    unique, index = np.unique(angles + 0.0, axis=0, return_inverse=True)
    patches, row, stop = [], 0, 0
    for settings, directions, values, read in kept:
        points = index.ravel()[stop : stop + len(directions), None] * count + np.arange(count)
        shape = (len(settings), points.size)
        rows_taken = slice(row, row + len(settings))
        patches.append(
            Patch(rows_taken, points.ravel(), values.reshape(shape), read.reshape(shape))
        )
        row, stop = rows_taken.stop, stop + len(directions)
    return Samples(
        Settings.join([settings for settings, _, _, _ in kept]),
        Directions.of(unique[:, 0], unique[:, 1]),
        count,
        tuple(patches),
    )


def amplitude(field: Complexes, noise_power: float) -> Floats:
    """The mean amplitude that a power detector reads: Rice's mean, to first order in the noise."""
    mean: Floats = np.sqrt(np.abs(field) ** 2 + noise_power / 2)
    return mean
