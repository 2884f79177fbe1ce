"""A whole bench, described."""

from dataclasses import dataclass

from drivers.abfm.codes import Coding
from drivers.abfm.config import AbfmConfig
from drivers.positioners.config import PositionerConfig
from drivers.receivers.config import ReceiverConfig


@dataclass(frozen=True)
class BenchConfig:
    abfm: AbfmConfig
    receiver: ReceiverConfig
    positioner: PositionerConfig
    phase_states: int
    atten_states: int
    """As the project counts them; see `Coding`."""
    retries: int = 5

    @property
    def coding(self) -> Coding:
        return Coding(self.abfm.hardware, self.phase_states, self.atten_states)
