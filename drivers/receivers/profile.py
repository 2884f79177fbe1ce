"""A SCPI receiver's commands as data, read from a TOML file.

No set-up presets the instrument: that would turn its source on at the factory level.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.errors import InputError, suggestion
from drivers.files.text import read_toml
from drivers.plugins import Table, bundled_profiles, check_command, read_profile

BUNDLED = bundled_profiles(__file__)
_SETTINGS = ("parameter", "source_port", "power", "bandwidth", "span", "averages")


def _with(*more: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        check_command(text, **dict.fromkeys((*_SETTINGS, *more), "1"))
        return text

    return check


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"is no regular expression: {error}") from None
    return text


Command = Annotated[str, Field(min_length=1), AfterValidator(_with())]
_Tuning = Annotated[str, AfterValidator(_with("frequency"))]
_Span = Annotated[str, AfterValidator(_with("start", "stop", "points"))]
_Segment = Annotated[str, AfterValidator(_with("frequency", "index", "points"))]
_Finish = Annotated[str, AfterValidator(_with("count", "rows"))]


class _Sweep(Table):
    stimulus: Command | None = None
    """Asks for the frequencies that it will really sweep."""
    fewest_points: int = Field(1, ge=1, le=1001)


class Cw(_Sweep):
    setup: tuple[_Tuning, ...] = Field(min_length=1)


class Linear(_Sweep):
    setup: tuple[_Span, ...] = Field(min_length=1)


class Segments(_Sweep):
    setup: tuple[Command, ...] = ()
    each: tuple[_Segment, ...] = ()
    row: _Segment = ""
    finish: tuple[_Finish, ...] = ()


class Averaging(Table):
    setup: tuple[Command, ...]
    trigger: Command


class Mode(Table):
    header: Command
    value: Command


class ReceiverProfile(Table):
    """docs/protocols.md describes each key."""

    version: Literal[1]
    base: str | None = None
    identity: Annotated[str, AfterValidator(_pattern)] | None = None
    reads: Literal["complex", "watts", "dbm"] = "complex"
    data: Literal["text", "real32", "real64"] = "text"
    one_query: bool = False
    reading_ms: float = Field(0.0, ge=0)
    bandwidths: tuple[float, ...] = ()
    mode: Mode | None = None
    output: Command | None = None
    power: Command | None = None
    correction: Command | None = None
    keep: tuple[Command, ...] = ()
    clear: tuple[Command, ...] = ()
    setup: tuple[Command, ...] = ()
    trigger: Command
    fetch: Command
    averaging: Averaging | None = None
    cw: Cw | None = None
    linear: Linear | None = None
    segments: Segments | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.cw or self.linear or self.segments):
            raise ValueError("needs a [cw], [linear] or [segments] table, to set the frequency")
        if self.reads != "complex" and (self.linear or self.segments or self.output):
            raise ValueError("reads: a receiver of power has only a [cw] table, and no `output`")
        return self


def load_profile(path: Path) -> ReceiverProfile:
    """Keys that it leaves out come from the bundled profile named as its `base`. "" removes one."""
    own = read_toml(path)
    inherited = {}
    if (base := own.get("base")) is not None:
        if not isinstance(base, str) or base not in BUNDLED:
            raise InputError(f"{path}: base: {suggestion(str(base), BUNDLED)}")
        inherited = bundled(base).model_dump(exclude_defaults=True)
    keys = {key: None if value == "" else value for key, value in (inherited | own).items()}
    return read_profile(ReceiverProfile, path, keys)


@cache
def bundled(name: str) -> ReceiverProfile:
    return load_profile(BUNDLED[name])
