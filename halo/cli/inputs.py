"""From command-line arguments to a project and a run file name."""

from __future__ import annotations

from pathlib import Path

from drivers.errors import InputError
from halo.backends.registry import REPLAY
from halo.project import Project, load
from halo.project.values import parse_value


def load_project(
    project: str,
    changes: list[str] | None = None,
    recording: Path | None = None,
    calibration: Path | None = None,
) -> Project:
    """The project with --set, --recording and --calibration applied."""
    values: dict[str, object] = {}
    for change in changes or ():
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(f"--set {change}: write KEY=VALUE, as in --set beam.0.theta=10")
        values[key.strip()] = parse_value(value)
    if recording is not None:
        values |= {"replay.run": str(recording.resolve()), "backend": REPLAY.name}
    if calibration is not None:
        values["calibration.file"] = str(calibration.resolve())
    return load(project).with_values(values)
