"""GRBL 1.1 and Marlin 2, after their sources, in front of a turntable or a scanner."""

from __future__ import annotations

import re
from collections import deque

from drivers.positioners.config import Reading
from sim_backends.virtual.instruments.device import Device
from sim_backends.virtual.instruments.turntable import Turntable

_NUMBER = rb"(-?\d+\.?\d*)"
_JOG = re.compile(rb"\$J=(?:G90|G21|G53)*(?:X%b)?(?:Y%b)?F[\d.]+" % (_NUMBER, _NUMBER))
_STOCK_SETTINGS = {
    1: 25, 10: 1, 13: 0, 20: 0, 21: 0, 22: 0, 23: 0, 24: 25.0, 25: 500.0, 27: 1.0,
    100: 250.0, 101: 250.0, 110: 500.0, 111: 500.0, 130: 200.0, 131: 200.0, 132: 200.0,
}  # fmt: skip


class GrblEmulator(Device):
    """After system.c and limits.c. The table's readings are the homed machine coordinates.

    A reset makes the present position zero and, where homing is enabled, raises the alarm lock.
    """

    def __init__(self, table: Turntable, settings: dict[int, float] | None = None) -> None:
        self._table = table
        self.settings = _STOCK_SETTINGS | (settings or {})
        self.switches, self.options = "XYZ", "V"
        """The axes that have a limit switch, and the letters of its build options."""
        self.crashed = False
        """It was driven past a switch."""
        self._zero: Reading = (0.0, 0.0)
        self._locked, self._homed = bool(self.settings[22]), False

    def take(self, buffer: bytearray) -> bytes | None:
        if buffer.startswith((b"?", b"\x85", b"\x18")):  # Real-time commands need no line end.
            return bytes([buffer.pop(0)])
        return super().take(buffer)

    def handle(self, message: bytes) -> bytes:
        line = message.replace(b" ", b"")
        if line == b"?":
            return self._status()
        if line == b"\x85":
            self._table.stop()
            return b""
        if line == b"\x18":
            return self.reset()
        if jog := _JOG.fullmatch(line):
            return self._jog(jog)
        if line == b"$$":
            form = {int: b"$%d=%d\r\n", float: b"$%d=%.3f\r\n"}
            return b"".join(form[type(v)] % (n, v) for n, v in self.settings.items()) + b"ok\r\n"
        if line.startswith(b"$") and self._is_moving:
            return b"error:8\r\n"
        if line == b"$I":
            options = self.options.encode()
            return b"[VER:1.1h.20190830:halo virtual]\r\n[OPT:%b,15,128]\r\nok\r\n" % options
        if line == b"$H":
            return self._home("ZXY")
        if line in (b"$HX", b"$HY") and "H" in self.options:
            return self._home(line[2:].decode())
        return b"error:3\r\n" if line.startswith(b"$") else b"error:20\r\n" if line else b"ok\r\n"

    def reset(self) -> bytes:
        self._table.stop()
        self._zero, self._homed = self._table.target, False
        self._locked = bool(self.settings[22])
        lock = b"[MSG:'$H'|'$X' to unlock]\r\n" * self._locked
        return b"\r\nGrbl 1.1h ['$' for help]\r\n" + lock

    @property
    def _is_moving(self) -> bool:
        return self._table.position() != self._table.target

    def _status(self) -> bytes:
        scale = 25.4 if self.settings[13] else 1.0
        x, y = ((a - b) / scale for a, b in zip(self._table.position(), self._zero, strict=True))
        state = b"Alarm" if self._locked else b"Jog" if self._is_moving else b"Idle"
        kind = b"M" if int(self.settings[10]) & 1 else b"W"
        return b"<%b|%bPos:%.3f,%.3f,0.000|FS:0,0>\r\n" % (state, kind, x, y)

    def _jog(self, jog: re.Match[bytes]) -> bytes:
        if self._locked:
            return b"error:8\r\n"
        axes = list(zip(jog.groups(), self._zero, self._table.target, strict=True))
        beyond = any(
            word and not -self.settings[130 + axis] <= float(word) <= 0
            for axis, (word, _, _) in enumerate(axes)
        )
        if beyond and self.settings[20]:
            return b"error:15\r\n"
        self.crashed |= beyond and self._homed
        self._table.go(tuple(float(word) + zero if word else old for word, zero, old in axes))
        return b"ok\r\n"

    def _home(self, axes: str) -> bytes:
        if not self.settings[22]:
            return b"error:5\r\n"
        if not set(axes) <= set(self.switches):
            return b"ALARM:9\r\nok\r\n" + self.reset()
        pull_off, place = self.settings[27], list(self._table.target)
        for axis, name in enumerate("XY"):
            if name in axes:
                at_far_end = int(self.settings[23]) >> axis & 1
                place[axis] = pull_off - self.settings[130 + axis] if at_far_end else -pull_off
        self._table.go(tuple(place))
        self._zero, self._locked, self._homed = (0.0, 0.0), False, True
        return b"ok\r\n"


