"""All channels at random phases, and a least-squares fit of their fields.

    reading = Σ weight × field + leakage,   or from power its magnitude, without the leakage

Every reading tells of every channel, where turning one channel tells of one. From power this is
phase retrieval, which some eight readings a channel make well posed: a few starts find it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.methods.contract import ChannelResponses, ProbeReadings, phase_steps
from drivers.arrays import Complexes, Floats, Ints, Numbers
from drivers.backend import Settings
from sim_backends.array.channels import Channels

MOST_CHANNELS = 256
STARTS = 12
PROJECTIONS = 60
NEWTON_STEPS = 8
UNEXPLAINED = 0.02
"""Beyond this share of the readings' power, channels are tried the other way round."""
BETTER = 0.7
"""And one is reversed if that leaves less than this share of the residual."""


@dataclass(frozen=True, eq=False)
class Scrambled:
    channels: Channels
    readings: int
    seed: int

    def settings(self, rows: Ints, reference: Settings) -> Settings:
        """Each channel goes through evenly spaced states, in an order of its own."""
        rng, steps = np.random.default_rng([self.seed, 2]), phase_steps(self.channels)
        spread = np.arange(self.readings)[:, None] + rng.random(self.channels.count)
        places = rng.permuted((spread * len(steps) / self.readings).astype(int), axis=0)
        return Settings.of(steps[places][rows])

    def estimate(self, probed: ProbeReadings) -> ChannelResponses:
        planned = self.settings(np.arange(self.readings), probed.reference)
        settings = Settings.join([planned, probed.pilot_readings])
        weights = self.channels.weights(settings, probed.frequency)
        values = np.concatenate([probed.values, probed.scout_values])
        backwards = np.zeros(self.channels.count, bool)
        fit = fit_fields(weights, values)
        while (
            fit.residual_power > UNEXPLAINED * np.mean(np.abs(values) ** 2) + 2 * probed.noise_power
        ):
            # A reversed channel fits badly as it stands, and so looks weak.
            flips = np.eye(len(backwards), dtype=bool)[np.argsort(np.abs(fit.field))[:4]]
            tried = [np.where(flip ^ backwards, weights.conj(), weights) for flip in flips]
            fits = [fit_fields(each, values, STARTS // 3) for each in tried]
            best = int(np.argmin([each.residual_power for each in fits]))
            if fits[best].residual_power > BETTER * fit.residual_power:
                break
            fit, backwards = fits[best], backwards ^ flips[best]
        own = float(np.sum(np.abs(fit.field) ** 2 * np.mean(np.abs(weights) ** 2, axis=0)))
        state_power = max(fit.residual_power - probed.noise_power, 0.0) / (own + 1e-300)
        return ChannelResponses(fit.field, fit.sigma, probed.noise_power, state_power, backwards)


@dataclass(frozen=True, eq=False)
class FieldFit:
    field: Complexes
    sigma: Floats
    residual_power: float
    """Of one reading's complex error."""


def fit_fields(
    weights: Complexes, values: Numbers, starts: int = STARTS, near: Complexes | None = None
) -> FieldFit:
    """From (R, C) weights and (R,) fields or amplitudes. `near` is one more start."""
    count = weights.shape[1]
    if not np.iscomplexobj(values):
        return _fit_magnitudes(weights, np.abs(values), starts, near)
    design = np.column_stack([weights, np.ones(len(weights))])
    inverse = np.linalg.pinv(design)
    found: Complexes = inverse @ values.astype(complex)
    power = float(np.sum(np.abs(values - design @ found) ** 2)) / (len(values) - count - 1)
    return FieldFit(
        found[:count], np.sqrt(power * np.sum(np.abs(inverse[:count]) ** 2, axis=1)), power
    )


def _fit_magnitudes(
    weights: Complexes, sizes: Floats, starts: int, near: Complexes | None
) -> FieldFit:
    """Alternating projections from several starts, then Gauss–Newton from the best."""
    count, inverse = weights.shape[1], np.linalg.pinv(weights)
    # Settings that read strongly lean towards the conjugate of the field.
    lean = 1 - 1 / (sizes**2 / (np.mean(sizes**2) + 1e-300) + 0.3)
    fields = np.random.default_rng(0).standard_normal((count, 2 * starts)).view(complex)
    fields[:, 0] = np.linalg.eigh(weights.conj().T * lean @ weights)[1][:, -1]
    if near is not None:
        fields[:, -1] = near
    for _ in range(PROJECTIONS):
        fields = inverse @ (sizes[:, None] * np.exp(1j * np.angle(weights @ fields)))
    field = fields[:, np.sum((np.abs(weights @ fields) - sizes[:, None]) ** 2, axis=0).argmin()]
    for _ in range(NEWTON_STEPS):
        total = weights @ field
        turned = weights * np.exp(-1j * np.angle(total))[:, None]
        # The common phase is free, and the pseudo-inverse leaves it alone.
        solver = np.linalg.pinv(np.hstack([turned.real, -turned.imag]), rcond=1e-6)
        step = solver @ (sizes - np.abs(total))
        field = field + step[:count] + 1j * step[count:]
    variance = np.sum((sizes - np.abs(weights @ field)) ** 2) / (len(sizes) - 2 * count + 1)
    spread = np.sum(solver**2, axis=1)
    return FieldFit(
        field, np.sqrt(variance * (spread[:count] + spread[count:])), float(2 * variance)
    )
