"""How the array sits on the positioner: from far-field directions to axis angles and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.arrays import Bools, Floats
from drivers.directions import Directions
from drivers.errors import InputError

SAME_DIRECTION = 1e-4
"""Unit vectors this close (0.006°) are one direction."""
SLACK_TURNS = 1e-9
SLACK_MM = 1e-6
Axes = Literal["theta", "phi", "theta-phi", "az-el", "el-az", "x-y"]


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
    probe from +z towards +x and elevation lifts it towards +y. "el-az" has the same two
    readings, with the elevation stage riding on the azimuth one.

    "x-y" is a scanner. Its readings, zero and limits are millimetres, and the probe at
    (x, y, `distance_m`) stands for the direction of that point from the array's origin.
    """

    axes: Axes = "theta"
    plane_deg: float = 0.0
    zero_deg: tuple[float, ...] = (0.0, 0.0)
    reverse: tuple[bool, ...] = (False, False)
    limits_deg: tuple[tuple[float, float], ...] = ((-180.0, 180.0), (-180.0, 180.0))
    """On the readings."""
    distance_m: float | None = None
    """From the array's plane to a scanner's."""
    step: float = 0.0
    """It stops only at multiples of this."""

    @property
    def is_scanner(self) -> bool:
        return self.axes == "x-y"

    @property
    def unit(self) -> str:
        return " mm" if self.is_scanner else "°"

    @property
    def names(self) -> list[str]:
        return ["az", "el"] if self.axes == "el-az" else self.axes.split("-")

    def label(self, reading: Sequence[float]) -> str:
        return "/".join(f"{round(value, 3) + 0.0:g}{self.unit}" for value in reading)

    def span(self, travel: Sequence[tuple[float, float]]) -> str:
        return " and ".join(
            f"{a:g}{self.unit} to {b:g}{self.unit}" for a, b in travel[: self.count]
        )

    @property
    def count(self) -> int:
        return 2 if "-" in self.axes else 1

    def readings(self, directions: Directions) -> Floats:
        """(D, axes) readings within the limits, from the angles as given wherever those fit."""
        low, high = np.array(self.limits_deg[: self.count]).T
        if self.is_scanner:
            return self._scanner_readings(directions, low, high)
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

    def nearest(self, directions: Directions) -> Directions:
        """Each direction, or the one beside it at which the positioner can stop."""
        if not self.step:
            return directions
        readings = self.readings(directions)
        stops = self.step * np.round(readings / self.step)
        moved, beside = np.abs(stops - readings).max(axis=1) > 1e-6, self.directions(stops)
        return Directions(
            np.where(moved, beside.theta_deg, directions.theta_deg),
            np.where(moved, beside.phi_deg, directions.phi_deg),
        )

    def directions(self, readings: Floats) -> Directions:
        """Where the probe stands, in the array's frame, at (D, axes) readings."""
        angles = (readings - self._zero) * self._sense
        if self.is_scanner:
            height = np.full(len(angles), self._distance_mm)
            return Directions.from_unit(np.column_stack([angles, height]))
        if self.axes == "el-az":
            azimuth, elevation = np.radians(angles).T
            y, z = np.cos(azimuth) * np.sin(elevation), np.cos(azimuth) * np.cos(elevation)
            return Directions.from_unit(np.stack([np.sin(azimuth), y, z], -1))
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

    @property
    def _distance_mm(self) -> float:
        assert self.distance_m is not None
        return 1000 * self.distance_m

    def _scanner_readings(self, directions: Directions, low: Floats, high: Floats) -> Floats:
        unit = directions.unit()
        ahead = unit[:, 2] > SAME_DIRECTION
        offset_mm = self._distance_mm * unit[:, :2] / np.where(ahead, unit[:, 2], 1.0)[:, None]
        wanted = self._zero + self._sense * offset_mm
        inside: Floats = np.clip(wanted, low, high)
        fits = ahead & (np.abs(wanted - inside) <= SLACK_MM).all(axis=1)
        if not fits.all():
            at = int(np.argmin(fits))
            where = f"theta {directions.theta_deg[at]:g}°, phi {directions.phi_deg[at]:g}°"
            where += f" (at {self.label(wanted[at].tolist())})" if ahead[at] else ""
            raise InputError(
                f"{where} is beyond the scanner's travel ({self.span(self.limits_deg)}): "
                "narrow the scan, or check `limits`, `zero` and `distance` in [bench.positioner]"
            )
        return inside

    def _equivalents(self, directions: Directions) -> list[Floats]:
        theta, phi = directions.theta_deg, directions.phi_deg
        if self.axes == "az-el":
            x, y, z = directions.unit().T
            return [np.degrees(np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], -1))]
        if self.axes == "el-az":
            x, y, z = directions.unit().T
            azimuth, elevation = np.degrees([np.arctan2(x, np.hypot(y, z)), np.arctan2(y, z)])
            pairs = (azimuth, elevation), (180 - azimuth, elevation + 180)
            return [np.stack(pair, -1) for pair in pairs]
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
            limits = self.span(self.limits_deg)
            return InputError(
                f"{where} is beyond the positioner's travel ({limits}): "
                "narrow the cut, or check `limits` and `zero` in [bench.positioner]"
            )
        held = "phi" if self.axes == "theta" else "theta"
        return InputError(
            f"the positioner turns {self.axes} at {held} {self.plane_deg:g}° and cannot reach "
            f"{where}: check `axes` and `plane` in [bench.positioner]"
        )
