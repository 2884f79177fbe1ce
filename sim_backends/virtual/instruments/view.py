"""The chamber as a receiver sees it."""

from __future__ import annotations

from collections import deque

import numpy as np

from drivers.arrays import Complexes
from sim_backends.virtual.instruments.chamber import Chamber


class View:
    """With `stale_sweeps`, each sweep gives the data of so many sweeps before."""

    def __init__(self, chamber: Chamber, stale_sweeps: int = 0) -> None:
        self._chamber = chamber
        self.frequencies_hz = chamber.hidden.truth.frequencies_hz
        self._waiting = deque([np.zeros(len(self.frequencies_hz), complex)] * stale_sweeps)

    def transmission(self, power_dbm: float, bandwidth_hz: float, averages: int) -> Complexes:
        """(F,) one noisy sweep of S21."""
        self._waiting.append(self._chamber.transmission(power_dbm, bandwidth_hz, averages))
        return self._waiting.popleft()
