"""Hamlib's rotator daemon. The first axis is its azimuth, the second its elevation."""

from __future__ import annotations

from drivers.errors import InstrumentError
from drivers.positioners.config import PositionerConfig, Reading
from drivers.serial_link import SerialLink, shown

DEFAULT_PORT = 4533


class Rotctld:
    def __init__(self, config: PositionerConfig) -> None:
        address = config.address.removeprefix("socket://")
        if ":" not in address:
            address += f":{DEFAULT_PORT}"
        self._link = SerialLink("rotctld", f"socket://{address}", config.baud, config.timeout_s)
        self.name = self._link.name
        self._axes = config.mount.count
        self._elevation_deg = 0.0
        self._in_step = False

    def connect(self) -> str:
        self._in_step = False
        (identity,) = self._ask("_", 1)
        # A one-axis mount leaves the elevation as found, so that reading must be sound.
        first, second = self._position(), self._position()
        if self._axes == 1 and abs(first[1] - second[1]) > 0.005:
            raise InstrumentError(f"{self.name}: its elevation is moving; stop it first")
        self._elevation_deg = second[1]
        return "rotctld" if identity.startswith(b"RPRT") else f"rotctld {shown(identity)}"

    def start(self, target: Reading) -> None:
        azimuth, elevation = (*target, self._elevation_deg)[:2]
        self._command(f"P {azimuth:.4f} {elevation:.4f}")

    def poll(self) -> tuple[Reading, bool]:
        return self._position()[: self._axes], False

    def stop(self) -> None:
        self._command("S")

    def close(self) -> None:
        self._in_step = False
        self._link.close()

    def _position(self) -> Reading:
        lines = self._ask("p", 2)
        try:
            azimuth, elevation = map(float, lines)
        except ValueError:
            raise self._refused("p", b" ".join(lines)) from None
        return azimuth, elevation

    def _command(self, command: str) -> None:
        (reply,) = self._ask(command, 1)
        if reply != b"RPRT 0":
            raise self._refused(command, reply)

    def _ask(self, command: str, count: int) -> list[bytes]:
        if not self._in_step:
            self._link.open()  # A late reply dies with the old connection.
        self._in_step = False
        self._link.write(command.encode() + b"\n")
        lines: list[bytes] = []
        while len(lines) < count and not (lines and lines[0].startswith(b"RPRT")):
            if line := self._link.read_until(b"\n").strip():
                lines.append(line)
        self._in_step = True
        return lines

    def _refused(self, command: str, reply: bytes) -> InstrumentError:
        self._in_step = False
        return InstrumentError(
            f'{self.name} answered "{command}" with {shown(reply)}: '
            "check that the rotator is on and that `limits` lie within its own"
        )
