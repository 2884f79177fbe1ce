"""Whether each reading belongs to the codes that were loaded for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.arrays import Ints, Numbers

SETTINGS = 4
READINGS = 40
LONGEST_LAG = 4
"""An SDR's kernel holds four buffers."""
CLEAR = 10.0
"""Another explanation must leave this many times less variance than "no lag" does."""
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Lag:
    """What the readings follow in place of the codes in force.

    "readings": those of `count` readings before. "loads": those loaded before the present ones,
    however often they are read. "partly": the present ones, and `share` of the reading before.
    """

    kind: Literal["readings", "loads", "partly"]
    count: int = 1
    share: float = 1.0


def find_lag(read: Callable[[Ints], Numbers]) -> Lag | None:
    """`read` takes indices into `SETTINGS` unlike settings, and reads them in that order.

    Readings of one setting agree within the noise, so the lag is the shift that makes them agree.
    """
    order = np.random.default_rng(0).integers(SETTINGS, size=READINGS)
    values = read(order)
    changed = np.flatnonzero(np.diff(order, prepend=-1))
    loaded_before = order[changed[np.searchsorted(changed, np.arange(READINGS), "right") - 1] - 1]
    kept = slice(changed[changed >= LONGEST_LAG][0], None)

    def fit(settings: Ints, *more: Numbers) -> tuple[float, Numbers]:
        design = np.column_stack([np.eye(SETTINGS)[settings], *more])[kept]
        terms = np.linalg.lstsq(design, values[kept])[0]
        return float(np.mean(np.abs(values[kept] - design @ terms) ** 2)), terms

    left = {Lag("readings", n): fit(np.roll(order, n))[0] for n in range(1, LONGEST_LAG + 1)}
    left[Lag("loads")] = fit(loaded_before)[0]
    in_step = fit(order)[0]
    if in_step <= 1e-12 * np.mean(np.abs(values) ** 2):
        return None
    best = min(left, key=left.__getitem__)
    if CLEAR * left[best] < in_step:
        return best
    mixed, terms = fit(order, np.roll(values, 1))
    share = float(abs(terms[-1]))
    return Lag("partly", share=share) if CLEAR * mixed < in_step and share > LEAST_SHARE else None
