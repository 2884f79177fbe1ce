"""GRBL 1.1, set up so that one unit of X (and Y) is one degree.

Moves are jogs in machine coordinates: cancelling a jog stops it without losing steps and
without leaving the controller in a hold.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable

from drivers.errors import InstrumentError
from drivers.positioners.config import PositionerConfig, Reading
from drivers.retry import Unrecoverable
from drivers.serial_link import SerialLink, shown

BANNER = b"Grbl"
JOG_CANCEL = b"\x85"
BOOT_S = 2.5
_STATUS = re.compile(rb"<(\w+)(?::\d)?\|([MW])Pos:(-?\d+\.\d+),(-?\d+\.\d+)[,|>].*")


class Grbl:
    def __init__(self, config: PositionerConfig, warn: Callable[[str], None]) -> None:
        self._config, self._warn = config, warn
        self._link = SerialLink("GRBL", config.address, config.baud, config.timeout_s)
        self.name = self._link.name
        self._in_step = False
        self._zero_known = False

    def connect(self) -> str:
        self.close()
        if self._open() and not self._config.home:
            self._warn(
                f"{self.name} restarted when its port opened and takes its present position "
                "as zero; with limit switches, set `home = true`"
            )
        identity = self._mark()
        if self._config.home:
            travel_s = 2 * 360 / self._config.speed_deg_s
            self._command("$H", time.monotonic() + travel_s)
        self._zero_known = True
        return identity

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
                f"{self.name} is in its {status[1].decode()} state: clear the cause, then home it"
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
        self._line(lambda line: line == b"ok")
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
            if line.startswith(b"ALARM"):
                raise Unrecoverable(
                    f"{self.name} raised {shown(line)}: clear the cause, then home it"
                )
        return line

    def _lost_zero(self) -> Unrecoverable:
        return Unrecoverable(
            f"{self.name} has reset and lost its position: home it or turn it to zero, then resume"
        )
