"""Moving to a reading and waiting for arrival, by motor or by hand."""

from __future__ import annotations

import time
from collections.abc import Callable

from drivers.positioners.config import Motor, PositionerConfig, Reading
from drivers.positioners.grbl import Grbl
from drivers.positioners.path import run_up
from drivers.positioners.rotctld import Rotctld
from drivers.retry import Unrecoverable

POLL_S = 0.05
EXACT_DEG = 0.006
"""rotctld reports hundredths of a degree."""
SLOWNESS = 2.0
"""A move may take this many times its nominal duration, plus a few timeouts, before it fails."""


def apart_deg(first: Reading, second: Reading) -> float:
    return max(abs(a - b) for a, b in zip(first, second, strict=True))


class Positioner:
    def __init__(
        self, config: PositionerConfig, warn: Callable[[str], None], ask: Callable[[str], None]
    ) -> None:
        self._config, self._ask = config, ask
        self._motor: Motor | None = None
        if config.kind == "rotctld":
            self._motor = Rotctld(config)
        elif config.kind == "grbl":
            self._motor = Grbl(config, warn)
        self.position: Reading | None = None
        """Where it last came to rest; None while that is not known."""
        self._slack_taken_up = False

    def connect(self) -> str:
        self.position, self._slack_taken_up = None, False
        if self._motor is None:
            return "fixed probe" if self._config.kind == "none" else "turned by hand"
        identity = self._motor.connect()
        self.position = self._motor.poll()[0]
        return identity

    def move(self, target: Reading, wait: Callable[[float], None]) -> None:
        """Return once it is there and still. If `wait` raises, the caller must stop it."""
        origin, self.position = self.position, None
        if self._motor is not None:
            taken_up, self._slack_taken_up = self._slack_taken_up, False
            if before := run_up(self._config, origin if taken_up else None, target):
                self._motor.start(before)
                self._await(self._motor, origin, before, wait)
                origin = before
            self._motor.start(target)
            self._await(self._motor, origin, target, wait)
            self._slack_taken_up = True
            if origin != target and self._config.settle_s:
                wait(self._config.settle_s)
        elif origin != target:
            names = self._config.mount.axes.split("-")
            where = ", ".join(f"{n} {angle:g}°" for n, angle in zip(names, target, strict=True))
            self._ask(f"Turn the positioner to {where}")
        self.position = target

    def stop(self) -> None:
        if self._motor is not None:
            self._motor.stop()

    def close(self) -> None:
        if self._motor is not None:
            self._motor.close()

    def _await(
        self, motor: Motor, origin: Reading | None, target: Reading, wait: Callable[[float], None]
    ) -> None:
        config = self._config
        travel_deg = 360.0 if origin is None else apart_deg(origin, target)
        allowed_s = SLOWNESS * travel_deg / config.speed_deg_s + 3 * config.timeout_s + 2 * POLL_S
        deadline = time.monotonic() + allowed_s
        previous = None
        while True:
            late = time.monotonic() > deadline
            position, moving = motor.poll()
            error_deg = apart_deg(position, target)
            # Two equal readings: it is neither passing through nor a garbled digit.
            if position == previous and not moving and error_deg <= config.tolerance_deg:
                return
            if late and previous is not None and error_deg > config.tolerance_deg:
                raise self._stalled(motor, position, target, allowed_s)
            if time.monotonic() > deadline + allowed_s:
                raise self._stalled(motor, position, target, 2 * allowed_s)
            if moving or error_deg > EXACT_DEG:
                wait(POLL_S)
            previous = position

    @staticmethod
    def _stalled(motor: Motor, position: Reading, target: Reading, waited_s: float) -> Exception:
        at, wanted = ("/".join(f"{angle:g}°" for angle in pair) for pair in (position, target))
        return Unrecoverable(
            f"{motor.name} is at {at}, not at rest at {wanted}, after {waited_s:.1f} s: "
            "look for a snagged cable, or check `speed` and `tolerance`"
        )
