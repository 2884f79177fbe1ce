"""Steering by true time delay, which must hold at every frequency and between them."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Complexes, Floats
from halo.goals.goal import Beam, Goal
from sim_backends.array.channels import Channels
from sim_backends.array.delay import Delays
from sim_backends.array.model import LinearModel

TRIALS_PER_PERIOD = 32
MOST_PERIODS = 8
"""How far, either way, a channel's own delay error is looked for."""
PRICE_PER_PERIOD = 0.03
"""Of delay errors that explain the phases about as well, the shortest is taken."""
PASSES = 3


def _fields(model: LinearModel, goal: Goal, beam: Beam) -> Complexes:
    """(F, C) at the beam from each channel, less its phase state, in the strongest polarisation."""
    if beam.shape == "omni":
        return np.ones((len(goal.frequencies), 1), complex) * beam.channels
    fields = []
    for f in goal.frequencies:
        manifold = model.manifold(beam.direction, f)[0] * beam.channels
        field = np.linalg.svd(manifold, full_matrices=False)[0][:, 0].conj() @ manifold
        field = field * model.channels.at(model.channels.gain, f)
        fields.append(field / max(np.abs(field).sum(), 1e-300))
    return np.array(fields)


def _own_delays_s(errors: Complexes, hertz: Floats) -> Floats:
    """(C,) the delays, such as unequal cables', that best explain (F, C) phase errors."""
    errors = errors * errors[:, [np.abs(errors).min(axis=0).argmax()]].conj()
    periods = np.linspace(-1, 1, 2 * MOST_PERIODS * TRIALS_PER_PERIOD + 1) * MOST_PERIODS
    undone = np.exp(2j * np.pi * np.outer(periods, hertz / hertz.max()))
    fit = (undone @ np.exp(1j * np.angle(errors))).real / len(hertz)
    best = (fit - PRICE_PER_PERIOD * np.abs(periods)[:, None]).argmax(axis=0)
    delays: Floats = periods[best] / hertz.max()
    return delays


def _line_codes(delays: Delays, wanted_s: Floats, beam: Beam) -> Floats:
    """(C,) the codes nearest to the wanted delays, once those are centred in the lines' range."""
    if delays.subarray is not None:
        lit = np.bincount(delays.subarray, beam.channels)
        wanted_s = (np.bincount(delays.subarray, wanted_s * beam.channels) / np.maximum(lit, 1))[
            delays.subarray
        ]
    used = wanted_s[beam.channels]
    wanted_s = wanted_s + (np.ptp(delays.seconds) - used.max() - used.min()) / 2
    seconds, codes = np.unique(delays.seconds, return_index=True)
    # A hair over, so that equal delays which fall on a boundary all round the same way.
    nearest = np.rint(np.interp(wanted_s, seconds, np.arange(len(seconds))) + 1e-6)
    chosen: Floats = codes[nearest.astype(int)].astype(float)
    return chosen


def _beam_codes(model: LinearModel, channels: Channels, goal: Goal, beam: Beam) -> Floats:
    delays, hertz = channels.delays, np.array(goal.array.frequencies_hz)
    assert delays is not None
    path_s = goal.path_delays_s(beam)
    fields = _fields(model, goal, beam)
    if delays.subarray is None:
        # A measured table holds each channel's own delay as well.
        first = np.array([channels.phase_response(0 * path_s, f) for f in goal.frequencies])
        errors = fields * first * np.exp(-2j * np.pi * np.outer(hertz, path_s))
        path_s = path_s - _own_delays_s(errors, hertz)
    codes, columns = _line_codes(delays, path_s, beam), np.arange(channels.count)
    window = delays.window_start(codes) + np.arange(delays.cycle)[:, None]
    parts = np.array([channels.phase_response(window, f) for f in goal.frequencies])
    parts = parts / np.maximum(np.abs(parts), 1e-300) * fields[:, None]
    place = (codes - window[0]).astype(int)
    if delays.subarray is not None:
        place = parts[np.abs(hertz - hertz.mean()).argmin()].real.argmax(axis=0)
    for _ in range(PASSES):
        common = np.exp(-1j * np.angle(parts[:, place, columns].sum(axis=1)))
        place = np.tensordot(common, parts, 1).real.argmax(axis=0)
    chosen: Floats = window[place, columns] * beam.channels
    return chosen


def delay_codes(model: LinearModel, channels: Channels, goal: Goal) -> Floats:
    """(B, C) phase codes that point each beam over the whole band."""
    return np.stack([_beam_codes(model, channels, goal, beam) for beam in goal.beams])
