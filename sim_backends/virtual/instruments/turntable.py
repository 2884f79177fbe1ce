"""A two-axis turntable, and the rotctld and GRBL controllers in front of it."""

from __future__ import annotations

import math
import re
import time

from drivers.positioners.config import Reading
from drivers.positioners.positioner import apart_deg
from sim_backends.virtual.instruments.device import Device

_JOG = re.compile(rb"\$J=(?:G90|G21|G53)*(?:X(-?[\d.]+))?(?:Y(-?[\d.]+))?F[\d.]+")


class Turntable:
    """It turns in real time at `speed_deg_s`, or at once if that is None.

    `position` is the motor's. With backlash the array trails it by half of that.
    """

    def __init__(self, speed_deg_s: float | None = None, backlash_deg: float = 0.0) -> None:
        self._travel_deg = 0.0
        self._half_slack_deg = backlash_deg / 2
        self._load: Reading = (0.0, 0.0)
        self._speed_deg_s = speed_deg_s
        self._origin: Reading = (0.0, 0.0)
        self.target: Reading = (0.0, 0.0)
        self._started_s = 0.0

    def go(self, target: Reading) -> None:
        self._load = self.pointing()
        self._travel_deg += apart_deg(self._origin, self.position())
        self._origin, self.target, self._started_s = self.position(), target, time.monotonic()

    def stop(self) -> None:
        self.go(self.position())

    def pointing(self) -> Reading:
        """Where the array really stands."""
        half = self._half_slack_deg
        pairs = zip(self._load, self.position(), strict=True)
        return tuple(min(max(load, motor - half), motor + half) for load, motor in pairs)

    def travelled_deg(self) -> float:
        return self._travel_deg + apart_deg(self._origin, self.position())

    def position(self) -> Reading:
        if self._speed_deg_s is None:
            return self.target
        done_deg = (time.monotonic() - self._started_s) * self._speed_deg_s
        travel_deg = apart_deg(self._origin, self.target)
        if done_deg >= travel_deg:
            return self.target
        share = done_deg / travel_deg
        return tuple(a + share * (b - a) for a, b in zip(self._origin, self.target, strict=True))


class RotctldEmulator(Device):
    def __init__(self, table: Turntable) -> None:
        self._table = table

    def handle(self, message: bytes) -> bytes:
        match message.split():
            case [b"p"]:
                return b"%.2f\n%.2f\n" % self._table.position()
            case [b"_"]:
                return b"halo virtual rotator\n"
            case [b"S"]:
                self._table.stop()
                return b"RPRT 0\n"
            case [b"P", azimuth, elevation] if target := _angles(azimuth, elevation):
                self._table.go(target)
                return b"RPRT 0\n"
        return b"RPRT -1\n" if message else b""

    def reset(self) -> bytes:
        self._table.stop()
        return b""


class GrblEmulator(Device):
    """A reset makes the present position machine zero, until it is homed."""

    def __init__(self, table: Turntable) -> None:
        self._table = table
        self._zero: Reading = (0.0, 0.0)

    def take(self, buffer: bytearray) -> bytes | None:
        if buffer.startswith((b"?", b"\x85")):  # Real-time commands need no line end.
            return bytes([buffer.pop(0)])
        return super().take(buffer)

    def handle(self, message: bytes) -> bytes:
        table, line = self._table, message.replace(b" ", b"")
        if line == b"?":
            position = table.position()
            x, y = (a - b for a, b in zip(position, self._zero, strict=True))
            state = b"Idle" if position == table.target else b"Jog"
            return b"<%b|MPos:%.3f,%.3f,0.000|FS:0,0>\r\n" % (state, x, y)
        if line == b"\x85":
            table.stop()
            return b""
        if line == b"$I":
            return b"[VER:1.1h.20190830:halo virtual]\r\n[OPT:V,15,128]\r\nok\r\n"
        if line == b"$H":
            self._zero = (0.0, 0.0)
            table.go(self._zero)
        elif (jog := _JOG.fullmatch(line)) and (moved := _angles(*jog.groups(b"0"))):
            axes = zip(jog.groups(), moved, self._zero, table.target, strict=True)
            table.go(tuple(old if word is None else new + zero for word, new, zero, old in axes))
        elif line:
            return b"error:20\r\n"
        return b"ok\r\n"

    def reset(self) -> bytes:
        self._table.stop()
        self._zero = self._table.position()
        return b"\r\nGrbl 1.1h ['$' for help]\r\n"


def _angles(*words: bytes) -> Reading | None:
    try:
        angles = tuple(map(float, words))
    except ValueError:
        return None
    return angles if all(map(math.isfinite, angles)) else None
