"""The figures of a pattern, the limits that a goal can set on them, and what passes.

A new limit is a row in `FIGURES` and a field of `Limits`. Its project key, its checks and its
line in every table follow from those.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Bools, Floats

Shape = Literal["pencil", "flat", "difference", "omni", "cosecant", "table"]
SHAPES: tuple[Shape, ...] = get_args(Shape)
CONTOURED: tuple[Shape, ...] = ("cosecant", "table")
SHAPED: tuple[Shape, ...] = ("flat", *CONTOURED)
MAIN_LOBE: tuple[Shape, ...] = ("pencil", *SHAPED)
TOLERANCE = 1e-9
"""A figure this far past its limit still passes: that much is rounding."""


@dataclass(frozen=True)
class FigureSpec:
    """A figure's unit is the ending of its name."""

    label: str
    brief: str
    """For a narrow column."""
    key: str | None = None
    """The key of [goal] or [[beam]] that limits it."""
    shapes: tuple[Shape, ...] = SHAPES
    """The beams to which that key applies."""
    at_least: bool = False
    """The limit is a floor, not a ceiling."""
    written: Literal["as is", "below the peak", "as a loss", "above zero"] = "as is"
    """How the key's value is given."""
    excess: bool = False
    """It is the distance past a mask or a null's depth, so its limit is always zero."""
    modelled: bool = False
    """It needs more than a probe reads, so it rests on the model even when the cut was measured."""


FIGURES = {
    "sll_db": FigureSpec(
        "sidelobe level", "SLL", "max_sll", (*MAIN_LOBE, "difference"), written="below the peak"
    ),
    "hpbw_deg": FigureSpec("half-power width", "HPBW", "max_hpbw", ("pencil", "flat")),
    "fnbw_deg": FigureSpec("first-null width", "FNBW", "max_fnbw", ("pencil", "flat")),
    "pointing_deg": FigureSpec("pointing error", "pointing", "max_pointing_error", ("pencil",)),
    "ripple_db": FigureSpec(
        "ripple", "ripple", "max_ripple", (*SHAPED, "omni"), written="above zero"
    ),
    "null_depth_db": FigureSpec("null depth", "null"),
    "slope_per_deg": FigureSpec("difference slope", "slope"),
    "mask_excess_db": FigureSpec("above upper mask", "over mask", excess=True),
    "floor_excess_db": FigureSpec("below lower mask", "under mask", excess=True),
    "null_excess_db": FigureSpec("above null depth", "over null", excess=True),
    "level_db": FigureSpec(
        "level", "level", "max_level_loss", MAIN_LOBE, at_least=True, written="as a loss"
    ),
    "directivity_dbi": FigureSpec(
        "directivity", "D", "min_directivity", at_least=True, modelled=True
    ),
    "gain_dbi": FigureSpec("realised gain", "gain", "min_gain", at_least=True, modelled=True),
    "eirp_dbm": FigureSpec("EIRP", "EIRP", "min_eirp", at_least=True, modelled=True),
    "cross_polar_db": FigureSpec(
        "cross-polar level", "X-pol", "max_cross_polar", written="below the peak", modelled=True
    ),
    "axial_ratio_db": FigureSpec(
        "axial ratio", "AR", "max_axial_ratio", MAIN_LOBE, written="above zero", modelled=True
    ),
    "worst_lobe_db": FigureSpec(
        "worst lobe anywhere",
        "worst lobe",
        "max_worst_lobe",
        MAIN_LOBE,
        written="below the peak",
        modelled=True,
    ),
}
"""By the names that the JSON output uses, in the order that tables list them."""


@dataclass(frozen=True)
class Limits:
    """What one pattern must meet at one frequency. None leaves a figure free."""

    sll_db: float | None = None
    hpbw_deg: float | None = None
    fnbw_deg: float | None = None
    pointing_deg: float | None = None
    ripple_db: float | None = None
    level_db: float | None = None
    directivity_dbi: float | None = None
    gain_dbi: float | None = None
    eirp_dbm: float | None = None
    cross_polar_db: float | None = None
    axial_ratio_db: float | None = None
    worst_lobe_db: float | None = None

    @property
    def hold_strength(self) -> bool:
        """Whether any of them stops the search from buying sidelobes with the beam's strength."""
        return bool(self.on(("level_db", "directivity_dbi", "gain_dbi", "eirp_dbm")))

    def on(self, figures: Collection[str] = FIGURES) -> dict[str, float]:
        """The limit on each of these figures that has one, the masks' and nulls' zero included."""
        stated = {name: limit for name, limit in vars(self).items() if limit is not None}
        zeros = {name: 0.0 for name, spec in FIGURES.items() if spec.excess}
        return {name: limit for name, limit in (stated | zeros).items() if name in figures}

    def met_by(self, figures: Mapping[str, ArrayLike]) -> dict[str, Bools]:
        """Whether each limited figure passes. Every verdict in halo comes from here."""
        return {
            name: overshoot(name, figures[name], limit) <= TOLERANCE
            for name, limit in self.on(figures).items()
        }


def overshoot(name: str, value: ArrayLike, limit: float) -> Floats:
    """How far a figure is on the wrong side of its limit; negative is margin."""
    over: Floats = np.subtract(value, limit)
    return -over if FIGURES[name].at_least else over


def worst(name: str, values: Collection[float]) -> float | None:
    return (min if FIGURES[name].at_least else max)(values, default=None)
