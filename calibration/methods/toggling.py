"""Complex readings: a channel's response is half the change between two opposite phase states.

Taking differences cancels leakage and whatever the other channels send, so nothing has to be
switched off. `OneAtATime` toggles one channel. `Orthogonal` toggles all of them by the rows of a
Hadamard matrix (Silverstein 1997), so that every reading serves every channel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.designs import as_set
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

OUTLIER = 8.0
"""A channel whose states scatter this much more than is usual keeps its own figure."""


@dataclass(frozen=True, eq=False)
class OneAtATime:
    channels: Channels
    pairs: Floats
    """(J, 2) opposite phase states."""
    can_switch_off: bool

    @property
    def readings(self) -> int:
        return self.channels.count * self.pairs.size

    def settings(self, rows: Ints, reference: Settings) -> Settings:
        channel, state = np.divmod(rows, self.pairs.size)
        mine = channel[:, None] == np.arange(self.channels.count)
        phase = np.where(mine, self.pairs.ravel()[state, None], reference.phase)
        alone = Settings.of(phase, 0, mine)
        return alone if self.can_switch_off else as_set(alone, self.channels)

    def estimate(self, probed: ProbeReadings) -> ChannelResponses:
        values = probed.values.reshape(self.channels.count, -1, 2)
        halves = (values[:, :, 0] - values[:, :, 1]).T / 2
        noise_power = probed.noise_power
        return _combine(self.channels, self.pairs, halves, noise_power, 2, probed.frequency)


@dataclass(frozen=True, eq=False)
class Orthogonal:
    """One Hadamard block for each pair of states."""

    channels: Channels
    pairs: Floats
    seed: int

    @property
    def readings(self) -> int:
        return len(self.pairs) * hadamard_size(self.channels.count)

    @cached_property
    def _scramble(self) -> tuple[Ints, Ints]:
        """(J, size) row orders and (J, C) sign flips.

        Shuffled rows turn what drift remains into noise. Flips keep row 0 from forming a beam.
        """
        rng, count = np.random.default_rng(self.seed), self.channels.count
        rows = np.tile(np.arange(hadamard_size(count)), (len(self.pairs), 1))
        return rng.permuted(rows, axis=1), rng.integers(2, size=(len(self.pairs), count))

    def settings(self, rows: Ints, reference: Settings) -> Settings:
        order, flips = self._scramble
        block, place = np.divmod(rows, order.shape[1])
        # Column 0 is constant, and is left to collect all that does not toggle.
        parity = np.bitwise_count(order[block, place, None] & np.arange(1, self.channels.count + 1))
        return Settings.of(self.pairs[block[:, None], (parity + flips[block]) & 1])

    def estimate(self, probed: ProbeReadings) -> ChannelResponses:
        order, flips = self._scramble
        size, count = order.shape[1], self.channels.count
        values = np.empty(order.shape, complex)
        np.put_along_axis(values, order, probed.values.reshape(order.shape), axis=1)
        spectrum = walsh_transform(values) / size
        # Columns that no channel uses hold only noise and whatever is not linear.
        unused = spectrum[:, count + 1 :]
        noise_power = probed.noise_power
        if unused.size >= 16:
            noise_power = size * float(np.mean(np.abs(unused) ** 2))
        halves = spectrum[:, 1 : count + 1] * (1 - 2 * flips)
        return _combine(self.channels, self.pairs, halves, noise_power, size, probed.frequency)


def hadamard_size(channels: int) -> int:
    """The smallest power of two above the channel count."""
    return 1 << channels.bit_length()


def walsh_transform(values: Complexes) -> Complexes:
    """(J, n) times Sylvester's Hadamard matrix, in n log n."""
    blocks, size = values.shape
    for stage in range(size.bit_length() - 1):
        halves = values.reshape(blocks, -1, 2, 1 << stage)
        low, high = halves[:, :, 0], halves[:, :, 1]
        values = np.stack([low + high, low - high], axis=2)
    return values.reshape(blocks, size)


def opposite_pairs(channels: Channels, most: int) -> Floats:
    """(J, 2): up to `most` pairs of states, spread round the circle, each as far apart as any."""
    steps = phase_steps(channels)
    available = len(steps) // 2
    count = min(most, available)
    first = np.arange(count) * available // count
    weights = response(channels, steps, 0)[:, 0]
    second = np.abs(weights[first, None] - weights).argmax(axis=1)
    return np.stack([steps[first], steps[second]], axis=1)


def _combine(
    channels: Channels,
    pairs: Floats,
    halves: Complexes,
    noise_power: float,
    averaged: int,
    frequency: int,
) -> ChannelResponses:
    """From (J, C) half differences, each the mean of `averaged` readings."""
    first, second = (response(channels, states, frequency) for states in pairs.T)
    planned, variance = (first - second) / 2, noise_power / averaged
    energy = (np.abs(planned) ** 2).sum(axis=0) + 1e-300
    forwards, back = ((p * halves).sum(axis=0) / energy for p in (planned.conj(), planned))
    backwards = (np.abs(back) > 2 * np.abs(forwards)) & (np.abs(back) ** 2 * energy > 25 * variance)
    field = np.where(backwards, back, forwards)
    power = np.abs(field) ** 2
    scatter = np.abs(halves - field * np.where(backwards, planned.conj(), planned)) ** 2
    spare = max(len(pairs) - 1, 1)
    spread = scatter.sum(axis=0) / spare
    usual = spread <= OUTLIER * max(float(np.median(spread)), variance)
    excess = excess_power(float(spread[usual].mean()), variance, spare * int(usual.sum()))
    pair_power = excess / (float(power[usual].mean()) + 1e-300)
    own = np.where(usual, pair_power * power, spread)
    sigma = np.sqrt((variance + own * unvisited_share(channels, pairs.size)) / energy)
    return ChannelResponses(field, sigma, noise_power, 2 * pair_power, backwards)
