"""The [calibration] table."""

from typing import Literal

from pydantic import StrictBool

from halo.project.units import Degrees, ProjectPath, Section


class CalibrationSection(Section):
    file: ProjectPath | None = None
    method: Literal["auto", "orthogonal", "single", "rev", "four-state", "random"] = "auto"
    tables: StrictBool | None = None
    check_cables: StrictBool | None = None
    probe: tuple[Degrees, Degrees] | None = None
    """(theta, phi) for readings at a single direction, in the twin loop too."""
