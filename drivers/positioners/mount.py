"""How the array sits on the positioner: from far-field directions to axis angles and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.arrays import Bools, Floats
from drivers.directions import Directions
from drivers.errors import InputError

SAME_DIRECTION = 1e-4
"""Unit vectors this close (0.006°) are one direction."""
SLACK_TURNS = 1e-9
Axes = Literal["theta", "phi", "theta-phi", "az-el"]


def _same(first: Directions, second: Directions) -> Bools:
    same: Bools = np.linalg.norm(first.unit() - second.unit(), axis=-1) <= SAME_DIRECTION
    return same


def check_fixed(probe_deg: tuple[float, float], directions: Directions) -> None:
    """Refuse any direction but the (theta, phi) of a probe that cannot move."""
    if not _same(directions, Directions.of(*probe_deg)).all():
        raise InputError(
            f"the probe is fixed at theta {probe_deg[0]:g}°, phi {probe_deg[1]:g}°: "
            "other directions need a [bench.positioner]"
        )


@dataclass(frozen=True)
class Mount:
    """Axis reading = zero + sense × angle.

    `axes` names what the positioner turns: "theta" (at phi = `plane_deg`), "phi" (at theta =
    `plane_deg`), both ("theta-phi", roll over azimuth), or "az-el", where azimuth swings the
    probe from +z towards +x and elevation lifts it towards +y.
    """

    axes: Axes = "theta"
    plane_deg: float = 0.0
    zero_deg: tuple[float, ...] = (0.0, 0.0)
    reverse: tuple[bool, ...] = (False, False)
    limits_deg: tuple[tuple[float, float], ...] = ((-180.0, 180.0), (-180.0, 180.0))
    """On the readings."""

    @property
    def count(self) -> int:
        return 2 if "-" in self.axes else 1

    def readings(self, directions: Directions) -> Floats:
        """(D, axes) readings within the limits, from the angles as given wherever those fit."""
        low, high = np.array(self.limits_deg[: self.count]).T
        chosen = np.full((len(directions), self.count), np.nan)
        for angles in self._equivalents(directions):
            plain = self._zero + self._sense * angles
            short = np.ceil(np.maximum(low - plain, 0) / 360 - SLACK_TURNS)
            over = np.ceil(np.maximum(plain - high, 0) / 360 - SLACK_TURNS)
            turned = plain + 360 * (short - over)
            inside = np.clip(turned, low, high)
            fits = (np.abs(turned - inside) <= 360 * SLACK_TURNS).all(axis=1)
            fits &= _same(self.directions(inside), directions) & np.isnan(chosen[:, 0])
            chosen[fits] = inside[fits]
        if np.isnan(chosen).any():
            raise self._out_of_reach(directions[np.isnan(chosen[:, 0])])
        return chosen

    def directions(self, readings: Floats) -> Directions:
        """Where the probe stands, in the array's frame, at (D, axes) readings."""
        angles = (readings - self._zero) * self._sense
        if self.axes == "az-el":
            azimuth, elevation = np.radians(angles).T
            flat = np.cos(elevation)
            return Directions.from_unit(
                np.stack([flat * np.sin(azimuth), np.sin(elevation), flat * np.cos(azimuth)], -1)
            )
        if self.axes == "phi":
            return Directions.of(self.plane_deg, angles[:, 0])
        theta = np.where(np.abs(angles[:, 0]) > 180, (angles[:, 0] + 180) % 360 - 180, angles[:, 0])
        return Directions.of(theta, self.plane_deg if self.axes == "theta" else angles[:, 1])

    @property
    def _zero(self) -> Floats:
        return np.array(self.zero_deg[: self.count])

    @property
    def _sense(self) -> Floats:
        return np.where(self.reverse[: self.count], -1.0, 1.0)

    def _equivalents(self, directions: Directions) -> list[Floats]:
        theta, phi = directions.theta_deg, directions.phi_deg
        if self.axes == "az-el":
            x, y, z = directions.unit().T
            return [np.degrees(np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], -1))]
        columns = {"theta": [0], "phi": [1], "theta-phi": [0, 1]}[self.axes]
        return [np.stack(pair, -1)[:, columns] for pair in ((theta, phi), (-theta, phi + 180))]

    def _out_of_reach(self, directions: Directions) -> InputError:
        first = directions[:1]
        where = f"theta {first.theta_deg[0]:g}°, phi {first.phi_deg[0]:g}°"
        in_plane = any(
            _same(self.directions(self._zero + self._sense * angles), first)[0]
            for angles in self._equivalents(first)
        )
        if in_plane:
            limits = " and ".join(f"{a:g}° to {b:g}°" for a, b in self.limits_deg[: self.count])
            return InputError(
                f"{where} is beyond the positioner's travel ({limits}): "
                "narrow the cut, or check `limits` and `zero` in [bench.positioner]"
            )
        held = "phi" if self.axes == "theta" else "theta"
        return InputError(
            f"the positioner turns {self.axes} at {held} {self.plane_deg:g}° and cannot reach "
            f"{where}: check `axes` and `plane` in [bench.positioner]"
        )
