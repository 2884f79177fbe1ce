"""What a full-wave solver can do beyond giving readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from sim_backends.array.model import ArrayModel


@dataclass(frozen=True)
class DesignRange:
    low: float
    high: float
    unit: str

    def at(self, share: float) -> str:
        """The value that far along, as the solver wants it written."""
        return f"{self.low + share * (self.high - self.low):.10g}{self.unit}"


class SolverBackend(ABC):
    """One export gives the embedded patterns, and superposition does the rest."""

    ranges: Mapping[str, DesignRange] = MappingProxyType({})
    """The design variables that may be tuned, in at most `max_solves` solves."""
    max_solves = 0

    @property
    @abstractmethod
    def solver_calls(self) -> int: ...

    @abstractmethod
    def export_model(self) -> ArrayModel: ...

    def select(self, values: Mapping[str, str]) -> None:
        """Choose the variation that later exports and readings come from."""
        raise NotImplementedError("a solver with design variables must be able to set them")
