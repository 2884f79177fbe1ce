"""How the twin loop spends its triggers, decided before anything is measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.probing import OPENING_BATCHES, count_with_references
from calibration.result import Calibration
from calibration.twin import FITTED_CHANNELS, FITTED_CODES
from drivers.backend import Capabilities
from drivers.bench.estimate import Batch, change_time_s
from drivers.directions import Directions
from halo.goals.sampling import survey
from halo.loops.twin_scan import plan_scan
from halo.loops.twin_stops import in_passes, shares
from halo.loops.twin_verify import Verifier
from halo.project import Project
from halo.project.bench import bench_config, needs_switches
from halo.project.calibrated import (
    probe_direction,
    probe_range_m,
    probed_model,
    project_calibration,
)
from sim_backends.array.probe import ScanPlane, at_range

PATTERN_READINGS, MOST_STATES = 123, 96
"""For each channel of a 16-channel array: these, and one for each state."""
POWER_READINGS = 2.0
"""Times as many, from power alone."""
PROBE_READINGS, FIXED_PROBE_READINGS = 4, 4
"""For each channel; and with a fixed probe, for each of its states."""
MOST_PROBE_READINGS = 128
MOST_TABLE_CODES = 600_000
"""Settings × channels. On a large array the noise hides single states at any affordable count."""
TABLE_READINGS, LEVEL_REPEATS = 2, 4
ROUNDS, LONG_ROUNDS = 3, 2
"""On a cut; and over a sphere or a scan."""
FEWEST_READINGS, MOST_LOADING_S = 4, 5_000.0
ROUND_SHARE = 0.085
CHANNELS_PER_REPEAT, MOST_REPEATS = 8, 16
"""Loading a large array's codes takes far longer than a reading, so each is read several times."""


@dataclass(frozen=True, eq=False)
class TwinPlan:
    calibration: Calibration | None
    probe: Directions
    probe_readings: int
    vary_atten: bool
    passes: tuple[list[tuple[int, Directions]], ...]
    """For each pass of the positioner: so many fresh settings at each stop."""
    repeats: int
    """Of each of those settings."""
    coded_cuts: int
    """Settings read at all of `stops`, where `max_readings` allows too few fresh ones."""
    stops: Directions
    verifier: Verifier | None
    """None with a fixed probe."""
    shows_before: bool
    """Whether the uncalibrated beams are measured, between the passes."""
    patterns: int
    rounds: int
    """The most verifications."""
    table_readings: int = 0
    """More at the probe, if the states turn out to err one by one and not bit by bit."""

    def batches(self, rounds: int | None = None) -> list[Batch]:
        """Each call to the backend, if the loop takes so many rounds; by default, all."""
        batches = [Batch(OPENING_BATCHES[0], self.probe), Batch(OPENING_BATCHES[1], self.probe, 1)]
        if self.probe_readings:
            batches.append(Batch(count_with_references(self.probe_readings), self.probe))
        if self.verifier is None:
            return [*batches, Batch(self.patterns * LEVEL_REPEATS, self.probe, self.patterns)]
        directions = self.verifier.survey.directions
        for number, visits in enumerate(self.passes):
            if number == 1 and self.shows_before:
                batches.append(Batch(self.patterns, directions[self.verifier.outline]))
            batches += [Batch(count * self.repeats, stop, count) for count, stop in visits]
        if self.coded_cuts:
            batches.append(Batch(self.coded_cuts, self.stops))
        verify = Batch(self.patterns, self.verifier.typical_stops())
        if self.table_readings and rounds is None:
            batches.append(Batch(count_with_references(self.table_readings), self.probe))
        return [*batches, *[verify] * (self.rounds if rounds is None else rounds)]


