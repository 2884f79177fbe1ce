"""What a measured cut shows, and how much margin a candidate needs to pass one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.far_field import far_field
from calibration.twin import Twin
from drivers.arrays import Floats, Numbers, wavenumber
from drivers.backend import Readings, Settings
from halo.goals.evaluator import PatternEvaluator
from halo.goals.figures import FiguresByPattern
from halo.goals.goal import Goal
from halo.goals.limits import FIGURES, overshoot
from halo.goals.sampling import Sampling, fine
from halo.results.loop_result import MeasuredPattern

ELEMENT_ORDERS = 12
"""Harmonics of the running angle allowed for the elements' own size."""
RANK_TOLERANCE = 1e-4
MOST_FILTERED_POINTS = 2_000
FILTER_SLACK = 1.4
"""The filter is dropped if it removes more than this many times the noise power expected."""
FIT_SIGMAS = 3.0
READING_SIGMAS = 1.5
MOST_MARGIN_DB = 0.3
MOST_MARGIN_SHARE = {"hpbw_deg": 0.03, "fnbw_deg": 0.03, "pointing_deg": 0.5, "ripple_db": 0.3}


@dataclass(frozen=True, eq=False)
class Verifier:
    """Turns readings on the survey's directions into patterns on the reporting grid."""

    goal: Goal
    survey: Sampling

    @cached_property
    def sampling(self) -> Sampling:
        return fine(self.goal) if self.goal.region.is_cut else self.survey

    def evaluator(self, twin: Twin, goal: Goal | None = None) -> PatternEvaluator:
        return PatternEvaluator(goal or self.goal, twin, self.sampling)

    def _waves(self, pattern: int, doubled: bool) -> Floats | None:
        """(A, n): all that an aperture this size can radiate along the cut, or its power."""
        array, angle_deg = self.goal.array, self.survey.grids[pattern].angle_deg
        if not self.goal.region.is_cut or len(angle_deg) > MOST_FILTERED_POINTS:
            return None
        size_rad = np.linalg.norm(array.positions_m, axis=1).max() * wavenumber(
            max(array.frequencies_hz)
        )
        orders = np.arange(int(1.05 * size_rad + ELEMENT_ORDERS) * (1 + doubled) + 1)
        phase = np.outer(np.radians(angle_deg), orders)
        left, values, _ = np.linalg.svd(np.hstack([np.cos(phase), np.sin(phase)]), False)
        waves: Floats = left[:, values > RANK_TOLERANCE * values[0]]
        return waves if waves.shape[1] < 0.8 * len(angle_deg) else None

    def denoised(self, values: Numbers, noise_power: Floats) -> Numbers:
        """(M·patterns, F, D, P) readings without what varies faster than any array this size can.

        No fitted model takes part. The highest of several noisy sidelobes would otherwise read
        high, and a beamwidth would rest on two points.
        """
        values, count = values.copy(), len(self.goal.patterns)
        has_phase = bool(np.iscomplexobj(values))
        for pattern, grid in enumerate(self.survey.grids):
            if (waves := self._waves(pattern, not has_phase)) is None:
                continue
            spare = len(waves) - waves.shape[1]
            for row, frequency, polarisation in np.ndindex(values[pattern::count, :, 0].shape):
                cut = values[pattern + row * count, frequency, :, polarisation]
                read, noise = cut[grid.index[0]], noise_power[frequency]
                if not noise:
                    continue
                # The noise in a power reading grows with the power.
                variance = (
                    np.full(len(read), noise)
                    if has_phase
                    else 2 * noise * (np.abs(read) + 2 * noise)
                )
                weight = variance**-0.5
                fitted = waves @ np.linalg.lstsq(waves * weight[:, None], read * weight)[0]
                if (np.abs(read - fitted) ** 2 / variance).sum() < FILTER_SLACK * spare + 30:
                    cut[grid.index[0]] = fitted
        return values

    def measured(self, twin: Twin, repeats: list[Readings]) -> MeasuredPattern:
        """Drift-free cuts of one candidate as one: averaged, denoised and in the far field."""
        noise_power = np.array([reference.noise_power for reference in twin.references])
        mean = np.mean([batch.values for batch in repeats], axis=0)
        values, last = self.denoised(mean, noise_power / len(repeats)), repeats[-1]
        denoised = replace(last, values=values)
        return MeasuredPattern(self.survey, far_field(twin, twin.range_m, denoised))

    def margins(
        self, twin: Twin, beams: Settings, has_phase: bool | None
    ) -> list[list[dict[str, float]]]:
        """The margin that each figure needs for the fit's error and for one noisy verification.

        `has_phase` is None where nothing will be verified.
        """
        evaluator, measured = self.evaluator(twin), self.goal.pattern_settings(beams)
        drawn = twin.draw_fields(measured, self.survey.directions)
        repeated = Settings.join([beams] * len(drawn))
        variants = [drawn.reshape(-1, *drawn.shape[2:])]
        if has_phase is not None:
            noise_power = np.array([reference.noise_power for reference in twin.references])
            shape = (*variants[0].shape[:-1], 2 * variants[0].shape[-1])
            noise = np.random.default_rng(0).standard_normal(shape).view(complex)
            noisy = variants[0] + noise * np.sqrt(noise_power / 2)[:, None, None]
            variants.append(self.denoised(noisy if has_phase else np.abs(noisy) ** 2, noise_power))
        found = [
            evaluator.figures(repeated, evaluator.measured_power(v, self.survey)) for v in variants
        ]
        return [
            [
                {
                    name: max(
                        sigmas * float(each[pattern][frequency][name].std(ddof=1))
                        for sigmas, each in zip((FIT_SIGMAS, READING_SIGMAS), found, strict=False)
                    )
                    for name in found[0][pattern][frequency]
                }
                for frequency in self.goal.frequencies
            ]
            for pattern in range(len(self.goal.patterns))
        ]


def tightened(
    goal: Goal,
    margins: list[list[dict[str, float]]],
    missed_by: tuple[FiguresByPattern, FiguresByPattern] | None = None,
) -> Goal:
    """The goal with a margin on each limit.

    `missed_by` holds measured and predicted figures of one candidate, where the twin has a misfit;
    what the measurement fell short of the prediction is added.
    """
    patterns = []
    for number, pattern in enumerate(goal.patterns):
        limits = []
        for frequency, stated in enumerate(pattern.limits):
            changes = {}
            for name, margin in margins[number][frequency].items():
                # The search pushes these as far as it can anyway, and runs right up to the rest.
                if (
                    (name == "sll_db" and not goal.raised)
                    or FIGURES[name].excess
                    or name not in stated.on()
                ):
                    continue
                limit = stated.on()[name]
                most = (
                    MOST_MARGIN_SHARE[name] * limit if name in MOST_MARGIN_SHARE else MOST_MARGIN_DB
                )
                margin = min(margin, most)
                if missed_by is not None:
                    seen, expected = (found[number][frequency][name] for found in missed_by)
                    margin += float(np.clip(overshoot(name, seen, expected[0])[0], 0.0, most))
                changes[name] = limit + margin if FIGURES[name].at_least else limit - margin
            limits.append(replace(stated, **changes))
        patterns.append(replace(pattern, limits=tuple(limits)))
    return replace(goal, patterns=tuple(patterns))
