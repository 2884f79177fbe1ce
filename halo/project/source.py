"""A parsed project file: what the builders read, and how they name what is wrong with it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeVar

from pydantic import BaseModel

from drivers.arrays import SPEED_OF_LIGHT_M_S
from drivers.errors import InputError
from halo.project.schema import ProjectFile
from halo.project.units import Distance

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    spec: ProjectFile

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        return self.spec.frequency

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.frequencies_hz[0]

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.name}: {key}: {text}")

    def need(self, key: str, value: _T | None, example: str) -> _T:
        if value is None:
            raise self.error(key, f"is missing: add {key.rpartition('.')[2]} = {example}")
        return value

    def metres(self, key: str, length: Distance | None, default_m: float | None = None) -> float:
        """A length that must be above zero, and must be given unless it has a default."""
        if length is None and default_m is not None:
            return default_m
        value = self.need(key, length, '"0.5 lambda"').metres(self.wavelength_m)
        if value <= 0:
            raise self.error(key, "must be above zero")
        return value

    def only(self, table: str, section: BaseModel, allowed: Collection[str], choice: str) -> None:
        """Refuse a key that would silently do nothing."""
        for key in sorted(section.model_fields_set - set(allowed)):
            raise self.error(f"{table}.{key}", f"does not apply to {choice}: remove it")
