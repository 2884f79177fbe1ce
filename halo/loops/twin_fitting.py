"""The measuring side of the twin loop: every reading so far, and the twin fitted to them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibration.designs import as_set, coded_cuts, random_codes
from calibration.drift.track import remove_drift
from calibration.fit.samples import batch_rows
from calibration.fit.solver import TYPICAL_STATE_ERROR
from calibration.probing import open_probe
from calibration.quality import exceeds
from calibration.twin import Twin, fit_twin
from drivers.arrays import to_db, total_power
from drivers.backend import Readings, Settings
from drivers.control import Progress
from drivers.directions import Directions
from halo.loops.twin_plan import REFERENCES_PER_PASS, TwinPlan
from halo.project.calibrated import probed_model
from halo.results.loop_result import MeasuredPattern
from halo.results.summaries import PredictionResidual, ProbeLevel
from halo.session.session import Session
from halo.synthesis import steer

TESTS = ((0.0, 12), (0.25, 4))
"""The whole cut, then its main lobe alone, where compression shows: (least share of the peak
power, independent errors). A twin's error is alike over a lobe, so there are only a few."""


class TwinFitter:
    """Making one takes the plan's coded measurements and fits the first twin."""

    def __init__(self, session: Session, plan: TwinPlan, rng: np.random.Generator) -> None:
        self._session, self._plan, capabilities = session, plan, session.capabilities
        self._prior = probed_model(session.project, capabilities)
        if plan.calibration is not None:
            self._prior = plan.calibration.apply(self._prior)
        self._probe = open_probe(session.measure, capabilities, plan.probe, rng)
        self._readings = [self._probe.pilot_readings, self._probe.repeats]
        self.before: MeasuredPattern | None = None
        if plan.probe_readings:
            codes = random_codes(capabilities, plan.probe_readings, rng, plan.vary_atten)
            self._readings.append(self._probe.read(codes, "state tables"))
        for number in range(len(plan.further)):
            codes = random_codes(capabilities, plan.probe_readings, rng, plan.vary_atten)
            self._readings.append(session.measure(codes, plan.further[[number]], "state tables"))
        if plan.survey is not None:
            goal = session.project.goal
            # Uncalibrated steering teaches the twin as much as a code does, and shows the start.
            steered = goal.pattern_settings(steer(goal.array, goal))[: plan.steered_cuts]
            codes = coded_cuts(capabilities, plan.coded_cuts - len(steered), rng)
            batch = self._sweep(
                Settings.join([steered, codes]), plan.coded_directions, "coded cuts"
            )
            if len(steered):
                self.before = MeasuredPattern(
                    plan.survey, batch_rows(self.drift_corrected(batch), slice(len(steered)))
                )
        self.twin = self._fit(None)

    def as_set(self, settings: Settings) -> Settings:
        if self._session.capabilities.can_switch_off:
            return settings
        return as_set(settings, self._prior.channels)

    def drift_corrected(self, batch: int) -> Readings:
        """A batch by its number, with the drift known so far removed."""
        return remove_drift(self._all_readings())[0][
            batch if batch < 0 else batch - len(self._readings)
        ]

    def test(self, settings: Settings, directions: Directions) -> tuple[int, PredictionResidual]:
        """Measure, compare with the twin, then refit it. Gives the batch's number."""
        batch, twin = self._sweep(settings, directions, "verify"), self.twin
        drift_corrected, residuals = self.drift_corrected(batch), []
        for frequency in range(len(twin.frequencies_hz)):
            peak = twin.peak(frequency)
            for above, independent in TESTS:
                count, error, expected = twin.prediction_error([drift_corrected], frequency, above)
                levels = (round(float(to_db(power / peak**2)), 2) for power in (error, expected))
                misfit = exceeds(error, expected, min(count, independent), peak)
                if misfit or not above:
                    residuals.append(
                        PredictionResidual(
                            error_db=next(levels), expected_db=next(levels), misfit=misfit
                        )
                    )
        self.twin = self._fit(twin)
        return batch, max(residuals, key=lambda each: (each.misfit, each.error_db))

    def levels_at_probe(self, settings: Settings) -> list[ProbeLevel]:
        """All that a fixed probe can verify, in dB against all channels in phase there."""
        repeated = settings[np.repeat(np.arange(len(settings)), REFERENCES_PER_PASS)]
        self._readings.append(self._session.measure(repeated, self._plan.probe, "verify"))
        measured = self.drift_corrected(-1).power()[:, 0, 0].reshape(len(settings), -1).mean(axis=1)
        predicted = total_power(self.twin.predict(self.as_set(settings), self._plan.probe))[:, 0, 0]
        levels = to_db(np.stack([measured, predicted], axis=1) / self.twin.peak() ** 2).round(3)
        return [ProbeLevel(measured_db=read, predicted_db=told) for read, told in levels.tolist()]

    def _all_readings(self) -> list[Readings]:
        inherited = self._session.inherited_readings()
        return [*(replace(b, settings=self.as_set(b.settings)) for b in inherited), *self._readings]

    def _sweep(self, settings: Settings, directions: Directions, label: str) -> int:
        """One pass of the positioner, then back to the reference."""
        batch = self._session.measure(settings, directions, label)
        self._readings.append(replace(batch, settings=self.as_set(settings)))
        self._readings.append(self._probe.read_reference(REFERENCES_PER_PASS))
        return len(self._readings) - 2

    def _fit(self, earlier: Twin | None) -> Twin:
        session, known = self._session, self._plan.calibration
        session.control.emit(Progress("fitting the twin", 0, 1))
        twin = fit_twin(
            self._all_readings(),
            self._prior,
            range_m=session.range_m,
            earlier=earlier,
            state_error=(known.state_error if known else None) or TYPICAL_STATE_ERROR,
            control=session.control,
        )
        session.control.emit(Progress("fitting the twin", 1, 1))
        return twin
