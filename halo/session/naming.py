"""Names for run files that the user did not name."""

from __future__ import annotations

import itertools
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from halo.backends.registry import BackendSpec

if TYPE_CHECKING:
    from halo.project import Project


def new_run_path(project: Project, command: str, folder: Path = Path()) -> Path:
    """PROJECT-COMMAND-DATE-TIME.h5, numbered if that is taken."""
    stem = f"{Path(project.name).stem}-{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (f"{stem}-{number}" if number > 1 else stem for number in itertools.count(1))
    return next(path for name in names if not (path := folder / f"{name}.h5").exists())


def run_path(
    project: Project, command: str, backend: BackendSpec, out: str | PathLike[str] | None
) -> Path | None:
    """Where a job called from Python is recorded: readings that cost real time always are."""
    if out is not None:
        return Path(out)
    return new_run_path(project, command) if backend.exclusive else None
