"""What the emulated instruments share: the hidden array, its codes and where it points."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from drivers.abfm.codes import Codes, Coding
from drivers.arrays import Complexes
from drivers.backend import CONTINUOUS, Settings
from drivers.directions import Directions
from drivers.positioners.config import PositionerConfig, Reading
from drivers.receivers.config import ReceiverConfig
from sim_backends.virtual.hidden import HiddenArray
from sim_backends.virtual.instruments.turntable import Turntable

CACHED = 1024
PATH_LOSS = 1e-3
"""60 dB between array and probe: as on a real bench, a reading has no absolute scale."""


class Chamber:
    """The stated noise is that of a receiver with default settings, and follows them."""

    def __init__(
        self, hidden: HiddenArray, coding: Coding, positioner: PositionerConfig, table: Turntable
    ) -> None:
        self.hidden, self.table = hidden, table
        self.codes = coding.hardware.safe_codes()
        self._last_codes, self._travelled_deg = self.codes, 0.0
        self._coding, self._positioner = coding, positioner
        self._weights = lru_cache(CACHED)(self._weights_of)
        self._paths = lru_cache(CACHED)(self._paths_at)

    def transmission(self, power_dbm: float, bandwidth_hz: float, averages: int) -> Complexes:
        """(F,) one noisy reading of S21 at the array's frequencies."""
        pace, travelled_deg = self.hidden.pace, self.table.travelled_deg()
        spent_s = pace.reading_s + pace.change_s * (self.codes != self._last_codes)
        spent_s += pace.moving_s(travelled_deg - self._travelled_deg)
        self._last_codes, self._travelled_deg = self.codes, travelled_deg
        self.parts = parts = self._weights(self.codes) * self._paths(self.table.pointing())
        """(F, C) what each channel gave to the last reading, before the path's loss."""
        time_s = self.hidden.tick(np.array([spent_s]))
        noise_scale = (bandwidth_hz / ReceiverConfig.bandwidth_hz / averages) ** 0.5 * 10 ** (
            (ReceiverConfig.power_dbm - power_dbm) / 20
        )
        values: Complexes = self.hidden.observe(parts[None], time_s, noise_scale)[0] * PATH_LOSS
        return values

    def _weights_of(self, codes: Codes) -> Complexes:
        coding, built = self._coding, self._coding.hardware
        phase, atten, on = np.array([codes], float).swapaxes(0, 1)
        if coding.phase_states == CONTINUOUS:
            phase = phase * 360 / built.phase_states
        else:
            phase = phase * coding.phase_states // built.phase_states
        if coding.atten_states == CONTINUOUS:
            known = atten = atten * built.atten_step_db
        else:
            known = np.minimum(atten, coding.atten_states - 1)
        # Steps that the project does not use still attenuate.
        extra = 10 ** ((known - atten) * built.atten_step_db / 20)
        weights: Complexes = self.hidden.weights(Settings(phase, known, on > 0))[0] * extra
        return weights

    def _paths_at(self, position: Reading) -> Complexes:
        config = self._positioner
        direction = (
            Directions.of(*config.probe_deg)
            if config.kind == "none"
            else config.mount.directions(np.array([position[: config.mount.count]]))
        )
        paths: Complexes = self.hidden.manifold(direction)[0]
        return paths
