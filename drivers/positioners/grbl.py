"""GRBL 1.1, set up so that one unit of X (and Y) is one degree, or a scanner's millimetre.

Moves are jogs in machine coordinates: cancelling a jog stops it without losing steps and
without leaving the controller in a hold.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable

from drivers.errors import InstrumentError
from drivers.positioners.config import (
    Controller,
    PositionerConfig,
    Reading,
    Travel,
    warn_of_restart,
)
from drivers.retry import Unrecoverable
from drivers.serial_link import SerialLink, shown

BANNER = b"Grbl"
JOG_CANCEL = b"\x85"
SOFT_RESET = b"\x18"
BOOT_S = 2.5
HOMING_SEARCH = 1.5
"""It seeks a switch over this many times an axis's travel."""
IDLE_DELAY, INCHES, SOFT_LIMITS, HARD_LIMITS, HOMING, HOMING_DIRECTIONS = 1, 13, 20, 21, 22, 23
SEEK_RATE, PULL_OFF, MAX_RATE, MAX_TRAVEL = 25, 27, 110, 130
_SETTING = re.compile(rb"\$(\d+)=(-?\d+\.?\d*)")
_STATUS = re.compile(rb"<(\w+)(?::\d)?\|([MW])Pos:(-?\d+\.\d+),(-?\d+\.\d+)[,|>].*")


