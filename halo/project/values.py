"""Values for project keys, as people type them and as scripts compute them."""

from __future__ import annotations

import operator
import tomllib
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any, SupportsIndex

import numpy as np

from drivers.errors import InputError
from halo.project.ranges import expand_range
from halo.project.units import parse_angle


def parse_value(text: str) -> Any:
    """A TOML value where it is one (10, true, [1, 2]); otherwise text, so units need no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    return value if isinstance(value, int | float | str | list | dict) else text.strip()


def parse_angles(name: str, text: str | None) -> list[float] | None:
    """One angle, or FROM:TO:STEP."""
    if text is None:
        return None
    try:
        return [parse_angle(value) for value in expand_range(text) or [text]]
    except ValueError as error:
        raise InputError(f"{name}: {error} (such as 30, or -60:60:1)") from None


def plain(value: Any) -> Any:
    """A copy with NumPy values, tuples, ranges and paths as a TOML file would give them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    return fspath(value) if isinstance(value, PathLike) else value


def whole_number(name: str, value: SupportsIndex) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
