"""A whole calibration: planned from capabilities alone, then measured and estimated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.designs import coded_cuts, random_codes, reference_slots, table_states
from calibration.drift import Reference, follow
from calibration.faults import is_unseen, name_faults, reversed_fault
from calibration.fit.posterior import state_tables
from calibration.fit.samples import amplitude, measured_values
from calibration.methods import choose_method, make_plan
from calibration.methods.contract import Evidence, Plan, Responses
from calibration.probing import OPENING_BATCHES, Probe, open_probe, telling_directions, woven_count
from calibration.quality import Quality, assess, misfit_warning
from calibration.result import Calibration, fit_calibration, unseen_warning
from calibration.twin import FITTED_CHANNELS, FITTED_CODES
from drivers.arrays import Floats, Ints, Numbers
from drivers.backend import Capabilities, Measure, Readings
from drivers.control import Control, Progress
from drivers.directions import Directions
from sim_backends.array.model import ArrayModel
from sim_backends.array.probe import at_range

READINGS_PER_STATE = 3
HELD_OUT = 32
CABLE_DIRECTIONS = 12
TABLES_UP_TO = 64
CABLES_UP_TO = 256
"""Channel counts up to which these steps are taken unless the project says otherwise."""
BATCH_CODES = 1 << 21
VAGUE_GAIN = 0.2


@dataclass(frozen=True, eq=False)
class Procedure:
    method: str
    plan: Plan
    able: Capabilities
    nominal: ArrayModel
    probe: Directions
    table_readings: int
    cable_directions: Directions | None
    range_m: float | None
    seed: int

    @property
    def cable_settings(self) -> int:
        if self.cable_directions is None:
            return 0
        return self.able.channels * (1 if self.able.complex_readings else 3) + 4

    def batches(self) -> list[tuple[int, Directions]]:
        """The settings and directions of each call to the backend, for a dry run."""
        counts = [*OPENING_BATCHES, *(woven_count(len(rows)) for rows in _chunks(self))]
        counts += [woven_count(count) for count in (self.table_readings, HELD_OUT) if count]
        batches = [(count, self.probe) for count in counts]
        if self.cable_directions is not None:
            batches += [(self.cable_settings, self.cable_directions), (2, self.probe)]
        return batches


def plan_calibration(
    able: Capabilities,
    nominal: ArrayModel,
    probe: Directions,
    *,
    method: str = "auto",
    tables: bool | None = None,
    cables_from: Directions | None = None,
    range_m: float | None = None,
    seed: int = 0,
) -> Procedure:
    """Decide what to measure. Swapped cables show only from several angles: `cables_from`
    offers directions for that, and None leaves the check out."""
    if tables is None:
        tables = able.channels <= TABLES_UP_TO and table_states(able) <= 256
    per_state = READINGS_PER_STATE * (1 if able.complex_readings else 2)
    table_readings = per_state * table_states(able) * able.channels if tables else 0
    if method == "auto":
        method = choose_method(able, bool(table_readings))
    plan = make_plan(method, able, nominal.channels, seed)
    cables = None
    if cables_from is not None and len(cables_from) > 1 and able.fixed_direction is None:
        cables = telling_directions(nominal, cables_from, CABLE_DIRECTIONS)
    procedure = Procedure(method, plan, able, nominal, probe, table_readings, cables, range_m, seed)
    if table_readings or cables is not None:
        where = "calibration with state tables or the cable check"
        FITTED_CHANNELS.check(able.channels, where)
        FITTED_CODES.check(sum(count for count, _ in procedure.batches()) * able.channels, where)
    return procedure


def run_calibration(
    procedure: Procedure, measure: Measure, control: Control | None = None
) -> Calibration:
    control = control or Control()
    able, rng = procedure.able, np.random.default_rng([procedure.seed, 1])
    joint = bool(procedure.table_readings or procedure.cable_settings)
    control.emit(Progress("calibrating", 0, steps := 4))
    probe = open_probe(measure, able, procedure.probe, rng)
    kept, parts = [probe.scouts, probe.repeats], []
    for rows in _chunks(procedure):
        batch = probe.read(procedure.plan.settings(rows, probe.reference), procedure.method)
        parts.append(Series.of(batch, len(rows)))
        if joint:
            kept.append(batch)
    control.emit(Progress("calibrating", 1, steps))
    if procedure.table_readings:
        codes = random_codes(able, procedure.table_readings, rng, atten=True)
        kept.append(probe.read(codes, "state tables"))
    tests = probe.read(
        random_codes(able, HELD_OUT, rng, bool(procedure.table_readings)), "held out"
    )
    control.emit(Progress("calibrating", 2, steps))
    if procedure.cable_directions is not None:
        codes = coded_cuts(able, procedure.cable_settings, rng)
        kept += [measure(codes, procedure.cable_directions, "cables"), probe.read_reference(2)]
    control.emit(Progress("calibrating", 3, steps))
    result = estimate_gains(procedure, probe, parts, tests)
    if joint:
        start = replace(procedure.nominal.channels, gain=result.gain)
        result = fit_calibration(
            kept,
            replace(procedure.nominal, channels=start),
            range_m=procedure.range_m,
            held_out=[tests],
            control=control,
        )
    control.emit(Progress("calibrating", steps, steps))
    return replace(result, method=procedure.method)


@dataclass(frozen=True, eq=False)
class Series:
    """A woven batch without its settings, which on a large array would fill the memory."""

    values: Numbers
    """(n, F, P) fields or amplitudes."""
    time_s: Floats
    is_reference: Numbers

    @classmethod
    def of(cls, batch: Readings, woven: int | None) -> Series:
        """`woven` counts the settings other than the reference; None means no reference."""
        each = [measured_values(batch, f)[0][:, 0] for f in range(batch.values.shape[1])]
        count = len(batch.settings)
        slots = np.full(count, woven == 0) if not woven else reference_slots(woven)
        return cls(np.stack(each, axis=1), batch.time_s[:, 0], slots)


def estimate_gains(
    procedure: Procedure, probe: Probe, parts: list[Series], tests: Readings
) -> Calibration:
    """The method's own closed-form estimate, in time proportional to the readings."""
    nominal, channels = procedure.nominal, procedure.nominal.channels
    every = [Series.of(probe.scouts, None), Series.of(probe.repeats, 0), *parts]
    every.append(Series.of(tests, HELD_OUT))
    values = np.concatenate([series.values for series in every])
    time_s = np.concatenate([series.time_s for series in every])
    slots = np.concatenate([series.is_reference for series in every])
    polarisation = int((np.abs(values) ** 2).sum(axis=(0, 1)).argmax())
    scouts, found, quality, patterns = len(probe.scouts.settings), [], [], []
    for frequency, read in enumerate(values[:, :, polarisation].T):
        reference = follow(time_s[slots], read[slots])
        drift = reference.at(time_s)
        steady = read / (drift if np.iscomplexobj(read) else np.abs(drift))
        others = steady[~slots]
        evidence = Evidence(
            frequency,
            others[scouts:-HELD_OUT],
            probe.reference,
            float(np.abs(steady[slots].mean())),
            reference.noise_power,
            probe.scouts.settings,
            others[:scouts],
        )
        found.append(procedure.plan.estimate(evidence))
        quality.append(_assess(procedure, found[-1], reference, tests, others, frequency))
        seen = at_range(nominal, procedure.range_m).manifold(procedure.probe, frequency)[0]
        matched = len(seen) == values.shape[2]
        patterns.append(seen[polarisation if matched else np.abs(seen).sum(axis=1).argmax()])
    unseen = np.stack([is_unseen(np.abs(pattern) ** 2) for pattern in patterns])
    pattern = np.where(unseen, 1, patterns)
    gain = np.stack([responses.field for responses in found]) / pattern
    sizes = np.where(unseen & ~unseen.all(axis=1, keepdims=True), np.nan, np.abs(gain))
    scale = np.nanquantile(sizes, 0.6, axis=1)[:, None] + 1e-300
    gain = np.where(unseen, 1, gain / scale)
    sigma = np.where(unseen, 1.0, [r.sigma for r in found] / np.abs(pattern) / scale)
    backwards, source = found[0].backwards, np.arange(channels.count)
    table = np.stack([state_tables(channels, f)[0] for f in range(len(found))])
    warnings = [*unseen_warning(unseen), *(misfit_warning(q) for q in quality if q.misfit)]
    vague = bool(np.median(sigma[~unseen]) > VAGUE_GAIN) if not unseen.all() else True
    if channels.count == 2 and not np.iscomplexobj(values):
        warnings.append("power at one direction cannot tell which of two channels is the stronger")
    if vague:
        warnings.append("ill-determined: the gains are lost in the noise; average more readings")
    return Calibration(
        method=procedure.method,
        frequencies_hz=nominal.frequencies_hz,
        positions_m=nominal.positions_m,
        phase_states=channels.phase_states,
        atten_states=channels.atten_states,
        scale=scale[:, 0],
        gain=gain,
        gain_sigma=sigma,
        source=source,
        phase_table=(
            np.where(backwards[:, None], table.conj(), table)
            if backwards.any() and table.size
            else None
        ),
        faults=(
            *name_faults(gain, sigma, source),
            *(reversed_fault(int(channel)) for channel in np.flatnonzero(backwards)),
        ),
        quality=tuple(quality),
        warnings=tuple(warnings),
        determined=not (vague or unseen.any()),
    )


