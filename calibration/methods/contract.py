"""What every calibration method is: a plan that can be counted, and an estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drivers.arrays import Bools, Complexes, Floats, Ints, Numbers
from drivers.backend import CONTINUOUS, Settings
from sim_backends.array.channels import Channels

CONTINUOUS_STEPS = 32


@dataclass(frozen=True, eq=False)
class ProbeReadings:
    """What came back at one frequency, free of drift: complex fields, or amplitudes."""

    frequency: int
    values: Numbers
    """One for each reading of the plan."""
    reference: Settings
    reference_level: float
    noise_power: float
    pilot_readings: Settings
    """A few random settings, for a method that must choose between solutions."""
    scout_values: Numbers


@dataclass(frozen=True, eq=False)
class ChannelResponses:
    """Each channel's field at the probe per unit of nominal weight, averaged over its states."""

    field: Complexes
    sigma: Floats
    """The RMS of the complex error."""
    residual_power: float
    state_power: float
    """The relative variance of one state about the channel's mean."""
    backwards: Bools


class MethodPlan(Protocol):
    @property
    def readings(self) -> int: ...

    def settings(self, rows: Ints, reference: Settings) -> Settings:
        """Those readings' settings. A large plan is never held whole."""

    def estimate(self, probed: ProbeReadings) -> ChannelResponses: ...


def phase_steps(channels: Channels) -> Floats:
    """Every phase code, or evenly spaced angles for a continuous shifter."""
    if channels.phase_states == CONTINUOUS:
        return np.arange(CONTINUOUS_STEPS) * 360.0 / CONTINUOUS_STEPS
    return np.arange(channels.phase_states, dtype=float)


def response(channels: Channels, phase: Floats, frequency: int) -> Complexes:
    """(n, C): the nominal weights when every channel takes each of the (n,) phases."""
    return channels.weights(Settings.of(phase[:, None], np.zeros(channels.count)), frequency)


def unvisited_share(channels: Channels, visited: int) -> float:
    """State errors average out of a gain entirely once every state has been read."""
    if channels.phase_states == CONTINUOUS:
        return 1.0
    return max(1 - visited / channels.phase_states, 0.0)


def excess_power(observed: float, noise_power: float, samples: float) -> float:
    """What a mean of `samples` powers holds beyond the noise, erring one standard error high."""
    return max(observed - noise_power, 0.0) + max(observed, noise_power) / float(np.sqrt(samples))
