"""What a receiver is asked to do."""

from dataclasses import dataclass

from drivers.errors import InputError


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

    def __post_init__(self) -> None:
        if self.power_dbm > self.max_power_dbm:
            raise InputError(
                f"a source power of {self.power_dbm:g} dBm is above the limit of "
                f"{self.max_power_dbm:g} dBm: lower `power`, or raise `max_power` if that is safe"
            )
