"""The [calibration] table."""

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, model_validator

from halo.project.units import Decibels, Degrees, OneOrMore, ProjectPath, Section


class CalibrationSection(Section):
    file: ProjectPath | None = None
    other_files: OneOrMore[ProjectPath] = ()
    """The same unit at other temperatures."""
    max_phase_change: Annotated[Degrees, Field(gt=0)] = 3.0
    max_gain_change: Annotated[Decibels, Field(gt=0)] = 0.5
    method: Literal["auto", "orthogonal", "single", "rev", "four-state", "random"] = "auto"
    tables: StrictBool | None = None
    check_cables: StrictBool | None = None
    probe: tuple[Degrees, Degrees] | None = None
    """(theta, phi) for readings at a single direction, in the twin loop too."""

    @model_validator(mode="before")
    @classmethod
    def _several_files(cls, table: Any) -> Any:
        files = table.get("file") if isinstance(table, dict) else None
        if not isinstance(files, list) or not files or "other_files" in table:
            return table
        return table | {"file": files[0], "other_files": files[1:]}
