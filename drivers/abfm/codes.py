"""Between a project's settings and the codes that the hardware takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.backend import CONTINUOUS, Settings


class Codes(NamedTuple):
    """One value for each channel. Phase and attenuation both rise with their code."""

    phase: tuple[int, ...]
    atten: tuple[int, ...]
    on: tuple[int, ...]


@dataclass(frozen=True)
class Hardware:
    """The channels as built."""

    channels: int
    phase_states: int = 32
    atten_states: int = 32
    atten_step_db: float = 0.5
    can_switch_off: bool = False

    def safe_codes(self) -> Codes:
        """Full attenuation everywhere, and off where there is a switch."""
        count = self.channels
        on = int(not self.can_switch_off)
        return Codes((0,) * count, (self.atten_states - 1,) * count, (on,) * count)


@dataclass(frozen=True)
class Coding:
    """The states that the project uses, which may be fewer than the hardware has, or continuous."""

    hardware: Hardware
    phase_states: int
    atten_states: int

    def codes(self, settings: Settings) -> list[Codes]:
        built = self.hardware
        turn = 360 if self.phase_states == CONTINUOUS else self.phase_states
        phase = np.round(settings.phase * built.phase_states / turn) % built.phase_states
        if self.atten_states == CONTINUOUS:
            deepest = built.atten_states - 1
            atten = np.clip(np.round(settings.atten / built.atten_step_db), 0, deepest)
        else:
            deepest, atten = self.atten_states - 1, settings.atten
        rows = np.stack(
            [
                phase,
                np.where(settings.on, atten, deepest),
                settings.on | (not built.can_switch_off),
            ],
            axis=1,
        )
        return [Codes(*map(tuple, row)) for row in rows.astype(int).tolist()]
