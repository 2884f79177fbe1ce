"""The [nec] table. The dipoles come from [element], their wire and load from [coupling]."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictInt

from halo.project.units import Length, ProjectPath, Seconds, Section


def _odd(count: int) -> int:
    if count % 2 == 0:
        raise ValueError("must be odd, so that one segment is at the dipole's centre")
    return count


class NecSection(Section):
    deck: ProjectPath | None = None
    reflector: Literal["rods", "plane"] | None = None
    reflector_distance: Length | None = None
    rods: Annotated[StrictInt, Field(ge=1, le=100)] = 1
    rod_length: Length | None = None
    rod_spacing: Length | None = None
    segments: Annotated[StrictInt, Field(ge=3, le=1001), AfterValidator(_odd)] = 11
    timeout: Annotated[Seconds, Field(gt=0)] = 1800.0
