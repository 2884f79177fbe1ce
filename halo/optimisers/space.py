"""The variables of a search, and the unit cube in which the optimisers move."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Bools, Floats, Ints
from drivers.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Space:
    """n variables, as (n,) arrays. The arguments are broadcast against each other.

    An integer variable takes lower..upper inclusive. A periodic one wraps: the code after `upper`
    is `lower`, and for a continuous one `upper` is `lower` again. `group` numbers the
    subpopulation that a variable belongs to.

    A *gene* is a variable scaled to [0, 1], where each integer owns an equal share.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    periodic: Bools
    group: Ints

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        integer: ArrayLike = False,
        periodic: ArrayLike = False,
        group: ArrayLike = 0,
    ) -> None:
        arrays = np.broadcast_arrays(np.atleast_1d(lower), upper, integer, periodic, group)
        kinds = {"lower": float, "upper": float, "integer": bool, "periodic": bool, "group": int}
        for (name, kind), values in zip(kinds.items(), arrays, strict=True):
            object.__setattr__(self, name, values.astype(kind))
        if self.lower.ndim != 1 or not len(self):
            raise InputError("a search needs a flat list of at least one variable")
        bad = ~(np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower <= self.upper))
        for bound in (self.lower, self.upper):
            bad |= self.integer & (bound != np.round(bound))
        if bad.any():
            index = int(bad.argmax())
            raise InputError(
                f"variable {index} runs from {self.lower[index]:g} to {self.upper[index]:g}: "
                "bounds must be finite, in order, and whole for an integer variable"
            )

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def span(self) -> Floats:
        """(n,) the range, or the number of values of an integer variable."""
        return self.upper - self.lower + self.integer

    @cached_property
    def _wraps(self) -> Floats:
        return self.periodic.astype(float)

    def points(self, genes: Floats) -> Floats:
        """(M, n) valid points from (M, n) genes."""
        points = genes * self.span
        if self.integer.all():
            np.floor(points, out=points)
        elif self.integer.any():
            points = np.where(self.integer, np.floor(points), points)
        points += self.lower
        return np.minimum(points, self.upper)

    def genes(self, points: Floats) -> Floats:
        """The inverse of `points`. A point outside the space is wrapped or clipped into it."""
        offset = np.where(self.integer, np.round(points) + 0.5, points) - self.lower
        return self.confine(offset / np.where(self.span > 0, self.span, 1.0))

    def towards(self, target: Floats, origin: Floats) -> Floats:
        """target − origin in genes, the short way round for a periodic variable."""
        step = target - origin
        step -= np.rint(step) * self._wraps
        return step

    def wrap(self, genes: Floats) -> Floats:
        """Bring periodic genes back into the cube, leaving the others where they are."""
        return genes - np.floor(genes) * self._wraps

    def confine(self, genes: Floats) -> Floats:
        """Wrap periodic genes and clip the others."""
        return np.clip(self.wrap(genes), 0.0, 1.0)
