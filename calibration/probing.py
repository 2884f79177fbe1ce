"""Readings at one probe position, with a reference woven through them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.designs import PILOT_READINGS, random_codes, reference_slots, with_reference
from drivers.backend import Capabilities, Measure, Readings, Settings
from drivers.directions import Directions
from drivers.errors import InstrumentError
from sim_backends.array.model import ArrayModel

FIRST_REPEATS = 8
"""Of the reference, back to back, so that even a short plan knows the noise."""
OPENING_BATCHES = (PILOT_READINGS, FIRST_REPEATS)


@dataclass(frozen=True, eq=False)
class Probe:
    measure: Measure
    direction: Directions
    reference: Settings
    pilot_readings: Readings
    repeats: Readings

    def read(self, settings: Settings, label: str) -> Readings:
        return self.measure(with_reference(settings, self.reference), self.direction, label)

    def read_reference(self, count: int) -> Readings:
        return self.measure(self.reference[[0] * count], self.direction, "reference")


def count_with_references(count: int) -> int:
    """What `Probe.read` spends on `count` settings."""
    return len(reference_slots(count))


def open_probe(
    measure: Measure, capabilities: Capabilities, direction: Directions, rng: np.random.Generator
) -> Probe:
    """Find a strong reference. On an uncalibrated array any given setting may be a null."""
    pilot_readings = measure(random_codes(capabilities, PILOT_READINGS, rng), direction, "scouting")
    power = np.nan_to_num(pilot_readings.power()[:, :, 0])
    if not power.any():
        raise InstrumentError(
            "the probe reads nothing at any setting: check the source, the cables and its direction"
        )
    reference = pilot_readings.settings[
        int((power / (power.mean(axis=0) + 1e-300)).min(axis=1).argmax())
    ]
    repeats = measure(reference[[0] * FIRST_REPEATS], direction, "reference")
    return Probe(measure, direction, reference, pilot_readings, repeats)


def best_direction(nominal: ArrayModel, candidates: Directions) -> Directions:
    """Where the probe hears every channel best; among equals, the nearest to the z axis."""
    candidates = candidates[np.argsort(np.abs(candidates.theta_deg), kind="stable")]
    candidates = candidates[:: max(1, len(candidates) * nominal.channels.count // 1_000_000)]
    strength = np.linalg.norm(nominal.manifold(candidates), axis=1)
    score = np.log(strength + 0.02 * strength.max() + 1e-300).mean(axis=1)
    return candidates[[int(np.argmax(score > score.max() - 0.02))]]


def discriminating_directions(
    nominal: ArrayModel, candidates: Directions, count: int
) -> Directions:
    """A few directions, picked one by one, in which the channels' patterns differ most."""
    candidates = candidates[:: max(1, len(candidates) // 400)]
    left = nominal.manifold(candidates).sum(axis=1)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        size = np.linalg.norm(left, axis=1)
        size[chosen] = -1
        chosen.append(int(size.argmax()))
        unit = left[chosen[-1]] / (size[chosen[-1]] + 1e-300)
        left = left - 0.7 * np.outer(left @ unit.conj(), unit)
    return candidates[sorted(chosen)]
