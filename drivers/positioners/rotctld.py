"""Hamlib's rotator daemon. The first axis is its azimuth, the second its elevation."""

from __future__ import annotations

from drivers.errors import InstrumentError
from drivers.positioners.config import Controller, PositionerConfig, Reading
from drivers.serial_link import SerialLink, shown

DEFAULT_PORT = 4533
GS232_MODELS = range(600, 700)
"""Hamlib rounds their angles, and sends −30° as 330°: the long way round from 0°."""


class Rotctld:
    def __init__(self, config: PositionerConfig) -> None:
        address = config.address.removeprefix("socket://")
        if ":" not in address:
            address += f":{DEFAULT_PORT}"
        self._link = SerialLink("rotctld", f"socket://{address}", config.baud, config.timeout_s)
        self.name = self._link.name
        self._axes = config.mount.count
        self._limits_deg = config.mount.limits_deg[0]
        self._elevation_deg = self._turn_deg = 0.0
        self._in_step = False

    def connect(self) -> Controller:
        self._in_step = False
        (identity,) = self._ask("_", 1)
        # A one-axis mount leaves the elevation as found, so that reading must be sound.
        first, second = self._position(), self._position()
        if self._axes == 1 and abs(first[1] - second[1]) > 0.005:
            raise InstrumentError(f"{self.name}: its elevation is moving; stop it first")
        self._elevation_deg = second[1]
        name = "rotctld" if identity.startswith(b"RPRT") else f"rotctld {shown(identity)}"
        state = self._state()
        if state != self._state():
            raise InstrumentError(f"{self.name} gave two different limits: check the cable")
        if state is None:
            return Controller(name)
        model, low, high, *elevations = state
        if int(model) in GS232_MODELS:
            low = max(low, 0.0)
        # A rotator that counts from 0 and stands at 350° is at −10°, and stays on that turn.
        self._turn_deg = 360.0 * (low >= 0 and second[0] > max(self._limits_deg[1], 180.0))
        self._turn_deg *= self._limits_deg[0] < 0
        travel = (low - self._turn_deg, high - self._turn_deg), (elevations[0], elevations[1])
        return Controller(name, travel[: self._axes], float(int(model) in GS232_MODELS))

    def start(self, target: Reading) -> None:
        azimuth, elevation = (*target, self._elevation_deg)[:2]
        self._command(f"P {azimuth + self._turn_deg:.4f} {elevation:.4f}")

    def poll(self) -> tuple[Reading, bool]:
        azimuth, elevation = self._position()
        return (azimuth - self._turn_deg, elevation)[: self._axes], False

    def stop(self) -> None:
        self._command("S")

    def close(self) -> None:
        self._in_step = False
        self._link.close()

    def _state(self) -> list[float] | None:
        """The model and the limits of both axes. Servers that only imitate rotctld have none."""
        try:
            lines = self._ask("\\dump_state", 6)
            if b"=" in lines[-1]:
                self._link.read_until(b"done\n")
            else:
                self._in_step = False  # Older versions do not mark the end.
            return [float(line.rpartition(b"=")[2]) for line in lines[1:]] or None
        except (InstrumentError, ValueError):
            self._in_step = False
            return None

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
