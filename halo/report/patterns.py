"""An optimised pattern along its cut, and over the front hemisphere."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from drivers.arrays import Floats
from drivers.errors import InputError
from halo.report.canvas import (
    BLUE,
    CYCLE,
    GREY,
    INK,
    ORANGE,
    RED,
    WIDTH_IN,
    label_axes,
    legend_below,
    literal,
)
from halo.report.origin import Origin, backend_origin, origin_of
from halo.results import Result, load_result, wording
from halo.runs import open_run

BELOW_SIDELOBES_DB = 20.0
HEADROOM_DB = 3.0
ZOOM_FROM_WIDTHS = 45
"""A cut this many beamwidths long gets a close-up of the main lobe."""
ZOOM_WIDTHS = 6
POLAR_FROM_DEG = 300.0
MOST_DOTS = 400
ANGLE_STEPS = (1, 1.5, 3, 6, 10)
STYLES: dict[str, dict[str, Any]] = {
    "before": {"color": GREY, "linewidth": 0.9},
    "steered": {"color": ORANGE, "linewidth": 1.0, "linestyle": (0, (4, 1.5))},
    "pattern": {"color": BLUE, "linewidth": 1.6},
    "measured_before": {"color": GREY, "linewidth": 0, "marker": "o", "markersize": 2.2},
    "measured": {"color": INK, "linewidth": 0, "marker": "o", "markersize": 2.6},
}
"""Lines are models, and dots are readings."""
_F = TypeVar("_F", bound=FigureBase)


@dataclass(frozen=True, eq=False)
class Cut:
    """One pattern at one frequency. Every array is (A,), and NaN where it has nothing."""

    entry: Mapping[str, Any]
    """Its part of the run's summary."""
    angle_name: str
    angle_deg: Floats
    curves_db: dict[str, Floats]
    """By the names in STYLES."""
    labels: dict[str, str]
    ceiling_db: Floats
    floor_db: Floats

    @property
    def lowest_db(self) -> float:
        """The foot of a plot that shows the sidelobes and every limit with room to spare."""
        levels = [self.entry["figures"].get("sll_db", -10.0), *self.ceiling_db, *self.floor_db]
        return float(
            np.clip(10 * np.floor((np.nanmin(levels) - BELOW_SIDELOBES_DB) / 10), -120, -40)
        )


def model_name(summary: Mapping[str, Any]) -> str:
    return "model" if summary["source"] == "model" else "predicted"


def cut_of(result: Result, origin: Origin, pattern: int = 0, frequency: int = 0) -> Cut:
    summary, arrays = result.summary, result.arrays
    patterns, frequencies = arrays["pattern_db"].shape[:2]
    for name, number, count in (
        ("pattern", pattern, patterns),
        ("frequency", frequency, frequencies),
    ):
        if not 0 <= number < count:
            raise InputError(f"there is no {name} {number}: choose from 0 to {count - 1}")
    curves = {
        name: arrays[f"{name}_db"][pattern, frequency].astype(float)
        for name in STYLES
        if f"{name}_db" in arrays
    }
    # The limits apply against the peak of the pattern that was judged.
    peak_db = np.nanmax(curves.get("measured", curves["pattern"])) - curves["pattern"].max()
    if "before" in curves and np.allclose(curves["before"], curves["steered"], atol=0.5):
        del curves["before"]
    model = model_name(summary)
    steered = "calibrated, steering only" if "before" in curves else "steering only"
    kind, fixed_deg = summary["cut"]["kind"], summary["cut"]["fixed_deg"]
    angle_name = (
        f"φ (°) at θ = {fixed_deg:g}°" if kind == "cone" else f"θ (°) at φ = {fixed_deg:g}°"
    )
    return Cut(
        summary["patterns"][pattern * frequencies + frequency],
        angle_name if kind in ("plane", "cone") else "θ (°) in the plane through the beam",
        arrays["angle_deg"][pattern].astype(float),
        {name: level - peak_db for name, level in curves.items()},
        {
            "before": f"uncalibrated ({model})",
            "steered": f"{steered} ({model})",
            "pattern": f"optimised ({model})",
            "measured_before": f"uncalibrated ({origin.read})",
            "measured": f"optimised ({origin.read})",
        },
        arrays["ceiling_db"][pattern, frequency].astype(float),
        arrays["floor_db"][pattern, frequency].astype(float),
    )


def _draw_curves(axes: Axes, cut: Cut, x: Floats, top_db: float) -> None:
    foot = cut.lowest_db
    for name, level in cut.curves_db.items():
        seen, look = ~np.isnan(level), STYLES[name]
        if "marker" in look and seen.sum() > MOST_DOTS:
            look = look | {"markersize": 1.2}
        shown = np.maximum(level[seen], foot) if axes.name == "polar" else level[seen]
        axes.plot(x[seen], shown, label=cut.labels[name], **look)
    label: str | None = "limit"
    for bound, beyond in ((cut.ceiling_db, top_db), (cut.floor_db, foot)):
        if not np.isnan(bound).all():
            axes.plot(x, bound, color=RED, linewidth=1.2, label=label)
            axes.fill_between(x, bound, beyond, color=RED, alpha=0.07, linewidth=0)
            label = None
    axes.set_ylim(foot, top_db)