class Grbl:
    def __init__(self, config: PositionerConfig, warn: Callable[[str], None]) -> None:
        self._config, self._warn = config, warn
        self._link = SerialLink("GRBL", config.address, config.baud, config.timeout_s)
        self.name = self._link.name
        self._in_step = False
        self._zero_known = False
        self._options = b""

    def connect(self) -> Controller:
        self.close()
        config, restarted = self._config, self._open()
        identity, settings = self._mark(), self._settings()
        if settings != self._settings():
            raise InstrumentError(f"{self.name} gave two different settings: check the cable")
        if settings.get(INCHES):
            raise Unrecoverable(f"{self.name} reports in inches: send it $13=0 once")
        if config.home:
            self._home(settings)
        elif restarted and not settings.get(HOMING):
            warn_of_restart(self.name, self._warn)
        self._zero_known = True
        cautions = []
        if settings.get(IDLE_DELAY, 255) != 255:
            text = "it releases its motors after each move, so a cable's pull can shift them unseen"
            cautions.append((text, "send it $1=255 once"))
        rates = [settings.get(MAX_RATE + axis, 1e9) / 60 for axis in range(config.mount.count)]
        travel = self._travel(settings) if config.home else None
        return Controller(identity, travel, cautions=tuple(cautions), top_speed=min(rates))

    def start(self, target: Reading) -> None:
        self._resynchronise()
        words = " ".join(f"{axis}{angle:.3f}" for axis, angle in zip("XY", target, strict=False))
        self._command(f"$J=G90 G21 G53 {words} F{60 * self._config.speed_deg_s:g}")

    def poll(self) -> tuple[Reading, bool]:
        self._resynchronise()
        self._in_step = False
        self._link.write(b"?")
        line = self._line(lambda line: line.startswith(b"<"))
        status = _STATUS.fullmatch(line)
        if status is None:
            raise InstrumentError(f"{self.name} sent the status {shown(line)}: it needs GRBL 1.1")
        if status[2] == b"W":
            raise InstrumentError(f"{self.name} reports work coordinates: send it $10=1 once")
        if status[1] in (b"Alarm", b"Hold", b"Door", b"Sleep"):
            raise Unrecoverable(
                f"{self.name} is in its {status[1].decode()} state: clear the cause, "
                "and home it with `home = true`"
            )
        self._in_step = True
        position = float(status[3]), float(status[4])
        return position[: self._config.mount.count], status[1] != b"Idle"

    def stop(self) -> None:
        if not self._link.is_open:
            self._open()
        self._link.write(JOG_CANCEL)

    def close(self) -> None:
        self._in_step = self._zero_known = False
        self._link.close()

    def _settings(self) -> dict[int, float]:
        self._in_step = False
        self._link.write(b"$$\n")
        settings = {}
        while (line := self._line(bool)) != b"ok" and not line.startswith(b"error"):
            if found := _SETTING.match(line):
                settings[int(found[1])] = float(found[2])
        self._in_step = True
        return settings

    def _home(self, settings: dict[int, float]) -> None:
        if not settings.get(HOMING, 1):
            raise Unrecoverable(
                f"{self.name} has homing switched off: send it $22=1, or drop `home`"
            )
        length = sum(settings.get(MAX_TRAVEL + axis, 360.0) for axis in range(3))
        homing_s = 60 * HOMING_SEARCH * length / (settings.get(SEEK_RATE) or 500.0) + 30
        # Only builds with the option H can leave an axis out.
        axes = "XY"[: self._config.mount.count] if b"H" in self._options else [""]
        try:
            for axis in axes:
                self._command(f"$H{axis}", time.monotonic() + homing_s)
        except BaseException:
            if self._link.is_open:
                self._link.write(SOFT_RESET)  # Nothing else ends a homing cycle.
            raise

    def _travel(self, settings: dict[int, float]) -> Travel | None:
        """Homed, all its travel is negative, unless it was built to call the switch zero."""
        if MAX_TRAVEL not in settings:
            return None
        at_origin, travel = b"Z" in self._options, []
        guarded = settings.get(SOFT_LIMITS) or settings.get(HARD_LIMITS)
        if at_origin and not guarded and not self._config.mount.is_scanner:
            return None  # A turntable's index mark, which it may pass.
        for axis in range(self._config.mount.count):
            length, pull_off = settings.get(MAX_TRAVEL + axis, 0.0), settings.get(PULL_OFF, 0.0)
            if not at_origin:
                travel.append((pull_off - length, -pull_off))
            elif int(settings.get(HOMING_DIRECTIONS, 0)) >> axis & 1:
                travel.append((0.0, length))
            else:
                travel.append((-length, 0.0))
        return tuple(travel)

    def _open(self) -> bool:
        """Whether opening the port restarted the controller."""
        self._link.open()
        restarted = not self._link.is_socket and self._link.wait_for(BANNER, BOOT_S)
        if restarted:
            self._zero_known = False
        return restarted

    def _resynchronise(self) -> None:
        if not self._in_step:
            if not self._link.is_open:
                self._open()
            # $I is answered only at rest, and the move is sent again in any case.
            self._link.write(JOG_CANCEL)
            self._mark()
        if not self._zero_known:
            raise self._lost_zero()

    def _mark(self) -> str:
        """Ask for the version: whatever precedes it was late."""
        self._link.write(b"$I\n")
        version = self._line(lambda line: line.startswith(b"[VER:"))
        while (line := self._line(bool)) != b"ok":
            if line.startswith(b"[OPT:"):
                self._options = line[5:].partition(b",")[0]
        self._in_step = True
        return f"GRBL {shown(version[5:].rstrip(b':]'))}"

    def _command(self, command: str, deadline: float | None = None) -> None:
        self._in_step = False
        self._link.write(command.encode() + b"\n")
        reply = self._line(lambda line: line == b"ok" or line.startswith(b"error"), deadline)
        if reply != b"ok":
            raise InstrumentError(
                f'{self.name} refused "{command}" with {shown(reply)}: '
                "check its soft limits, and whether it must be homed (`home = true`)"
            )
        self._in_step = True

    def _line(self, wanted: Callable[[bytes], bool], deadline: float | None = None) -> bytes:
        deadline = deadline or time.monotonic() + self._link.timeout_s
        while not wanted(line := self._link.read_until(b"\n", deadline).strip()):
            if line.startswith(BANNER) and self._zero_known:
                self._zero_known = False
                raise self._lost_zero()
            if line in (b"ALARM:8", b"ALARM:9"):
                raise Unrecoverable(
                    f"{self.name} found no switch while homing ({shown(line)}): stock GRBL homes Z "
                    "first, then X and Y; check the switches, and set HOMING_CYCLE_0 and 1 in its "
                    "config.h to the axes that you have"
                )
            if line.startswith(b"ALARM"):
                raise Unrecoverable(
                    f"{self.name} raised {shown(line)}: clear the cause, then home it"
                )
        return line

    def _lost_zero(self) -> Unrecoverable:
        return Unrecoverable(
            f"{self.name} has reset and lost its position: home it or move it to zero, then resume"
        )
