"""A controller's wire format as data, read from a TOML file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.abfm.checksums import CHECKSUMS
from drivers.abfm.templates import CODE_FIELDS, FIELDS, BinaryTemplate, Template, TextTemplate
from drivers.plugins import Table, bundled_profiles, read_profile

BUNDLED = bundled_profiles(__file__)
Slope = Literal["rising", "falling"]
WireNumber = Annotated[int, Field(ge=0, lt=65536)]


class Command(Table):
    send: str = Field(min_length=1)
    reply: str | None = Field(None, min_length=1)
    """None where the controller does not acknowledge."""


class Query(Command):
    reply: str = Field(min_length=1)


class Confirm(Query):
    """Its reply holds only while the controller has run unbroken since the `start` commands."""

    after_reset: str | None = None


class Lookup(Table):
    """A field whose value is looked up by a code, such as the I or Q of a vector modulator."""

    of: Literal["phase", "atten"]
    values: tuple[Annotated[int, Field(ge=0, lt=1 << 32)], ...] = Field(min_length=1)


class Profile(Table):
    """docs/protocols.md describes each key."""

    version: Literal[1]
    format: Literal["text", "binary"] = "text"
    baud: int = Field(115200, gt=0)
    terminator: str = Field("\n", min_length=1)
    reply_terminator: str | None = Field(None, min_length=1)
    echo: bool = False
    checksum: str | None = None
    checksum_from: int = Field(0, ge=0)
    channels_per_module: int = Field(4, ge=1, le=4096)
    first_module: WireNumber = 0
    first_channel: WireNumber = 0
    channel_map: tuple[WireNumber, ...] | None = None
    phase_direction: Slope = "rising"
    atten_direction: Slope = "rising"
    settle_ms: float = Field(1.0, ge=0)
    boot_ms: float = Field(0.0, ge=0)
    window: int = Field(1, ge=1)
    verify: bool = False
    banner: str | None = None
    error: str | None = None
    tables: dict[str, Lookup] = Field(default_factory=dict)
    identify: Query | None = None
    start: tuple[Command, ...] = ()
    set: tuple[Command, ...] = Field(min_length=1)
    latch: Command | None = None
    read: Query | None = None
    confirm: Confirm | None = None

    def template(self, source: str) -> Template:
        kind = TextTemplate if self.format == "text" else BinaryTemplate
        if self.checksum is None:
            return kind(source, self.channels_per_module, None, self.tables)
        checksum = CHECKSUMS[self.checksum]
        return kind(
            source,
            self.channels_per_module,
            lambda data: checksum(data[self.checksum_from :]),
            self.tables,
        )

    def commands(self) -> Iterator[tuple[str, Command]]:
        """Every command with its key."""
        for key in ("identify", "start", "set", "latch", "read", "confirm"):
            value = getattr(self, key)
            for command in value if isinstance(value, tuple) else [value]:
                if command is not None:
                    yield key, command

    def sends(self, *names: str) -> bool:
        """Whether a `set` command carries any of these fields, or a table of one."""
        names += tuple(name for name, table in self.tables.items() if table.of in names)
        return any(self.template(command.send).names.intersection(names) for command in self.set)

    @model_validator(mode="before")
    @classmethod
    def _one_or_more(cls, data: dict[str, object]) -> dict[str, object]:
        single = {key: [data[key]] for key in ("start", "set") if isinstance(data.get(key), dict)}
        return data | single

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.checksum is not None and self.checksum not in CHECKSUMS:
            raise ValueError(f"checksum: use one of {', '.join(CHECKSUMS)}")
        for key in ("terminator", "reply_terminator"):
            if "\\" in (getattr(self, key) or ""):
                raise ValueError(f'{key}: holds a backslash: write it in double quotes, "\\r\\n"')
        for name in self.tables:
            if name in (*FIELDS, "each", "end") or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise ValueError(f"tables.{name}: needs a lower-case name that no field has")
        sources = [("banner", self.banner), ("error", self.error)]
        for key, command in self.commands():
            sources += [(f"{key}.{part}", text) for part, text in command.model_dump().items()]
        for key, source in sources:
            try:
                names = self.template(source).names if source is not None else set()
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
            if names & {*CODE_FIELDS, *self.tables} and not key.startswith(("set.", "read.reply")):
                raise ValueError(f"{key}: codes belong in `set` and in the reply to `read`")
        if not self.sends("phase", "phase_deg"):
            raise ValueError("set.send: needs {phase} or {phase_deg}")
        if self.verify and self.read is None:
            raise ValueError("verify: needs a [read] command")
        return self


def load_profile(path: Path, changes: Mapping[str, object] | None = None) -> Profile:
    """`changes` replace keys of the file."""
    return read_profile(Profile, path, changes)
