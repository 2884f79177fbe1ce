"""How the twin loop spends its budget, decided before anything is measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.designs import REFERENCE_EVERY
from calibration.probing import OPENING_BATCHES, count_with_references, further_directions
from calibration.result import Calibration
from calibration.twin import FITTED_CHANNELS
from drivers.backend import Capabilities
from drivers.directions import Directions
from halo.goals.sampling import Sampling, survey
from halo.project import Project
from halo.project.bench import needs_switches
from halo.project.calibrated import probe_direction, probed_model, project_calibration

ROUNDS = 8
REFERENCES_PER_PASS = 4
READINGS_PER_STATE = 4
POWER_READINGS, POWER_CUTS = 2, 8 / 3
"""Times as many, from power alone."""
MOST_TABLE_CODES = 600_000
"""Settings × channels. On a large array the noise hides single states at any affordable count."""
MOST_RASTER_POINTS = 1_000


@dataclass(frozen=True, eq=False)
class TwinPlan:
    calibration: Calibration | None
    probe: Directions
    further: Directions
    """More places for readings of the state tables."""
    probe_readings: int
    """At each of those directions."""
    vary_atten: bool
    coded_cuts: int
    coded_directions: Directions
    survey: Sampling | None
    """Where a candidate is verified; None with a fixed probe."""
    patterns: int
    rounds: int
    """The most candidates that may be verified."""

    @property
    def steered_cuts(self) -> int:
        """How many of the coded cuts can show the uncalibrated beams in place of a code."""
        whole = self.survey is not None and self.coded_directions is self.survey.directions
        return self.patterns if whole and 6 * self.patterns <= self.coded_cuts else 0

    def batches(self) -> list[tuple[int, Directions]]:
        """The settings and directions of each call to the backend, if no round meets the goal."""
        counts = [*OPENING_BATCHES, count_with_references(self.probe_readings)]
        batches = [(count, self.probe) for count in counts if count]
        batches += [(self.probe_readings, self.further[[n]]) for n in range(len(self.further))]
        if self.survey is None:
            return [*batches, (self.patterns * REFERENCES_PER_PASS, self.probe)]
        back = (REFERENCES_PER_PASS, self.probe)
        verify = (self.patterns, self.survey.directions)
        return [
            *batches,
            (self.coded_cuts, self.coded_directions),
            back,
            *[verify, back] * self.rounds,
        ]


def plan_twin(project: Project, capabilities: Capabilities) -> TwinPlan:
    spec, goal, channels = project.spec.twin, project.goal, capabilities.channels
    FITTED_CHANNELS.check(channels, f"{project.name}: the twin loop")
    calibration, sampling, patterns = project_calibration(project), survey(goal), len(goal.patterns)

    # Beyond about 16 channels the nominal geometry does more of the work than further cuts would.
    coded = max(8.0, min(1.5 * channels, 20 + channels / 4))
    cuts, rounds = round(coded * (1 if capabilities.complex_readings else POWER_CUTS)), ROUNDS
    if capabilities.fixed_direction is not None:
        cuts, rounds = 0, patterns
    elif spec.max_cuts is not None:
        if spec.max_cuts < patterns + 2:
            raise project.error("twin.max_cuts", f"must be at least {patterns + 2} for this goal")
        rounds = int(np.clip(spec.max_cuts // (4 * patterns), 1, 2 * ROUNDS))
        cuts = min(spec.max_cuts - rounds * patterns, 4 * max(cuts, channels))

    vary_atten = capabilities.atten_states > 1 and (
        goal.constraints.amplitude != "fixed"
        or (needs_switches(project) and not capabilities.can_switch_off)
    )
    states = max(capabilities.phase_states, 4) + capabilities.atten_states * vary_atten
    if calibration is not None and calibration.state_error is not None:
        states = 1
    readings = max(
        min(READINGS_PER_STATE * states * channels, MOST_TABLE_CODES // channels), 4 * channels
    )
    readings *= 1 if capabilities.complex_readings else POWER_READINGS
    if spec.max_readings is not None:
        overhead = sum(OPENING_BATCHES) + REFERENCES_PER_PASS * (rounds + 1) + 2
        if spec.max_readings < overhead:
            raise project.error("twin.max_readings", f"must be at least {overhead}")
        left = (spec.max_readings - overhead) * REFERENCE_EVERY // (REFERENCE_EVERY + 1)
        readings = min(left, 4 * readings)

    directions, probe = sampling.directions, probe_direction(project, capabilities)
    further = probe[:0]
    if (
        capabilities.fixed_direction is None
        and project.spec.calibration.probe is None
        and readings > 8 * channels
    ):
        further = further_directions(probed_model(project, capabilities), directions, probe)
    if not goal.region.is_cut and len(directions) > MOST_RASTER_POINTS:
        chosen = np.random.default_rng(0).permutation(len(directions))[:MOST_RASTER_POINTS]
        directions = directions[np.sort(chosen)]
    return TwinPlan(
        calibration,
        probe,
        further,
        readings // (1 + len(further)),
        vary_atten,
        cuts,
        directions,
        sampling if capabilities.fixed_direction is None else None,
        patterns,
        rounds,
    )


def twin_batches(project: Project, capabilities: Capabilities) -> list[tuple[int, Directions]]:
    return plan_twin(project, capabilities).batches()
