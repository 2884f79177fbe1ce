"""The [codebook] table."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictInt

from halo.project.ranges import expand_range
from halo.project.sections.array import Index
from halo.project.sections.goal import Phi, Theta
from halo.project.units import Section


def _angles(value: Any) -> Any:
    if isinstance(value, str) and ":" in value:
        values = expand_range(value)
        if values is None:
            raise ValueError(f'"{value}" is not a range: write FROM:TO:STEP, as in "-60:60:5"')
        return values
    return value if isinstance(value, list | tuple) else [value]


class CodebookSection(Section):
    theta: Annotated[tuple[Theta, ...], BeforeValidator(_angles), Field(min_length=1)] | None = None
    phi: Annotated[tuple[Phi, ...], BeforeValidator(_angles), Field(min_length=1)] | None = None
    beam: Index = 0
    per_frequency: bool = True
    scale_widths: bool = True
    verify: Annotated[StrictInt, Field(ge=0)] = 5
