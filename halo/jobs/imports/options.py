"""What the user says of the files, where they cannot say it themselves."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from drivers.errors import InputError
from drivers.files.columns import DEGREES, HERTZ, METRES, words

_UNIT_KINDS = (DEGREES, ("db", "lin"), HERTZ, (*METRES, "lambda"))


@dataclass(frozen=True)
class Options:
    """`import_measurements` describes each."""

    units: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    theta_deg: float | None = None
    phi_deg: float | None = None
    first_channel: int | None = None
    others: str | None = None
    meanings: dict[str, str] = field(default_factory=dict)
    where: dict[str, str] = field(default_factory=dict)
    across: str = ""
    down: str = ""
    names: str = ""
    parameter: str = ""
    probe_port: int | None = None
    floor_db: float | None = None
    round_codes: bool = False

    def __post_init__(self) -> None:
        if self.others not in (None, "off", "zero"):
            raise InputError("--others must be off or zero")
        if self.first_channel not in (None, 0, 1):
            raise InputError("--first-channel must be 0 or 1")
        if not all(math.isfinite(angle or 0) for angle in (self.theta_deg, self.phi_deg)):
            raise InputError("--theta and --phi must be angles in degrees")
        if not abs(self.floor_db or 0) < 1000:
            raise InputError("--floor must be a level in dB")
        if self.probe_port is not None and not (
            isinstance(self.probe_port, int) and self.probe_port > 0
        ):
            raise InputError("--probe-port must be a port's number, counted from 1")
        if not all(title.strip() and text.strip() for title, text in self.meanings.items()):
            raise InputError("--column takes TITLE=MEANING, as in --column pan=theta_deg")
        if not all(title.strip() for title in self.where):
            raise InputError("--where takes TITLE=VALUE, as in --where Pol=co")

    def unit(self, kind: Collection[str]) -> str:
        """The one of these units that the user gave, if any."""
        return next((unit for unit in self.units if unit in kind), "")

    @property
    def angle_unit(self) -> str:
        return self.unit(DEGREES)

    @property
    def fixes_an_angle(self) -> bool:
        return self.theta_deg is not None or self.phi_deg is not None


def parse_units(units: Sequence[str]) -> tuple[str, ...]:
    given = words(units if isinstance(units, str) else " ".join(units))
    found = {"db" if unit in ("dbm", "dbi") else unit for unit in given}
    counts = [len(found.intersection(kind)) for kind in _UNIT_KINDS]
    if max(counts) > 1 or sum(counts) < len(found):
        raise InputError(
            "--units takes deg or rad, db or lin, a unit of frequency and one of length, "
            "as in --units deg,db,ghz"
        )
    return tuple(sorted(found))
