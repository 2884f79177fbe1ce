"""The array in the virtual chamber, and what a probe reads from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from drivers.arrays import Complexes, Floats
from drivers.backend import Settings
from drivers.directions import Directions
from sim_backends.array.model import ArrayModel
from sim_backends.array.probe import (
    ScanPlane,
    co_polar,
    seen_manifold,
    survey_directions,
    turned,
)
from sim_backends.virtual.impairments import Impairments, draw_truth

READING_S = 0.02
"""What one reading adds to the simulated clock, on which drift runs, unless it has a `Pace`."""
_STREAM = 0x68616C6F
"""Keeps these draws apart from those of a search that was given the same seed."""


class SimulatedBench:
    """A backend with a hidden array. Only the final report may look at it."""

    hidden: HiddenArray

    @property
    def truth(self) -> ArrayModel:
        return self.hidden.truth


@dataclass(frozen=True)
class Pace:
    """How long a bench takes over each thing that it does."""

    reading_s: float = READING_S
    change_s: float = 0.0
    """To load other codes."""
    speed_deg_s: float = np.inf
    settle_s: float = 0.0

    def moving_s(self, travel_deg: float) -> float:
        return travel_deg / self.speed_deg_s + self.settle_s if travel_deg else 0.0


class HiddenArray:
    """An imperfect copy of `nominal`, the same for the same seed.

    `truth` is the array alone and warm, in the far field and in the probe's polarisation. Noise,
    drift, leakage, compression, the reflection, the cable and the mounting belong to the
    measurement.
    `known` lists directions that a model covering only part of the sphere can answer.
    """

    def __init__(
        self,
        nominal: ArrayModel,
        seed: int,
        impairments: Impairments | None = None,
        known: Directions | None = None,
        pace: Pace | None = None,
        stated_range_m: float | None = None,
    ) -> None:
        self.pace, self.stated_range_m = pace or Pace(), stated_range_m
        """The second is what a tape measure says, and so is no secret."""
        self.impairments = faults = impairments or Impairments()
        array_rng, chamber_rng, self._noise_rng = np.random.default_rng([_STREAM, seed]).spawn(3)
        nominal = co_polar(nominal, known)
        self.truth = draw_truth(nominal, faults, array_rng)
        self.clock_s = 0.0
        self._frequencies = range(len(nominal.frequencies_hz))
        survey = survey_directions(nominal, known)
        self.peak = max(
            float((np.abs(nominal.manifold(survey, f)) @ nominal.channels.full_drive(f)).max())
            for f in self._frequencies
        )
        """The field of the nominal array, co-phased at full drive, where that is greatest."""
        if isinstance(faults.range_m, ScanPlane):
            over = Directions.from_unit(
                nominal.positions_m[:: len(nominal.positions_m) // 64 + 1]
                + np.array([0, 0, faults.range_m.distance_m])
            )
            uniform = seen_manifold(nominal, over, 0, faults.range_m) @ nominal.channels.full_drive(
                0
            )
            self.peak = float(np.abs(uniform).max())
        self.noise_rms = self.peak * _amplitude(faults.noise_db)
        leak, bounce = np.exp(2j * np.pi * chamber_rng.random((2, len(self._frequencies))))
        self._leakage = self.peak * _amplitude(faults.leakage_db) * leak
        if faults.reflection_delay_s:
            apart_hz = np.array(nominal.frequencies_hz) - nominal.frequencies_hz[0]
            bounce = bounce[0] * np.exp(-2j * np.pi * apart_hz * faults.reflection_delay_s)
        self._reflection = _amplitude(faults.reflection_db) * bounce
        cold = chamber_rng.standard_normal(nominal.channels.count)
        self._cold_rad = np.radians(faults.warm_up_deg) * cold / (cold.std() or 1.0)
        self._drift_per_s = (
            faults.drift_db_per_min * np.log(10) / 20 + 1j * np.radians(faults.drift_deg_per_min)
        ) / 60
        self._squeeze = (10 ** (faults.compression_db / 10) - 1) / self.peak**2

    @property
    def drifts(self) -> bool:
        return bool(self._drift_per_s or self.impairments.warm_up_deg)

    def weights(self, settings: Settings) -> Complexes:
        """(S, F, C) true channel responses."""
        return np.stack([self.truth.channels.weights(settings, f) for f in self._frequencies], 1)

    def warming(self, time_s: Floats) -> Complexes:
        """(R, 1, C): each channel's response at those times against its warm one."""
        left = np.exp(-time_s / self.impairments.warm_up_s)
        factor: Complexes = np.exp(1j * left[:, None, None] * self._cold_rad)
        return factor

    def manifold(self, directions: Directions) -> Complexes:
        """(D, F, C) from each channel to the probe, by both rays."""
        paths = self._ray(directions)
        if self.impairments.reflection_db is not None:
            # The wall stands still, so its ray keeps its place beside the direct one.
            bounced = turned(directions, *np.radians(self.impairments.reflection_offset_deg))
            paths = paths + self._reflection[:, None] * self._ray(bounced)
        # A cable's phase follows how far it is bent, and not in proportion.
        bend = np.sin(np.radians(directions.theta_deg) / 2) + np.sin(
            np.radians(directions.phi_deg) / 2
        )
        if isinstance(self.impairments.range_m, ScanPlane):
            bend = directions.unit()[:, :2].mean(axis=1)
        flex = np.radians(self.impairments.cable_phase_deg) * (bend + 0.4 * bend**2) / np.sqrt(2)
        return paths * np.exp(1j * flex)[:, None, None] if flex.any() else paths

    def tick(self, durations_s: Floats) -> Floats:
        """Let these times pass one after another, and give the clock after each."""
        time_s: Floats = self.clock_s + np.cumsum(durations_s)
        self.clock_s = float(time_s.max(initial=self.clock_s))
        return time_s

    def observe(self, parts: Complexes, time_s: Floats, noise_scale: float = 1.0) -> Complexes:
        """(R, F) readings, from what each warm channel sends to the probe, (R, F, C)."""
        if self.impairments.warm_up_deg:
            parts = parts * self.warming(time_s)
        field = parts.sum(axis=-1)
        if self.impairments.leakage_db is not None:
            field = field + self._leakage
        if self._drift_per_s:
            field = field * np.exp(self._drift_per_s * time_s)[:, None]
        if self._squeeze:
            field = field / np.sqrt(1 + self._squeeze * np.abs(field) ** 2)
        noise = self._noise_rng.standard_normal((len(field), 2 * field.shape[1])).view(complex)
        noisy: Complexes = field + noise * (noise_scale * self.noise_rms * 0.5**0.5)
        return noisy

    def _ray(self, directions: Directions) -> Complexes:
        geometry = self.impairments.range_m, np.array(self.impairments.offset_m)
        seen = [seen_manifold(self.truth, directions, f, *geometry) for f in self._frequencies]
        return np.stack([each[:, 0] for each in seen], 1)


def _amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else float(10 ** (level_db / 20))
