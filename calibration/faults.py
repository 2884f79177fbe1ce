"""Naming what is broken, from fitted gains and tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.arrays import Bools, Complexes, Floats, Ints

Kind = Literal["dead", "stuck_bit", "reversed", "swapped"]
DEAD_GAIN = 0.1
"""Against a typical channel: −20 dB."""
UNSEEN_EXPOSURE = 1e-3
STUCK_SHARE = 0.35
"""A bit that does less than this share of its job is stuck."""
SIGMAS = 4.0


@dataclass(frozen=True)
class Fault:
    kind: Kind
    channel: int
    text: str
    control: Literal["phase", "atten"] | None = None
    bit: int | None = None
    """0 is the least significant."""
    other: int | None = None
    """The channel on whose cable this one is."""


def is_unseen(exposure: Floats) -> Bools:
    """(C,): channels whose nominal patterns send next to nothing to the probe."""
    unseen: Bools = exposure <= UNSEEN_EXPOSURE * exposure.max()
    return unseen


def is_dead(gain: Complexes, sigma: Floats) -> Bools:
    """(C,) from (F, C): too weak to use at every frequency, and surely not just noisy."""
    size = np.abs(gain)
    dead: Bools = ((size < np.maximum(DEAD_GAIN, 2.5 * sigma)) & (size + 2 * sigma < 0.5)).all(0)
    return dead


def reversed_fault(channel: int) -> Fault:
    text = f"channel {channel}: phase runs the other way from the project's as the code rises"
    return Fault("reversed", channel, text, "phase")


def name_faults(
    gain: Complexes,
    gain_sigma: Floats,
    source: Ints,
    tables: Sequence[Complexes | None] = (),
    sigmas: Sequence[Floats | None] = (),
    nominal: Sequence[Complexes] = (),
) -> tuple[Fault, ...]:
    """Gains are (F, C); the sequences hold the (C, states) phase table, then the attenuator's."""
    faults = []
    controls: tuple[Literal["phase", "atten"], ...] = ("phase", "atten")
    for channel, dead in enumerate(is_dead(gain, gain_sigma)):
        if dead:
            text = f"channel {channel} is dead: nothing at the probe follows its codes"
            faults.append(Fault("dead", channel, text))
            continue
        if (other := int(source[channel])) != channel:
            text = f"channel {channel} radiates from where channel {other} should: cables swapped"
            faults.append(Fault("swapped", channel, text, other=other))
        for control, table, sigma, planned in zip(controls, tables, sigmas, nominal, strict=False):
            if table is None or sigma is None:
                continue
            if control == "phase" and _runs_backwards(table[channel], planned[channel]):
                faults.append(reversed_fault(channel))
            for bit in _stuck_bits(table[channel], sigma[channel], planned[channel]):
                part = "phase shifter" if control == "phase" else "attenuator"
                text = f"channel {channel}: bit {bit} of the {part} is stuck"
                faults.append(Fault("stuck_bit", channel, text, control, bit))
    return tuple(faults)


def _runs_backwards(table: Complexes, planned: Complexes) -> bool:
    forwards, backwards = abs(np.vdot(planned, table)), abs(np.vdot(planned.conj(), table))
    if backwards > 2 * forwards and backwards > 0.5 * np.vdot(planned, planned).real:
        return True
    # A stuck high bit spoils the correlation, but neighbouring states still show the direction.
    step = np.angle(table[1:] * table[:-1].conj())
    planned_step = np.angle(planned[1:] * planned[:-1].conj())
    return len(table) > 4 and bool(np.mean(step * planned_step < 0) > 0.85)


def _stuck_bits(table: Complexes, sigma: Floats, planned: Complexes) -> list[int]:
    """Bits whose setting changes the response by far less than it should."""
    states = len(table)
    if states & (states - 1):
        return []
    codes, stuck = np.arange(states), []
    for bit in range(states.bit_length() - 1):
        low = codes[codes >> bit & 1 == 0]
        high = low + (1 << bit)
        weight = np.abs(planned[low]) ** 2
        # As ratios, the changes do not depend on what other bits do, or on the direction.
        wanted = np.average(planned[high] / (planned[low] + 1e-300) - 1, weights=weight)
        done = np.average(table[high] / (table[low] + 1e-300) - 1, weights=weight)
        uncertainty = np.sqrt((sigma**2).sum()) / (np.abs(table[low]).sum() + 1e-300)
        idle = (
            abs(done) < STUCK_SHARE * abs(wanted) and abs(wanted) - abs(done) > SIGMAS * uncertainty
        )
        # State errors can cancel a small bit on average; only a stuck one makes each pair alike.
        apart, planned_apart = (np.linalg.norm(t[high] - t[low]) ** 2 for t in (table, planned))
        if idle and apart < STUCK_SHARE**2 * planned_apart + 2 * (sigma**2).sum():
            stuck.append(bit)
    return stuck
