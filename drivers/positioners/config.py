"""A positioner's description, and what its driver must do."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from drivers.positioners.mount import Mount
from drivers.positioners.profile import MotorProfile

Kind = Literal[
    "none", "manual", "rotctld", "grbl", "marlin", "millibox", "ets-2090", "emcontrol", "maturo"
]
Reading = tuple[float, ...]
"""On each axis, as the controller counts: degrees, or a scanner's millimetres."""
Travel = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class PositionerConfig:
    """For a scanner, millimetres stand wherever a name says degrees."""

    kind: Kind | Literal["profile", "driver"] = "none"
    address: str = ""
    mount: Mount = field(default_factory=Mount)
    probe_deg: tuple[float, float] = (0.0, 0.0)
    """(theta, phi) of a fixed probe."""
    speed_deg_s: float = 6.0
    settle_s: float = 0.2
    tolerance_deg: float = 0.1
    backlash_deg: float = 0.0
    """A stop that lies below the last is approached from this much further down."""
    timeout_s: float = 2.0
    baud: int = 115200
    home: bool = False
    profile: MotorProfile | None = None
    second_address: str = ""
    visa_library: str = ""
    driver: str | None = None
    """An entry point, for the kind "driver"."""
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Controller:
    """What a controller says of itself on connecting."""

    identity: str
    travel: Travel | None = None
    """The readings that it can reach, on each axis."""
    step: float = 0.0
    """It stops only at multiples of this."""
    cautions: tuple[tuple[str, str], ...] = ()
    """Each with its fix."""
    top_speed: float = float("inf")


class Motor(Protocol):
    """After an InstrumentError, the next call gets back in step by itself."""

    name: str

    def connect(self) -> Controller | str:
        """Open the controller afresh, and return at least its identity."""

    def start(self, target: Reading) -> None:
        """Begin a move and return at once."""

    def poll(self) -> tuple[Reading, bool]:
        """The position, and whether the controller says that it is still moving."""

    def stop(self) -> None: ...

    def close(self) -> None: ...


def apart(first: Reading, second: Reading) -> float:
    return max(abs(a - b) for a, b in zip(first, second, strict=True))


def warn_of_restart(name: str, warn: Callable[[str], None]) -> None:
    warn(
        f"{name} restarted when its port opened and takes its present position as zero; "
        "with limit switches, set `home = true`"
    )
