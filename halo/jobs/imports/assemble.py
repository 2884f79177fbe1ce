"""From records to the batches of readings that a backend would have given."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from drivers.arrays import Floats, Ints, Numbers
from drivers.backend import Readings, Settings
from drivers.directions import Directions
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import SAME_FREQUENCY, frequency_index
from halo.jobs.imports.drives import Drives, first_channel
from halo.jobs.imports.records import Options, Records
from halo.project import Project

ANGLE_DECIMALS = 4
"""Finer than any positioner, and coarse enough to make 0.523599 rad 30°."""
SPARSEST = 4
"""Cells for each value, beyond which settings are batched by the directions that they have."""


@dataclass(frozen=True, eq=False)
class Points:
    """Measured values with every coordinate settled, as (R,) arrays."""

    values: Numbers
    drive: Ints
    theta_deg: Floats
    phi_deg: Floats
    frequency: Ints
    polarisation: Ints
    """−1 where the source does not say."""
    time_s: Floats

    def angles(self) -> Numbers:
        """Theta + j·phi, which sorts as a pair."""
        return self.theta_deg + 1j * self.phi_deg

    def __getitem__(self, index: Numbers) -> Points:
        return Points(*(getattr(self, each.name)[index] for each in fields(self)))


def settle(records: list[Records], drives: Drives, project: Project, notes: list[str]) -> Points:
    """Fill in what the sources leave open, or refuse. What had to be assumed goes in `notes`."""
    kinds = {np.iscomplexobj(each.values): each.source for each in records}
    if len(kinds) == 2:
        raise InputError(
            f"{kinds[True]} has phase and {kinds[False]} has readings without: import them apart"
        )
    numbered = [each for each in records if "channel" in each.at and "drive" not in each.at]
    base = 0
    if numbered:
        numbers = np.concatenate([np.unique(each.at["channel"]) for each in numbered])
        where = numbered[0].source if len({r.source for r in numbered}) == 1 else "the data"
        base = first_channel(numbers, drives.channels.count, drives.options.first_channel, where)
    parts = []
    for each in records:
        columns = (
            each.values,
            _drive(each, drives, base),
            *_direction(each, drives.options, project, notes),
            _frequency(each, project.frequencies_hz),
            np.asarray(each.at.get("polarisation", -1), dtype=int),
            np.asarray(each.at.get("time", np.nan), dtype=float),
        )
        parts.append(np.broadcast_arrays(*columns))
    points = Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    if (points.frequency < 0).all() or len(set(points.frequency) - {-1}) < len(
        project.frequencies_hz
    ):
        present = np.unique(
            np.concatenate([np.ravel(r.at["frequency"]) for r in records if "frequency" in r.at])
        )
        for wanted_hz in project.frequencies_hz:
            frequency_index(present, wanted_hz, records[0].source)
    return points[points.frequency >= 0]


def _drive(records: Records, drives: Drives, base: int) -> Ints:
    at, count = records.at, drives.channels.count
    if "drive" in at:
        return np.asarray(at["drive"], dtype=int)
    if "channel" not in at and "port" not in at:
        raise InputError(
            f"{records.source} does not say what was driven: it needs an element or setting (in a "
            "column, a title or its name, as in el3.csv; settings need --settings), or a column "
            "of codes for each channel"
        )
    others = drives.options.others
    if others is None and at.keys() & {"phase", "atten"}:
        raise InputError(
            f"{records.source} gives one channel's codes: say what the other channels did, "
            "with --others off or --others zero (on, at code 0)"
        )
    channel = at["port"] if "port" in at else at["channel"] - base
    columns = np.broadcast_arrays(np.atleast_1d(channel), at.get("phase", 0), at.get("atten", 0))
    rows = np.stack(columns, axis=1)
    keys = rows.view(f"V{rows.itemsize * 3}").ravel()  # Far quicker than unique by rows.
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    distinct = rows[first]
    limits.VALUES.check(3 * len(distinct) * count, records.source)
    own = distinct[:, :1] == np.arange(count)
    settings = Settings.of(own * distinct[:, 1:2], own * distinct[:, 2:], own | (others == "zero"))
    return drives.add(settings)[inverse]


def _direction(
    records: Records, options: Options, project: Project, notes: list[str]
) -> tuple[Floats, Floats]:
    at, cut = records.at, project.spec.goal
    theta, phi = at.get("theta", options.theta_deg), at.get("phi", options.phi_deg)
    if "angle" in at:
        if theta is None and phi is None:
            theta, phi = cut.cut_theta, cut.cut_phi
        if (theta is None) == (phi is None):
            raise InputError(
                f"{records.source} has an angle that could be theta or phi: "
                "give the one that stayed fixed, with either --phi or --theta"
            )
        theta, phi = (at["angle"], phi) if theta is None else (theta, at["angle"])
        if not at.keys() & {"theta", "phi"} and options.theta_deg is options.phi_deg is None:
            notes.append("the angle is taken to run along the project's cut")
    elif theta is None and phi is None:
        theta = phi = 0.0
        notes.append("with no direction given, the probe is taken to be at theta 0° (--theta)")
    elif theta is None:
        theta = cut.cut_theta
        if theta is None:
            raise InputError(f"{records.source} gives phi but not theta: add --theta")
        notes.append(f"theta is taken to be {theta:g}°, as in the project's cut (--theta)")
    elif phi is None:
        phi = cut.cut_phi or 0.0
        notes.append(f"with no phi given, it is taken to be {phi:g}° (--phi)")
    theta_deg, phi_deg = np.asarray(theta, dtype=float), np.asarray(phi, dtype=float)
    if max(np.abs(theta_deg).max(), np.abs(phi_deg).max()) > 720:
        raise InputError(f"{records.source} has angles beyond two turns: check their unit")
    # A turntable reads 350° for −10°.
    theta_deg = np.where(np.abs(theta_deg) > 180, (theta_deg + 180) % 360 - 180, theta_deg)
    return theta_deg.round(ANGLE_DECIMALS) + 0.0, phi_deg.round(ANGLE_DECIMALS) + 0.0


def _frequency(records: Records, wanted_hz: Sequence[float]) -> Ints:
    """The index of each value's frequency in the project, or −1."""
    if "frequency" not in records.at:
        if len(wanted_hz) > 1:
            raise InputError(
                f"{records.source} has no frequency and the project has {len(wanted_hz)}: "
                "add a column frequency_hz, or put it in the file's name, as in el3_10GHz.csv"
            )
        return np.zeros(1, int)
    given = np.atleast_1d(records.at["frequency"])
    index = np.full(len(given), -1)
    for place, frequency_hz in enumerate(wanted_hz):
        # Only the nearest counts, or a very fine sweep would pass for repeated readings.
        gap = np.abs(given - frequency_hz)
        index[(gap == gap.min()) & (gap <= SAME_FREQUENCY * frequency_hz)] = place
    return index


