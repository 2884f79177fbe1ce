"""Where tabulated patterns really radiate from.

An export's stated locations need not be the patterns' phase reference. A pattern referred to a
point a few wavelengths away turns by more than 90° between samples 10° apart, which no spline can
follow. With that offset's phase taken out it is smooth again, and the samples are unchanged.
"""

from __future__ import annotations

import numpy as np

from drivers.arrays import Complexes, Floats

WORTH_REMOVING_RAD = 0.5
"""The phase that an offset adds across the grid's widest step."""
MOST_CUTS = 24


def phase_centres(unit: Floats, values: Complexes) -> Floats | None:
    """(3, N) offsets in radians, from (T, Q, P, N) samples at (T, Q, 3) directions.

    None where the samples are smooth enough as they stand.
    """
    moves = [np.linalg.norm(np.diff(unit, axis=axis), axis=-1) for axis in (0, 1)]
    # Steps along the finer axis are the ones least likely to have wrapped.
    steps = [move.max() if move.size else np.inf for move in moves]
    if np.isinf(steps).all():
        return None
    if steps[1] < steps[0]:
        unit, values = unit.swapaxes(0, 1), values.swapaxes(0, 1)
    cuts = slice(None, None, unit.shape[1] // MOST_CUTS + 1)
    move = np.diff(unit[:, cuts], axis=0).reshape(-1, 3)
    turn = (values[1:, cuts] * values[:-1, cuts].conj()).sum(axis=2).reshape(len(move), -1)
    weight = np.abs(turn) / np.maximum(np.abs(turn).max(axis=0), 1e-300)
    normal = np.einsum("kn,ki,kj->nij", weight, move, move)
    right = (weight * np.angle(turn)).T @ move
    centres: Floats = (np.linalg.pinv(normal, 1e-3, hermitian=True) @ right[:, :, None])[:, :, 0].T
    widest = max(step for step in steps if np.isfinite(step))
    smoother = (turn * np.exp(-1j * move @ centres)).real.sum(axis=0) > turn.real.sum(axis=0)
    centres *= smoother & (np.linalg.norm(centres, axis=0) * widest > WORTH_REMOVING_RAD)
    return centres if centres.any() else None