def draw_cut(figure: FigureBase, cut: Cut) -> None:
    """With a polar view of a full circle, or a close-up of a narrow beam."""
    angle, span = cut.angle_deg, float(np.ptp(cut.angle_deg))
    top_db = max(float(np.nanmax(level)) for level in cut.curves_db.values()) + HEADROOM_DB
    width_deg = cut.entry["figures"].get("hpbw_deg", span)
    polar, zoom = span >= POLAR_FROM_DEG, span > ZOOM_FROM_WIDTHS * width_deg > 0
    centre = angle[cut.curves_db["pattern"].argmax()]
    places = figure.add_gridspec(1, 2, width_ratios=(2, 1)) if polar or zoom else None
    axes = figure.add_subplot(places[0]) if places else figure.add_subplot()
    _draw_curves(axes, cut, angle, top_db)
    axes.set_xlim(angle[0], angle[-1])
    axes.xaxis.set_major_locator(MaxNLocator(12 if places is None else 8, steps=ANGLE_STEPS))
    label_axes(
        axes, cut.angle_name, "dB against the optimised peak", wording.pattern_title(cut.entry)
    )
    if places and polar:
        side = figure.add_subplot(places[1], projection="polar")
        _draw_curves(side, cut, np.radians(angle), top_db)
        side.yaxis.set_major_locator(MaxNLocator(3, steps=(1, 2, 10)))
        if cut.angle_name.startswith("θ"):
            side.set(theta_zero_location="N", theta_direction=-1)
        side.set_rlabel_position(centre + 112)  # type: ignore[attr-defined]
        side.tick_params(labelsize="small", pad=0)
        side.grid(alpha=0.4, linewidth=0.6)
    elif places:
        side = figure.add_subplot(places[1])
        _draw_curves(side, cut, angle, top_db)
        side.set_xlim(centre - ZOOM_WIDTHS * width_deg, centre + ZOOM_WIDTHS * width_deg)
        label_axes(side, cut.angle_name[:5], "", "main lobe")
    legend_below(figure, axes, 3 if len(cut.curves_db) > 3 else 4)


def draw_overlay(figure: Figure, cuts: list[Cut], model: str) -> None:
    axes = figure.add_subplot()
    for number, cut in enumerate(cuts):
        label = cut.entry["name"] if len(cuts) <= len(CYCLE) else None
        colour = CYCLE[number % len(CYCLE)]
        axes.plot(cut.angle_deg, cut.curves_db["pattern"], color=colour, linewidth=1.2, label=label)
    axes.set_ylim(min(cut.lowest_db for cut in cuts), HEADROOM_DB)
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(12, steps=ANGLE_STEPS))
    label_axes(axes, cuts[0].angle_name, "dB against each peak", f"all patterns ({model})")
    legend_below(figure, axes, len(CYCLE))


def draw_maps(figure: Figure, result: Result, cuts: dict[int, Cut]) -> None:
    """The u-v maps of some patterns, by their number."""
    region, lowest_db = result.summary["cut"], min(cut.lowest_db for cut in cuts.values())
    dashes: dict[str, Any] = {"color": "white", "linewidth": 0.8, "linestyle": (0, (4, 3))}
    row = figure.subplots(1, len(cuts), squeeze=False)[0]
    for axes, (number, cut) in zip(row, cuts.items(), strict=True):
        level = result.arrays["uv_db"][number]
        edge = 1 + 1 / (len(level) - 1)
        # Filled beyond the horizon and then clipped, so that the rim is round.
        image = axes.imshow(
            np.nan_to_num(level, nan=lowest_db),
            origin="lower",
            extent=(-edge, edge, -edge, edge),
            vmin=lowest_db,
            vmax=0,
            interpolation="bilinear",
        )
        image.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
        turn = np.radians(region["fixed_deg"])
        if region["kind"] == "plane":
            axes.plot(*np.outer([np.cos(turn), np.sin(turn)], [-1, 1]), **dashes)
        elif region["kind"] == "cone":
            axes.add_patch(Circle((0, 0), np.sin(turn), fill=False, **dashes))
        if (lobe := cut.entry.get("worst_lobe")) and abs(lobe["theta_deg"]) <= 90:
            at = np.sin(np.radians(lobe["theta_deg"])) * np.exp(1j * np.radians(lobe["phi_deg"]))
            axes.plot(at.real, at.imag, "o", markersize=10, fillstyle="none", color="red")
        axes.set(xlabel="u = sin θ cos φ", ylabel="v = sin θ sin φ", xlim=(-1, 1), ylim=(-1, 1))
        axes.set(xticks=np.linspace(-1, 1, 5), yticks=np.linspace(-1, 1, 5))
        axes.set_title(
            literal(f"{wording.pattern_title(cut.entry)} ({model_name(result.summary)})")
        )
        axes.spines[:].set_visible(False)
    figure.colorbar(image, cax=row[-1].inset_axes((1.06, 0, 0.04, 1)), label="dB against the peak")


def plot_pattern(
    result: Result | str | PathLike[str],
    figure: _F | None = None,
    *,
    pattern: int = 0,
    frequency: int = 0,
) -> _F | Figure:
    """Draw one pattern of an optimisation, before and after, with its limits.

    `result` may be a run file. `figure` is an empty matplotlib figure or subfigure with constrained
    layout; without one, a new figure is returned. `pattern` and `frequency` count from 0.
    """
    found = result if isinstance(result, Result) else load_result(result)
    if found.path is not None and found.path.is_file():
        origin = origin_of(open_run(found.path))
    else:
        # A run on hardware always has a file.
        origin = backend_origin(found.summary["backend"], {}, hardware=False)
    target = Figure((WIDTH_IN, 4.0), layout="constrained") if figure is None else figure
    draw_cut(target, cut_of(found, origin, pattern, frequency))
    return target
