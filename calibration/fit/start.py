"""A first estimate that survives gross faults.

Gauss-Newton polishes; it does not find that a shifter runs backwards or that two cables are
crossed. Here each channel has one complex gain and takes the best of a few such hypotheses. From
power alone the missing phases are retrieved by alternating projections from a spectral start
(Netrapalli, Jain and Sanghavi 2013).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from calibration.fit.samples import Samples
from drivers.arrays import Bools, Complexes, Ints

ROWS_PER_CHANNEL = 150
ROWS_PER_POINT_AND_CHANNEL = 16
MOST_VALUES = 4_000_000
RANDOM_STARTS = 6
PROJECTIONS = 80
ROUNDS = 4
EVIDENCE = 20.0
"""A hypothesis must explain this many times the residual power of one reading."""
MARGIN = 1.3
"""And this many times as much as the one that it replaces."""
ALIKE = 0.95


@dataclass(frozen=True, eq=False)
class InitialEstimate:
    gain: Complexes
    """(C,)"""
    reached: Ints
    """(C, phase states): the state that each code seems to select."""
    source: Ints
    """(C,): the channel whose nominal pattern each channel seems to have."""
    residual_power: float


@dataclass(frozen=True, eq=False)
class _Rows:
    setting: Ints
    point: Ints
    value: Complexes
    has_phase: Bools


def find_start(
    samples: Samples,
    nominal: Complexes,
    weights: Complexes,
    phase_table: Complexes,
    guess: Complexes,
    rng: np.random.Generator,
) -> InitialEstimate:
    """From the (Q, C) nominal manifold, (S, C) nominal weights and (C, states) phase table.

    `guess` is one more (C,) start for phase retrieval. A continuous shifter has no states.
    """
    channels, states = phase_table.shape
    rows = _choose_rows(samples, nominal, rng)
    patterns, drive = nominal[rows.point], weights[rows.setting]
    each = np.arange(channels)
    options = _hypotheses(states)
    factors = np.ones((1, 1, channels), complex)
    if states:
        codes = samples.settings.phase[rows.setting].astype(int)
        ratio = phase_table[:, options] / np.where(phase_table == 0, 1, phase_table)[:, None]
        factors = ratio.transpose(1, 2, 0)[:, codes, each]

    def attempt(choice: Ints, source: Ints, gain: Complexes) -> InitialEstimate:
        for remaining in range(ROUNDS, -1, -1):
            own = drive * factors[choice, :, each].T
            design = own * patterns[:, source]
            gain, residual = _fit_gains(design, rows, gain, rng)
            if not remaining:
                break
            # What is left once every other channel is taken out. A power reading shows only
            # the half of an error that is in phase with it.
            alone = (residual * np.where(rows.has_phase, 1, 2))[:, None] + design * gain
            floor = EVIDENCE * float(np.mean(np.abs(residual) ** 2))
            better = _best_table(factors * drive * patterns[:, source], alone, choice, floor)
            moved = _best_sources(own, patterns, alone, source, floor)
            if np.array_equal(better, choice) and np.array_equal(moved, source):
                break
            choice, source = better, moved
        return InitialEstimate(gain, options[choice], source, float(np.mean(np.abs(residual) ** 2)))

    best = attempt(np.zeros(channels, int), each, guess)
    if len(options) > 1 and not rows.has_phase.all():
        backwards = attempt(np.ones(channels, int), each, guess)
        if backwards.residual_power * MARGIN < best.residual_power and len(drive) > 6 * channels:
            return backwards
    return best


def _hypotheses(states: int) -> Ints:
    """(H, states): as ordered, reversed, and with either of the two highest bits stuck."""
    codes = np.arange(states)
    if states < 3:
        return codes[None]
    stuck = [] if states & (states - 1) else [codes & ~(states >> shift) for shift in (1, 2)]
    return np.stack([codes, -codes % states, *stuck])


def _choose_rows(samples: Samples, nominal: Complexes, rng: np.random.Generator) -> _Rows:
    """A bounded share of the readings, in which no point drowns the others."""
    parts = []
    for patch in samples.patches:
        row, column = np.nonzero(patch.read)
        phased = np.full(len(row), patch.is_complex)
        parts.append(
            (row + patch.rows.start, patch.points[column], patch.values[row, column], phased)
        )
    setting, point, value, has_phase = (np.concatenate(part) for part in zip(*parts, strict=True))
    channels = nominal.shape[1]
    crowd = np.minimum(1.0, ROWS_PER_POINT_AND_CHANNEL * channels / np.bincount(point)[point])
    chance = crowd * (np.linalg.norm(nominal, axis=1)[point] + 1e-12)
    order = np.argsort(rng.exponential(size=len(point)) / chance)
    count = max(8 * channels, min(ROWS_PER_CHANNEL * channels, MOST_VALUES // channels))
    keep = order[: min(count, int(np.ceil(crowd.sum())))]
    return _Rows(setting[keep], point[keep], value[keep].astype(complex), has_phase[keep])


def _fit_gains(
    design: Complexes, rows: _Rows, guess: Complexes, rng: np.random.Generator
) -> tuple[Complexes, Complexes]:
    """Least-squares gains and their residuals."""
    normal = design.conj().T @ design
    # The ridge keeps a channel that the probe hardly sees from taking a wild gain.
    normal += 1e-3 * np.trace(normal).real / len(normal) * np.eye(len(normal)) + 1e-300
    solver = np.linalg.solve(normal, design.conj().T)
    if rows.has_phase.all():
        gain = solver @ rows.value
        return gain, rows.value - design @ gain
    expected = (np.abs(design) ** 2).sum(axis=1) + 1e-300
    power = np.abs(rows.value) ** 2
    excess = np.minimum(power / (expected * power.sum() / expected.sum()), 4.0) - 1
    spectral = np.linalg.eigh((design.conj().T * excess) @ design)[1][:, -1]
    random = np.exp(2j * np.pi * rng.random((len(guess), RANDOM_STARTS)))
    field = design @ np.column_stack([guess, spectral, random])
    for _ in range(PROJECTIONS):
        phase = np.where(rows.has_phase[:, None], 1, field / (np.abs(field) + 1e-300))
        wanted = rows.value[:, None] * phase
        gains = solver @ wanted
        field = design @ gains
    best = int(np.linalg.norm(wanted - field, axis=0).argmin())
    return gains[:, best], (wanted - field)[:, best]


def _best_table(designs: Complexes, alone: Complexes, choice: Ints, floor: float) -> Ints:
    """For each channel, which of the (H, n, C) designs explains its (n, C) signal best."""
    explained = np.abs((designs.conj() * alone).sum(axis=1)) ** 2
    explained /= (np.abs(designs) ** 2).sum(axis=1) + 1e-300
    each = np.arange(len(choice))
    explained[choice, each] = MARGIN * explained[choice, each] + floor
    best: Ints = explained.argmax(axis=0)
    return best


def _best_sources(
    drive: Complexes, patterns: Complexes, alone: Complexes, source: Ints, floor: float
) -> Ints:
    """The one-to-one match of channels to nominal patterns that explains most."""
    explained = np.abs((drive.conj() * alone).T @ patterns.conj()) ** 2
    explained /= (np.abs(drive) ** 2).T @ np.abs(patterns) ** 2 + 1e-300
    each = np.arange(len(source))
    explained[each, source] = MARGIN * explained[each, source] + floor
    best = linear_sum_assignment(explained, maximize=True)[1]
    # Elements that a cut cannot tell apart are taken to be in their own places.
    unit = patterns / (np.linalg.norm(patterns, axis=0) + 1e-300)
    for channel in np.flatnonzero(best != each):
        if abs(np.vdot(unit[:, channel], unit[:, best[channel]])) > ALIKE:
            best[best == channel], best[channel] = best[channel], channel
    return best
