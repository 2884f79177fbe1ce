"""From command-line arguments to a project and a run file name."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from halo.project import Project, load


def parse_value(text: str) -> Any:
    """A TOML value where it is one (10, true, [1, 2]); otherwise text, so units need no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    return value if isinstance(value, int | float | str | list | dict) else text.strip()


def load_project(
    project: str,
    changes: list[str] | None = None,
    recording: Path | None = None,
    calibration: Path | None = None,
) -> Project:
    """The project with --set, --recording and --calibration applied."""
    values: dict[str, Any] = {}
    for change in changes or ():
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(f"--set {change}: write KEY=VALUE, as in --set beam.0.theta=10")
        values[key.strip()] = parse_value(value)
    if recording is not None:
        values |= {"replay.run": str(recording.resolve()), "backend": "replay"}
    if calibration is not None:
        values["calibration.file"] = str(calibration.resolve())
    return load(project).with_values(values)
