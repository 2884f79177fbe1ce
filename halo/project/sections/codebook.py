"""The [codebook] table."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from halo.project.coordinates import pair_in
from halo.project.ranges import expand_range
from halo.project.sections.array import Index
from halo.project.sections.goal import Cosine, Elevation, Phi, Theta
from halo.project.units import Section


def _angles(value: Any) -> Any:
    if isinstance(value, str) and ":" in value:
        values = expand_range(value)
        if values is None:
            raise ValueError(f'"{value}" is not a range: write FROM:TO:STEP, as in "-60:60:5"')
        return values
    return value if isinstance(value, list | tuple) else [value]


_T = TypeVar("_T")
Axis = Annotated[tuple[_T, ...], BeforeValidator(_angles), Field(min_length=1)] | None


class CodebookSection(Section):
    theta: Axis[Theta] = None
    phi: Axis[Phi] = None
    azimuth: Axis[Theta] = None
    elevation: Axis[Elevation] = None
    u: Axis[Cosine] = None
    v: Axis[Cosine] = None
    beam: Index = 0
    per_frequency: bool | None = None
    scale_widths: bool = True
    verify: Annotated[StrictInt, Field(ge=0)] = 5

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        pair_in(self)
        return self