def batches(points: Points, settings: Settings, frequencies: int) -> Iterator[Readings]:
    """Rectangles of settings and directions, with NaN for what was not measured.

    A repeated reading gets a row of its own, since repeats are what shows noise and drift.
    """
    angles, direction = np.unique(points.angles(), return_inverse=True)
    polarisation = np.maximum(points.polarisation, 0)
    polarisations = 2 if (points.polarisation >= 0).any() else 1
    place = (points.drive * len(angles) + direction) * frequencies + points.frequency
    repeat = _occurrence(place * 2 + polarisation)
    # Rows keep the order in which the sources first show them.
    _, first, row = np.unique(
        points.drive * (repeat.max() + 1) + repeat, return_index=True, return_inverse=True
    )
    row = np.argsort(np.argsort(first))[row]
    row_drive = points.drive[np.sort(first)]
    for members in _groups(row, direction, frequencies * polarisations):
        rows, r = np.unique(row[members], return_inverse=True)
        stops, d = np.unique(direction[members], return_inverse=True)
        shape = (len(rows), frequencies, len(stops), polarisations)
        limits.VALUES.check(np.prod(shape, dtype=float), "the import")
        values = np.full(shape, np.nan, points.values.dtype)
        values[r, points.frequency[members], d, polarisation[members]] = points.values[members]
        time_s = np.full((len(rows), len(stops)), np.nan)
        time_s[r, d] = points.time_s[members]
        directions = Directions.of(angles[stops].real, angles[stops].imag)
        measured = np.zeros(time_s.shape, bool)
        yield Readings(settings[row_drive[rows]], directions, values, time_s, measured, "import")


def _occurrence(keys: Ints) -> Ints:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    count = np.empty(len(keys), int)
    count[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return count


def _groups(row: Ints, direction: Ints, depth: int) -> list[Ints]:
    """The values of each batch: all in one, unless that would be mostly holes."""
    if (row.max() + 1) * (direction.max() + 1) * depth <= SPARSEST * len(row):
        return [np.arange(len(row))]
    order = np.argsort(row, kind="stable")
    alike: dict[bytes, list[Ints]] = {}
    for members in np.split(order, np.flatnonzero(np.diff(row[order])) + 1):
        alike.setdefault(np.unique(direction[members]).tobytes(), []).append(members)
    return [np.concatenate(parts) for parts in alike.values()]
