"""What a run file holds, as values."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from drivers.arrays import Bools, Numbers
from drivers.backend import Capabilities, Readings
from drivers.control import Progress
from drivers.errors import InputError
from halo.runs.inputs import StoredProject, restore_project

if TYPE_CHECKING:
    from halo.project import Project

Status = Literal["running", "interrupted", "finished", "stopped", "failed"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result as it is stored: plain JSON values, and named arrays."""

    summary: dict[str, Any]
    arrays: dict[str, Numbers] = field(default_factory=dict)


@dataclass(frozen=True)
class LogEntry:
    time: datetime
    level: Literal["info", "warning", "error"]
    text: str
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RunInfo:
    """What can be told of a run without reading its measurements."""

    path: Path
    command: str
    project_name: str
    backend: str
    seed: int
    started: datetime
    status: Status
    """`interrupted` is a run whose process died without saying how it ended."""
    summary: dict[str, Any]
    """Empty until the run has finished."""
    points: int
    """Stored readings, one for each setting at each direction."""


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunInfo):
    """A run file as it was when opened. The file is not kept open."""

    options: dict[str, Any]
    versions: dict[str, str]
    instruments: dict[str, Any]
    """The backend's latest description of itself."""
    capabilities: Capabilities
    readings: list[Readings]
    """Every batch the job asked for, in order. Pairs never read hold NaN."""
    references: list[Readings]
    """Readings repeated to check for drift when the run was resumed."""
    progress: list[Progress]
    log: list[LogEntry]
    error: str | None
    """The traceback of a failed run."""
    outcome: Outcome | None
    stored_project: StoredProject | None

    def __repr__(self) -> str:
        return f"<Run {self.path.name}: {self.command}, {self.status}, {self.points:,} readings>"

    @cached_property
    def project(self) -> Project:
        """The project as it was run, with stored copies in place of inputs that have changed."""
        if self.stored_project is None:
            raise InputError(f"{self.path} holds readings but no project")
        return restore_project(self.stored_project, self.path)


def was_read(batch: Readings) -> Bools:
    """(S, D): the pairs that hold an answer."""
    read: Bools = ~(np.isnan(batch.time_s) & np.isnan(batch.values).all(axis=(1, 3)))
    return read