class MarlinEmulator(Device):
    """It queues moves, clips them in silence, reports the target, and holds all behind M400."""

    STEPS_PER_MM = 80

    def __init__(self, table: Turntable, travel: tuple[tuple[float, float], ...]) -> None:
        self._table, self._travel = table, travel
        self._queue: deque[bytes] = deque()
        self._zero: Reading = (0.0, 0.0)
        self.idle_timeout_s, self.relative = 120.0, False

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    def handle(self, message: bytes) -> bytes:
        if message == b"M410":
            self._table.stop()
        self._queue.extend([message] if message else [])
        return self.resume()

    def resume(self) -> bytes:
        reply = b""
        while self._queue:
            if self._queue[0] == b"M400" and self._table.position() != self._table.target:
                break
            reply += self._run(self._queue.popleft()) + b"ok\n"
        return reply

    def reset(self) -> bytes:
        self._table.stop()
        self._queue.clear()
        self._zero, self.idle_timeout_s = self._table.target, 120.0
        return b"start\necho:Marlin 2.1.2\necho:Hardcoded Default Settings Loaded\n"

    def _run(self, line: bytes) -> bytes:
        code, _, rest = line.partition(b" ")
        words = dict(re.findall(rb"([A-Z])(-?\d+\.?\d*)?", rest))
        place = [a - b for a, b in zip(self._table.target, self._zero, strict=True)]
        if code == b"M115":
            return (
                b"FIRMWARE_NAME:Marlin 2.1.2 halo virtual SOURCE_CODE_URL:none "
                b"PROTOCOL_VERSION:1.0 MACHINE_TYPE:3D Printer\nCap:EMERGENCY_PARSER:0\n"
            )
        if code == b"M114":
            real = zip(self._table.position(), self._zero, strict=True)
            steps = [round((a - b) * self.STEPS_PER_MM) for a, b in real]
            return b"X:%.2f Y:%.2f Z:0.00 E:0.00 Count X:%d Y:%d Z:0\n" % (*place, *steps)
        if code in (b"G0", b"G1", b"G28"):
            self._zero = (0.0, 0.0) if code == b"G28" else self._zero
            for axis, (name, (low, high)) in enumerate(
                zip((b"X", b"Y"), self._travel, strict=False)
            ):
                if code == b"G28" and name in words:
                    place[axis] = low
                elif words.get(name):
                    wanted = float(words[name]) + self.relative * place[axis]
                    place[axis] = min(max(wanted, low), high)
            self._table.go(tuple(a + b for a, b in zip(place, self._zero, strict=True)))
        elif code in (b"G90", b"G91"):
            self.relative = code == b"G91"
        elif code in (b"M18", b"M84") and words.get(b"S"):
            self.idle_timeout_s = float(words[b"S"])
        elif code not in (b"G21", b"M400", b"M410"):
            return b'echo:Unknown command: "%b"\n' % line
        return b""
