"""The [tolerance] table."""

from typing import Annotated

from pydantic import Field, StrictInt

from halo.project.sections.array import Index
from halo.project.units import Decibels, Degrees, Section


class ToleranceSection(Section):
    trials: Annotated[StrictInt, Field(ge=2, le=1_000_000)] = 1000
    gain_sigma: Annotated[Decibels, Field(ge=0, le=10)] = 0.3
    phase_sigma: Annotated[Degrees, Field(ge=0, le=360)] = 3.0
    failure_rate: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.0
    failed_elements: tuple[Index, ...] = ()
