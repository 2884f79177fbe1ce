"""The [hfss] table."""

import math
import re
from typing import Annotated

from pydantic import AfterValidator, Field, PlainValidator, StrictBool, StrictInt, StrictStr

from halo.project.units import Degrees, OneOrMore, ProjectPath, Seconds, Section

_VALUE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]*)")


def _variable(given: object) -> tuple[float, float, str]:
    """Lowest value, highest value and HFSS's unit. One value fixes the variable."""
    ends = given if isinstance(given, list | tuple) else [given, given]
    found = [_VALUE.fullmatch(str(end).strip().replace("−", "-")) for end in ends]
    values = [(float(each[1]), each[2]) for each in found if each]
    if len(ends) != 2 or len(values) != 2 or not all(math.isfinite(v) for v, _ in values):
        raise ValueError('must be a value such as "20 mm", or a range such as ["15 mm", "25 mm"]')
    (low, unit), (high, other) = values
    if unit != other or low > high:
        raise ValueError("must be [smallest, largest], both in the same unit")
    if unit.casefold() in ("lambda", "wl", "wavelength", "wavelengths"):
        raise ValueError("needs a unit that HFSS knows, such as mm")
    return low, high, unit


def _distinct(ports: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(ports)) < len(ports):
        raise ValueError(f'"{max(ports, key=ports.count)}" is listed twice')
    return ports


class HfssSection(Section):
    project: ProjectPath | None = None
    design: StrictStr | None = None
    setup: StrictStr | None = None
    sweep: StrictStr = "LastAdaptive"
    ports: Annotated[OneOrMore[StrictStr], AfterValidator(_distinct)] = ()
    version: StrictStr | None = None
    attach: StrictBool = False
    step: Annotated[Degrees, Field(ge=0.25, le=15)] = 2.0
    timeout: Annotated[Seconds, Field(gt=0)] = 86_400.0
    variables: dict[str, Annotated[tuple[float, float, str], PlainValidator(_variable)]] = Field(
        default_factory=dict
    )
    max_solves: Annotated[StrictInt, Field(ge=1, le=1000)] = 20
