"""What a receiver is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from drivers.errors import InputError
from drivers.receivers.profile import ReceiverProfile


@dataclass(frozen=True)
class Converter:
    """Mixers between the instruments and the array, which put them at |f − `lo_hz`|."""

    lo_hz: float = 0.0
    converts: Literal["both", "receiver", "source"] = "both"

    def sent(self, hertz: float) -> float:
        return hertz if self.converts == "receiver" else abs(hertz - self.lo_hz)

    def received(self, hertz: float) -> float:
        return hertz if self.converts == "source" else abs(hertz - self.lo_hz)

    def mirrors(self, hertz: float) -> bool:
        """Below the oscillator the spectrum is inverted, and with it the sign of the phase."""
        return hertz < self.lo_hz


@dataclass(frozen=True)
class ReceiverConfig:
    address: str
    frequencies_hz: tuple[float, ...]
    dialect: str = "auto"
    parameter: str = "S21"
    bandwidth_hz: float = 1000.0
    """IF bandwidth, or a spectrum analyser's resolution bandwidth."""
    averages: int = 1
    power_dbm: float = -20.0
    max_power_dbm: float = 0.0
    source_address: str | None = None
    """A signal generator, for a receiver that has no source of its own."""
    timeout_s: float = 2.0
    visa_library: str = ""
    """pyvisa's name for one; by default the system's VISA, else pyvisa-py."""
    discard: int = 0
    """Sweeps thrown away before each reading, for a receiver that returns old ones."""
    converter: Converter = Converter()
    profile: ReceiverProfile | None = None
    driver: str | None = None
    """An entry point. It and `profile` stand in place of `dialect`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    gain_db: float = 6.0
    """Of an SDR."""

    @property
    def tuned_hz(self) -> list[float]:
        """What the receiver itself is tuned to, rising."""
        return sorted({self.converter.received(hertz) for hertz in self.frequencies_hz})

    def __post_init__(self) -> None:
        if self.power_dbm > self.max_power_dbm:
            raise InputError(
                f"a source power of {self.power_dbm:g} dBm is above the limit of "
                f"{self.max_power_dbm:g} dBm: lower `power`, or raise `max_power` if that is safe"
            )