def plan_twin(project: Project, capabilities: Capabilities) -> TwinPlan:
    spec, goal, channels = project.spec.twin, project.goal, capabilities.channels
    FITTED_CHANNELS.check(channels, f"{project.name}: the twin loop")
    calibration, patterns = project_calibration(project), len(goal.patterns)
    vary_atten = capabilities.atten_states > 1 and (
        goal.constraints.amplitude != "fixed"
        or (needs_switches(project) and not capabilities.can_switch_off)
    )
    states = max(capabilities.phase_states, 4) + capabilities.atten_states * vary_atten
    if calibration is not None and calibration.state_error is not None:
        states = 1
    times = 1 if capabilities.complex_readings else POWER_READINGS
    probe, opening = probe_direction(project, capabilities), sum(OPENING_BATCHES)
    singles = _at_least(project, "max_readings", opening + patterns * LEVEL_REPEATS + 2) - opening

    if capabilities.fixed_direction is not None:
        wanted = min(FIXED_PROBE_READINGS * states * channels, MOST_TABLE_CODES // channels)
        wanted = int(max(wanted, PROBE_READINGS * channels) * times)
        room = min(singles, _at_least(project, "max_triggers", opening + 8 * patterns) - opening)
        if room < np.inf:
            wanted = min(4 * wanted, _less_references(int(room) - patterns * LEVEL_REPEATS))
        return TwinPlan(
            calibration, probe, wanted, vary_atten, (), 1, 0, probe, None, False, patterns, patterns
        )

    # Beyond 16 channels, what they have in common does more and more of the work.
    each = (PATTERN_READINGS + min(states, MOST_STATES)) * min(1, 16 / channels) ** 0.6
    loading_s = change_time_s(bench_config(project, imagined=True))
    usual = max(min(channels * each, MOST_LOADING_S / loading_s), FEWEST_READINGS * channels)
    total, range_m = spec.max_triggers or int(usual * times), probe_range_m(project, capabilities)
    verifier: Verifier
    if scanning := isinstance(range_m, ScanPlane):
        verifier = plan_scan(project, range_m, capabilities.complex_readings)
    else:
        verifier = Verifier(
            goal, survey(goal), capabilities.complex_readings, int(ROUND_SHARE * total)
        )
    each_round = patterns * len(verifier.typical_stops())
    _at_least(project, "max_triggers", opening + each_round + 12 * channels)
    cuts = _at_least(project, "max_cuts", patterns + 2)
    on_a_cut = goal.region.is_cut and not scanning
    rounds = int(min(ROUNDS if on_a_cut else LONG_ROUNDS, cuts / patterns))
    before = patterns * len(verifier.outline)
    shows_before = on_a_cut and 12 * before < total and cuts >= (rounds + 1) * patterns
    probe_readings = min(int(PROBE_READINGS * channels), total // 8, MOST_PROBE_READINGS)
    probe_readings = min(probe_readings, _less_references(int(min(singles / 4, total))))
    singles -= count_with_references(probe_readings)
    coded = total - opening - count_with_references(probe_readings) - before * shows_before
    if spec.max_triggers:
        rounds = int(np.clip(coded // (3 * each_round), 1, rounds))
        coded -= rounds * each_round
    elif on_a_cut:
        coded = max(coded - rounds * each_round, int(0.6 * total))
    repeats = min(
        channels // CHANNELS_PER_REPEAT,
        MOST_REPEATS,
        FITTED_CODES.most * 2 // (3 * coded * channels),
    )
    unbounded = not (spec.max_triggers or spec.max_readings)
    if channels <= 32 or not unbounded:
        repeats = 1
    stops = verifier.coded_stops()
    fresh, spare_cuts = int(min(coded, singles)), cuts - (rounds + shows_before) * patterns
    coded_cuts = int(min((coded - fresh) // len(stops), spare_cuts))
    counts = shares(at_range(probed_model(project, capabilities), range_m), stops, fresh)
    passes = tuple(
        [(int(counts[n]), stops[[n]]) for n in order if counts[n]]
        for order in in_passes(project, stops)
    )
    return TwinPlan(
        calibration,
        probe,
        probe_readings,
        vary_atten,
        passes,
        max(repeats, 1),
        coded_cuts,
        stops,
        verifier,
        shows_before,
        patterns,
        rounds,
        TABLE_READINGS * states * channels * unbounded * (vary_atten and channels <= 32),
    )


def _at_least(project: Project, key: str, least: int) -> float:
    """A budget from [twin], or infinity."""
    given = dict(project.spec.twin)[key]
    if given is not None and given < least:
        raise project.error(f"twin.{key}", f"must be at least {least} for this goal")
    return float(given or np.inf)


def _less_references(count: int) -> int:
    """The most settings that so many readings hold, with the reference woven through them."""
    return next((n for n in range(count, 0, -1) if count_with_references(n) <= count), 0)
