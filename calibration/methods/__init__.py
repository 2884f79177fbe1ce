"""The ways to find each channel's gain from one probe position, and the choice between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibration.methods.contract import MethodPlan
from calibration.methods.rotating import Rotating, spread_states
from calibration.methods.scrambled import MOST_CHANNELS, Scrambled
from calibration.methods.toggling import OneAtATime, Orthogonal, hadamard_size, opposite_pairs
from drivers.backend import Capabilities
from drivers.errors import InputError
from sim_backends.array.channels import Channels

METHODS = {
    "orthogonal": "all channels on, toggled by Hadamard codes; needs complex readings",
    "single": "one channel at a time; needs complex readings",
    "rev": "each channel turned through its phase states; power is enough",
    "four-state": "each channel at four phases; power is enough",
    "random": "all channels at random phases, and a fit; power is enough",
}
POWER_METHODS = ("rev", "four-state")
AMPLE_READINGS = 2_048
"""A plan visits more phase states for as long as it stays within this."""
REV_STEPS = 32
RANDOM_READINGS = {True: 4, False: 10}
"""For each channel, by whether the readings are complex."""


def obstacle(method: str, capabilities: Capabilities) -> str | None:
    """Why a backend cannot use a method, if it cannot."""
    if capabilities.phase_states == 1:
        return "the channels have no phase shifters to tell them apart"
    if method == "random":
        if capabilities.channels > MOST_CHANNELS:
            return f"its fit takes up to {MOST_CHANNELS} channels"
        if capabilities.complex_readings:
            return None
    elif method not in POWER_METHODS:
        return None if capabilities.complex_readings else "the receiver reads only power"
    if 0 < capabilities.phase_states < (3 if method == "rev" else 4):
        return f"{capabilities.phase_states} phase states are too few to calibrate from power"
    return None


def choose_method(capabilities: Capabilities, tables: bool) -> str:
    """The most accurate method that the backend allows in reasonable time."""
    if capabilities.complex_readings:
        return "orthogonal"
    # The readings for state tables visit every state anyway.
    brief = tables or capabilities.channels * REV_STEPS > AMPLE_READINGS
    return "four-state" if brief and not obstacle("four-state", capabilities) else "rev"


def make_plan(method: str, capabilities: Capabilities, channels: Channels, seed: int) -> MethodPlan:
    """A plan for the project's nominal `channels`."""
    if method not in METHODS:
        raise InputError(f"no calibration method {method!r}: use auto, {', '.join(METHODS)}")
    if reason := obstacle(method, capabilities):
        usable = [name for name in METHODS if not obstacle(name, capabilities)]
        fix = f"; use {' or '.join(usable)}" if usable else ""
        raise InputError(f"calibration method {method} cannot run: {reason}{fix}")
    channels = replace(channels, gain=np.ones((1, 1), complex))
    if method == "random":
        each = RANDOM_READINGS[capabilities.complex_readings]
        return Scrambled(channels, each * capabilities.channels + 4, seed)
    if method == "single":
        return OneAtATime(channels, opposite_pairs(channels, 2), capabilities.can_switch_off)
    if method == "orthogonal":
        blocks = int(np.clip(AMPLE_READINGS // hadamard_size(capabilities.channels), 2, 32))
        return Orthogonal(channels, opposite_pairs(channels, blocks), seed)
    return Rotating(channels, spread_states(channels, REV_STEPS if method == "rev" else 4))
