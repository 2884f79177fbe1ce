"""Power readings: turn one channel's phase against the rest of the array.

The power then follows a sinusoid. With every state read this is the rotating-element electric
field vector method, REV (Mano and Katagi 1982); four states a quarter turn apart are enough to
fix the sinusoid in an eighth of the time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibration.methods.contract import (
    ChannelResponses,
    ProbeReadings,
    excess_power,
    phase_steps,
    response,
    unvisited_share,
)
from drivers.arrays import Complexes, Floats, Ints
from drivers.backend import Settings
from sim_backends.array.channels import Channels

ROOT_GAIN = 0.8
"""The other root is taken when it brings the error on the scouts below this share."""


@dataclass(frozen=True, eq=False)
class Rotating:
    channels: Channels
    phases: Floats
    """(K,) the states that each channel steps through."""

    @property
    def readings(self) -> int:
        return self.channels.count * len(self.phases)

    def settings(self, rows: Ints, reference: Settings) -> Settings:
        channel, step = np.divmod(rows, len(self.phases))
        mine = channel[:, None] == np.arange(self.channels.count)
        return Settings.of(np.where(mine, self.phases[step, None], reference.phase))

    def estimate(self, probed: ProbeReadings) -> ChannelResponses:
        count, steps = self.channels.count, len(self.phases)
        weights = response(self.channels, self.phases, probed.frequency).T
        power = np.abs(probed.values.reshape(count, steps)) ** 2
        # power = mean + 2 Re(swing × weight), where swing = conj(rest of the array) × channel.
        design = np.stack([np.ones(weights.shape), 2 * weights.real, -2 * weights.imag], axis=-1)
        inverse = np.linalg.pinv(design)
        fitted = (inverse @ power[:, :, None])[:, :, 0]
        mean, swing = np.maximum(fitted[:, 0], 1e-300), fitted[:, 1] + 1j * fitted[:, 2]
        # The sinusoid cannot say which of the channel and the rest is the larger.
        gap = np.sqrt(np.maximum(mean**2 - 4 * np.abs(swing) ** 2, 0.0))
        at_rest = self.channels.weights(probed.reference, probed.frequency)[0]
        level = probed.reference_level + 1e-300
        smaller = (swing + (mean - gap) / 2 * at_rest.conj()) / level
        field = self._choose_roots(smaller, gap * at_rest.conj() / level, probed)

        left = ((power - (design @ fitted[:, :, None])[:, :, 0]) ** 2).sum(axis=1) / (2 * mean)
        noise_power, own = probed.noise_power, np.abs(field) ** 2
        spread = float(left.mean()) / (steps - 3) if steps > 3 else noise_power
        excess = excess_power(spread, noise_power, count * max(steps - 3, 1) / 2)
        state_power = excess / (float(own.mean()) + 1e-300)
        # Power mixes a channel's state errors with their mirror image, which never averages out.
        each = noise_power + state_power * own * (1 + unvisited_share(self.channels, steps)) / 2
        swing_variance = 2 * mean * each * (inverse[:, 1:] ** 2).sum(axis=(1, 2))
        # Near a double root the channel's own power is poorly fixed.
        root_variance = swing_variance * 4 * np.abs(swing) ** 2 / (gap**2 + 0.05 * mean**2)
        sigma = np.sqrt(swing_variance + root_variance + state_power * own**2) / level
        return ChannelResponses(field, sigma, noise_power, state_power, np.zeros(count, bool))

    def _choose_roots(self, field: Complexes, jump: Complexes, probed: ProbeReadings) -> Complexes:
        """Move channels to their other root, one by one, while the scouts agree better."""
        weights = self.channels.weights(probed.pilot_readings, probed.frequency)
        field, jump, read = field.copy(), jump.copy(), np.abs(probed.scout_values)
        while True:
            expected = weights @ field
            error = ((np.abs(expected) - read) ** 2).sum()
            trials = np.abs(expected[:, None] + weights * jump) - read[:, None]
            errors = (trials**2).sum(axis=0)
            best = int(errors.argmin())
            if not errors[best] < ROOT_GAIN * error:
                return field
            field[best] += jump[best]
            jump[best] *= -1


def spread_states(channels: Channels, most: int) -> Floats:
    """Up to `most` phase states, evenly spaced in code."""
    steps = phase_steps(channels)
    count = min(most, len(steps))
    return steps[np.arange(count) * len(steps) // count]
