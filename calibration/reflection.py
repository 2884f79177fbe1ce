"""Finding a chamber reflection in fitted patterns.

A reflection is linear in the weights, so a twin fits it without complaint and no residual shows
it. It gives itself away as a weak copy of every channel's pattern, turned by one common angle:
the wall stands still while the array turns.
"""

from __future__ import annotations

import numpy as np

from calibration.fit.basis import GAIN, NEAR
from calibration.fit.posterior import Posterior
from drivers.arrays import Complexes, to_db, wavenumber
from drivers.directions import Directions

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 30, 120
LEAST_TURN_DEG, LEAST_TURN_LOBES = 15.0, 1.4
"""A copy turned by less than this looks too much like the pattern itself."""
MOST_TURNS = 360
LEAST_SHARE = 0.5
"""Of what gains and coupling between neighbours leave unexplained."""
WEAKEST_DB = -40.0


def find_reflection(fit: Posterior, measured: Directions) -> tuple[float, float] | None:
    """The second ray's level against the direct one in dB, and the angle between them."""
    model, frequency = fit.basis.model, fit.basis.frequency
    if len(measured) < FEWEST_DIRECTIONS or not model.radiators.covers_sphere:
        return None
    if model.polarisations != fit.basis.polarisations or model.channels.count < 4:
        return None
    where = measured[:: -(-len(measured) // MOST_DIRECTIONS)]
    terms = fit.basis.at(where, fit.range_m)
    manifold = terms.expand(fit.coefficients)
    physical = np.isin(fit.basis.groups, (GAIN, NEAR))
    width = int(physical.sum(axis=1).max())
    spans = np.zeros((len(physical), len(manifold), width), complex)
    for channel, chosen in enumerate(physical):
        left, values, _ = np.linalg.svd(terms.of_channel(channel)[:, chosen], full_matrices=False)
        spans[channel, :, : len(values)] = left * (values > 1e-6 * values[0])
    direct = manifold / (np.linalg.norm(manifold, axis=1, keepdims=True) + 1e-300)

    def unexplained(patterns: Complexes) -> Complexes:
        """Without gains and coupling, or an error in the element pattern that all share."""
        rest = patterns - direct * (direct.conj() * patterns).sum(axis=1, keepdims=True)
        along = (rest.T[:, None, :].conj() @ spans).conj()
        beyond: Complexes = rest - (spans @ along.transpose(0, 2, 1))[:, :, 0].T
        return beyond

    rest = unexplained(terms.expand(fit.coefficients * ~physical))
    size_rad = wavenumber(model.frequencies_hz[frequency]) * np.abs(model.positions_m).max()
    count = int(np.clip(2 * np.pi * size_rad, 72, MOST_TURNS))
    turns = np.linspace(-180, 180, count, endpoint=False)
    turns = turns[np.abs(turns) >= max(LEAST_TURN_DEG, LEAST_TURN_LOBES * 180 / size_rad)]
    best = (0.0, 0.0, 0.0)
    for axis in np.eye(2)[[np.ptp(where.theta_deg) > 0, np.ptp(where.phi_deg) > 0]]:
        for turn in turns:
            theta = (where.theta_deg + turn * axis[0] + 180) % 360 - 180
            copy = model.manifold(Directions(theta, where.phi_deg + turn * axis[1]), frequency)
            copy = unexplained(copy.reshape(manifold.shape) * fit.coefficients[:, 0])
            energy, overlap = np.vdot(copy, copy).real, np.vdot(copy, rest)
            # Where the elements send next to nothing, any level would fit.
            if energy > 0.02 * np.vdot(manifold, manifold).real:
                share = abs(overlap) ** 2 / (energy * np.vdot(rest, rest).real + 1e-300)
                best = max(best, (float(share), float(abs(overlap) / energy), float(abs(turn))))
    level_db = float(to_db(best[1] ** 2))
    if best[0] < LEAST_SHARE or level_db < WEAKEST_DB:
        return None
    return round(level_db, 1), round(float(best[2]), 1)
