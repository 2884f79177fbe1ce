"""Whether a bench still reads as it did when a run broke off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.arrays import FLOOR_POWER, Numbers, to_db
from drivers.backend import Readings, Request, Settings

REFERENCES = 4
REPEATS = 3
STRONG_DB = 12.0
"""A reference is no further than this below the strongest stored reading."""
NEGLIGIBLE = 0.02
"""A relative change below this (0.17 dB or 1.1°) is left alone."""
UNEVEN = 0.05
"""References may depart from one common gain by this much."""
LARGEST_CORRECTION_DB = 3.0
SIGMAS = 4.0
LARGEST_UNSEEN = 0.25


@dataclass(frozen=True, eq=False)
class StepCheck:
    request: Request
    """R stored settings at one direction, the whole list REPEATS times over."""
    before: Numbers
    """(R, F, 1, P): what they read then."""


@dataclass(frozen=True, eq=False)
class DriftStep:
    gain: Numbers
    """(F,) voltage now over voltage then."""
    moved: bool
    """By more than noise and NEGLIGIBLE explain."""
    correctable: bool
    """One modest gain describes the change, as after warming up or remaking a connection."""
    inconclusive: bool
    """The references are so near the noise that a large change could have gone unseen."""
    text: str


def plan_step_check(batches: Sequence[Readings]) -> StepCheck | None:
    """The latest strong readings, all at one direction so that the positioner moves once."""
    powers = [np.nan_to_num(batch.power().sum(axis=1)) for batch in batches]
    floor = max((power.max(initial=0.0) for power in powers), default=0.0) / 10 ** (STRONG_DB / 10)
    if floor <= 0.0:
        return None
    batch, power = next(
        (b, p) for b, p in zip(batches[::-1], powers[::-1], strict=True) if (p >= floor).any()
    )
    latest = np.where(power >= floor, batch.time_s, -np.inf)
    stop = int(latest.max(axis=0).argmax())
    rows = np.argsort(latest[:, stop], kind="stable")[-REFERENCES:]
    rows = rows[power[rows, stop] >= floor]
    settings = Settings.join([batch.settings[rows]] * REPEATS)
    return StepCheck(
        Request(settings, batch.directions[[stop]], "drift check"), batch.values[rows][:, :, [stop]]
    )


def measure_step(before: Numbers, now: Numbers) -> DriftStep:
    """Compare a `StepCheck`'s stored values with the answers to its request."""
    if not np.iscomplexobj(before):
        before, now = np.sqrt(np.maximum(before, 0.0)), np.sqrt(np.maximum(now, 0.0))

    def per_frequency(values: Numbers) -> Numbers:
        return np.asarray(values.sum(axis=(0, 2, 3)))

    repeats = now.reshape(REPEATS, *before.shape)
    mean = repeats.mean(axis=0)
    count = before[:, 0].size
    energy = np.maximum(per_frequency(np.abs(before) ** 2), FLOOR_POWER)
    gain = per_frequency(before.conj() * mean) / energy
    # The stored value carries one reading's noise, and the mean a share of it.
    sigma = np.sqrt(per_frequency(repeats.var(axis=0, ddof=1)) / count * (1 + 1 / REPEATS) / energy)
    misfit = np.sqrt(per_frequency(np.abs(mean - gain[:, None, None] * before) ** 2) / energy)
    uneven = bool((misfit > np.maximum(UNEVEN, SIGMAS * sigma * np.sqrt(count))).any())
    moved = uneven or bool((np.abs(gain - 1) > np.maximum(NEGLIGIBLE, SIGMAS * sigma)).any())
    gain_db = to_db(np.abs(gain) ** 2)
    worst = int(np.abs(gain - 1).argmax())
    text = f"{gain_db[worst]:+.2f} dB"
    if np.iscomplexobj(gain):
        text += f" and {np.degrees(np.angle(gain[worst])):+.1f}°"
    if uneven:
        text += f", and by {misfit.max():.0%} from one setting to another"
    modest = bool((np.abs(gain_db) <= LARGEST_CORRECTION_DB).all())
    return DriftStep(
        gain, moved, modest and not uneven, bool((SIGMAS * sigma > LARGEST_UNSEEN).any()), text
    )
