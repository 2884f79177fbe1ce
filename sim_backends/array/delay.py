"""True time delay: phase codes whose phase grows with frequency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Complexes, Floats, Ints

LEAST_TURNS = 1.25
"""A table that spans less is a phase shifter, even if it is made of switched lines."""
LEAST_AGREEMENT = 0.8


@dataclass(frozen=True, eq=False)
class Delays:
    """What the phase codes stand for where they switch delays.

    Codes a period apart look alike at one frequency and not at the next. So a search first steers
    by the delays, and then keeps each channel to a window of `cycle` codes.
    """

    seconds: Floats
    """(states,) each code's nominal delay."""
    cycle: int
    """The codes in one turn of phase."""
    subarray: Ints | None = None
    """(C,) where channels share a delay line, and each has a shifter of `cycle` states.

    A code is then the line's code × `cycle` + the shifter's.
    """

    @classmethod
    def of_lines(cls, seconds: Floats, frequencies_hz: Sequence[float]) -> Delays:
        """A delay line in each channel, and no shifter."""
        return cls(seconds, len(seconds)).for_band(frequencies_hz)

    def for_band(self, frequencies_hz: Sequence[float]) -> Delays:
        """With a window of one period of the highest frequency."""
        if self.subarray is not None:
            return self
        turns = np.ptp(self.seconds) / (len(self.seconds) - 1) * max(frequencies_hz)
        return replace(self, cycle=int(np.clip(np.ceil(1 / turns), 2, len(self.seconds))))

    def window_start(self, codes: Floats) -> Floats:
        """The first code of the window about each of these."""
        if self.subarray is not None:
            return codes // self.cycle * self.cycle
        return np.clip(codes - self.cycle // 2, 0, len(self.seconds) - self.cycle)

    def line_codes(self, codes: Floats) -> Ints:
        """(S, subarrays) from (S, C) phase codes. A channel that is off has code 0."""
        assert self.subarray is not None
        lines = np.zeros((self.subarray.max() + 1, len(codes)), int)
        np.maximum.at(lines, self.subarray, codes.T.astype(int) // self.cycle)
        return lines.T

    def table(self, frequencies_hz: Sequence[float]) -> Complexes:
        """(F, 1, states) ideal responses."""
        turns = -np.outer(frequencies_hz, self.seconds)
        if self.subarray is not None:
            turns += np.arange(len(self.seconds)) / self.cycle
        table: Complexes = np.exp(2j * np.pi * turns)[:, None]
        return table


def delays_in(table: Complexes, frequencies_hz: Sequence[float]) -> Delays | None:
    """Those of an (F, C, states) table, if its states are in order and act as delays."""
    hertz, lowest = np.array(frequencies_hz), int(np.argmin(frequencies_hz))
    if len(table) < 2:
        return None
    typical = (table * table[..., :1].conj()).sum(axis=1)
    turns = -np.unwrap(np.angle(typical[lowest])) / (2 * np.pi)
    seconds = (turns - turns.min()) / hertz[lowest]

    def agreement(expected_turns: Floats) -> float:
        miss = np.exp(1j * np.angle(typical) + 2j * np.pi * expected_turns)
        return float(np.abs(miss.mean(axis=-1)).min())

    as_delay = agreement(np.outer(hertz, seconds))
    if np.ptp(seconds) * hertz.max() < LEAST_TURNS or as_delay < max(
        LEAST_AGREEMENT, agreement(turns)
    ):
        return None
    return Delays.of_lines(seconds, frequencies_hz)