def _assess(
    procedure: Procedure,
    found: Responses,
    reference: Reference,
    tests: Readings,
    others: Numbers,
    frequency: int,
) -> Quality:
    """`others` are all readings but the reference's; the last of them are the `tests`."""
    unit = replace(procedure.nominal.channels, gain=np.ones((1, 1), complex))
    weights = unit.weights(tests.settings[~reference_slots(HELD_OUT)], frequency)
    field = np.where(found.backwards, weights.conj(), weights) @ found.field
    error = others[-HELD_OUT:] - field
    if not tests.is_complex:
        error = np.sqrt(2) * (others[-HELD_OUT:] - amplitude(field, reference.noise_power))
    doubt = found.sigma**2 + found.state_power * np.abs(found.field) ** 2
    expected = found.residual_power + float(np.mean(np.abs(weights) ** 2 @ doubt))
    return assess(
        procedure.nominal.frequencies_hz[frequency],
        procedure.plan.readings,
        float(np.abs(found.field).sum()),
        reference,
        found.residual_power,
        (HELD_OUT, float(np.mean(np.abs(error) ** 2)), expected),
    )


def _chunks(procedure: Procedure) -> Iterator[Ints]:
    total, size = procedure.plan.readings, max(32, BATCH_CODES // procedure.able.channels)
    for first in range(0, total, size):
        yield np.arange(first, min(first + size, total))
