"""The array in the virtual chamber, and what a probe reads from it."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Complexes, Floats
from drivers.backend import Settings
from drivers.directions import Directions
from sim_backends.array.model import ArrayModel
from sim_backends.array.probe import at_range, co_polar, survey_directions
from sim_backends.virtual.impairments import Impairments, draw_truth

READING_S = 0.02
"""What one reading adds to the simulated clock, on which drift runs."""
_STREAM = 0x68616C6F
"""Keeps these draws apart from those of a search that was given the same seed."""


class SimulatedBench:
    """A backend with a hidden array. Only the final report may look at `truth`."""

    truth: ArrayModel


class HiddenArray:
    """An imperfect copy of `nominal`, the same for the same seed.

    `truth` is the array alone, in the far field and in the probe's polarisation. Noise, drift,
    leakage, compression, the reflection and the probe's range belong to the measurement.
    `known` lists directions that a model covering only part of the sphere can answer.
    """

    def __init__(
        self,
        nominal: ArrayModel,
        seed: int,
        impairments: Impairments | None = None,
        known: Directions | None = None,
    ) -> None:
        self.impairments = faults = impairments or Impairments()
        array_rng, chamber_rng, self._noise_rng = np.random.default_rng([_STREAM, seed]).spawn(3)
        nominal = co_polar(nominal, known)
        self.truth = draw_truth(nominal, faults, array_rng)
        self.clock_s = 0.0
        self._seen = at_range(self.truth, faults.range_m)
        self._frequencies = range(len(nominal.frequencies_hz))
        survey = survey_directions(nominal, known)
        self.peak = max(
            float((np.abs(nominal.manifold(survey, f)) @ nominal.channels.full_drive(f)).max())
            for f in self._frequencies
        )
        """The field of the nominal array, co-phased at full drive, where that is greatest."""
        self.noise_rms = self.peak * _amplitude(faults.noise_db)
        leak, bounce = np.exp(2j * np.pi * chamber_rng.random((2, len(self._frequencies))))
        self._leakage = self.peak * _amplitude(faults.leakage_db) * leak
        self._reflection = _amplitude(faults.reflection_db) * bounce
        self._drift_per_s = (
            faults.drift_db_per_min * np.log(10) / 20 + 1j * np.radians(faults.drift_deg_per_min)
        ) / 60
        self._squeeze = (10 ** (faults.compression_db / 10) - 1) / self.peak**2

    @property
    def drifts(self) -> bool:
        return bool(self._drift_per_s)

    def weights(self, settings: Settings) -> Complexes:
        """(S, F, C) true channel responses."""
        return np.stack([self.truth.channels.weights(settings, f) for f in self._frequencies], 1)

    def manifold(self, directions: Directions) -> Complexes:
        """(D, F, C) from each channel to the probe, by both rays."""
        paths = self._ray(directions)
        if self.impairments.reflection_db is not None:
            theta, phi = self.impairments.reflection_offset_deg
            bounced = Directions(
                (directions.theta_deg + theta + 180.0) % 360.0 - 180.0, directions.phi_deg + phi
            )
            paths = paths + self._reflection[:, None] * self._ray(bounced)
        return paths

    def observe(self, field: Complexes, noise_scale: float = 1.0) -> tuple[Complexes, Floats]:
        """Read (R, F) fields one after another: the (R, F) readings and their (R,) times."""
        time_s = self.clock_s + READING_S * np.arange(1, len(field) + 1)
        self.clock_s = float(time_s[-1])
        if self.impairments.leakage_db is not None:
            field = field + self._leakage
        if self.drifts:
            field = field * np.exp(self._drift_per_s * time_s)[:, None]
        if self._squeeze:
            field = field / np.sqrt(1 + self._squeeze * np.abs(field) ** 2)
        noise = self._noise_rng.standard_normal((len(field), 2 * field.shape[1])).view(complex)
        return field + noise * (noise_scale * self.noise_rms * 0.5**0.5), time_s

    def _ray(self, directions: Directions) -> Complexes:
        return np.stack([self._seen.manifold(directions, f)[:, 0] for f in self._frequencies], 1)


def _amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else float(10 ** (level_db / 20))
