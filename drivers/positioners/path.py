"""The order of a positioner's stops, and how each is approached."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.positioners.config import PositionerConfig, Reading

STRIP_COUNTS = 12


def travel(path: Floats) -> float:
    """Along (D, axes) readings. The axes move together, so the longer way counts."""
    return float(np.abs(np.diff(path, axis=0)).max(axis=1, initial=0.0).sum())


def one_pass(readings: Floats, start: Floats | None = None) -> Ints:
    """A short way through (D, axes) readings, from the end nearer to `start`.

    With two axes it runs to and fro in strips. The rows of a grid are one choice of strips, and
    for scattered stops the best width comes within about a quarter of the shortest way.
    """
    order = min(_to_and_fro(readings.round(6)), key=lambda each: travel(readings[each]))
    if start is not None:
        first, last = np.abs(readings[order[[0, -1]]] - start).max(axis=1)
        if last < first:
            return order[::-1]
    return order


def _to_and_fro(readings: Floats) -> Iterator[Ints]:
    if readings.shape[1] == 1:
        yield np.argsort(readings[:, 0], kind="stable")
        return
    counts = np.unique(np.geomspace(1, 2 * np.sqrt(len(readings)), STRIP_COUNTS).round())
    for along, across in (readings.T, readings.T[::-1]):
        share = (across - across.min()) / (np.ptp(across) * (1 + 1e-9) or 1.0)
        for strips in (across, *(np.floor(share * count) for count in counts)):
            row = np.unique(strips, return_inverse=True)[1]
            yield np.lexsort((np.where(row % 2, -along, along), row))


def run_up(config: PositionerConfig, origin: Reading | None, target: Reading) -> Reading | None:
    """Where to go first, so that every axis comes to `target` rising and its slack is taken up.

    None if the plain move does that. With no `origin`, the slack may lie either way.
    """
    if not config.backlash_deg or config.kind in ("none", "manual"):
        return None
    before = tuple(
        aim
        if origin is not None and aim > origin[axis] - 1e-6
        else max(aim - config.backlash_deg, config.mount.limits_deg[axis][0])
        for axis, aim in enumerate(target)
    )
    return None if before == target else before
