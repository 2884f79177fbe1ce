"""A positioner's description, and what its driver must do."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, Protocol

from drivers.positioners.mount import Mount

Kind = Literal["none", "manual", "rotctld", "grbl"]
Reading = tuple[float, ...]
"""Degrees on each axis, as the controller counts them."""


@dataclass(frozen=True)
class PositionerConfig:
    kind: Kind = "none"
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


class Motor(Protocol):
    """After an InstrumentError, the next call gets back in step by itself."""

    name: str

    def connect(self) -> str:
        """Open the controller afresh and return its identity."""

    def start(self, target: Reading) -> None:
        """Begin a move and return at once."""

    def poll(self) -> tuple[Reading, bool]:
        """The position, and whether the controller says that it is still moving."""

    def stop(self) -> None: ...

    def close(self) -> None: ...
