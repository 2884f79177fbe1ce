"""The one shape that every source is reduced to: values, each with its coordinates."""

from __future__ import annotations

from dataclasses import dataclass

from drivers.arrays import Numbers

Coordinates = dict[str, Numbers | float]
"""Each is one number for all the values, or one for each. Any of these may be absent:

- `drive`: a whole setting, as its place in the import's `Drives`;
- `channel`, as the file numbers it, with the codes `phase` and `atten` of that channel;
- `port`: a channel that is known to count from 0;
- `theta`, `phi` and `angle` (a turntable's, which may be either), in degrees;
- `frequency` in Hz, `polarisation` (0 for theta, 1 for phi) and `time` in seconds.
"""


@dataclass(frozen=True, eq=False)
class Records:
    source: str
    values: Numbers
    """(R,) complex field or real power; NaN where a cell was empty."""
    at: Coordinates


@dataclass(frozen=True)
class Options:
    """What the files leave unsaid. `import_measurements` describes each."""

    units: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    theta_deg: float | None = None
    phi_deg: float | None = None
    first_channel: int | None = None
    others: str | None = None

    @property
    def angle_unit(self) -> str:
        return next((unit for unit in self.units if unit in ("deg", "rad")), "")
