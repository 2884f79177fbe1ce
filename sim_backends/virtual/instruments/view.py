"""The chamber as a receiver sees it, through its converter."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from drivers.arrays import Bools, Complexes
from drivers.receivers.config import Converter, ReceiverConfig
from sim_backends.virtual.instruments.chamber import PATH_LOSS, Chamber


class View:
    """With `stale_sweeps`, each sweep gives the data of so many sweeps before."""

    def __init__(self, chamber: Chamber, converter: Converter, stale_sweeps: int = 0) -> None:
        self._chamber, lo_hz = chamber, converter.lo_hz
        array_hz = np.array(chamber.hidden.truth.frequencies_hz)
        mixed_hz = np.abs(array_hz - lo_hz)
        self.sent_hz, self.received_hz = (
            [round(hertz) for hertz in (array_hz if converter.converts == other else mixed_hz)]
            for other in ("receiver", "source")
        )
        """For each of the array's frequencies, the source's and the receiver's."""
        self._lower_sideband = array_hz < lo_hz if (array_hz < lo_hz).any() else None
        self._waiting = deque([np.zeros(len(array_hz), complex)] * stale_sweeps)

    def transmission(self, power_dbm: float, bandwidth_hz: float, averages: int) -> Complexes:
        """(F,) one noisy sweep of S21."""
        values = self._chamber.transmission(power_dbm, bandwidth_hz, averages)
        if self._lower_sideband is not None:
            values = np.where(self._lower_sideband, values.conj(), values)
        self._waiting.append(values)
        return self._waiting.popleft()

    def trace(
        self, stimulus_hz: Sequence[float], power_dbm: float, bandwidth_hz: float, averages: int = 1
    ) -> list[complex]:
        """One sweep at these points. Away from the array's frequencies there is nothing."""
        values = self.transmission(power_dbm, bandwidth_hz, averages).tolist()
        seen = dict(zip(self.received_hz, values, strict=True))
        return [seen.get(round(hertz), 0j) for hertz in stimulus_hz]

    def tone(self, at: int, first_input: Bools, power_dbm: float) -> Complexes:
        """One frequency at two inputs, against the array's peak. (C,) says who feeds the first."""
        chamber = self._chamber
        total = self.transmission(power_dbm, ReceiverConfig.bandwidth_hz, 1)[at] / PATH_LOSS
        first = total if first_input.all() else chamber.parts[at, first_input].sum()
        level = 10 ** ((power_dbm - ReceiverConfig.power_dbm) / 20) / chamber.hidden.peak
        return np.array([first * level, (total - first) * level])
