"""The readings themselves: all that a measure, import or unfinished run has to show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drivers.arrays import Bools, Floats, to_db
from drivers.backend import Readings
from drivers.directions import Directions
from drivers.files.frequencies import show_frequency
from halo.report.canvas import BLUE, CYCLE, ORANGE, Part, Plot, label_axes, legend_below
from halo.report.markup import Html, counted, note, table
from halo.report.patterns import ANGLE_STEPS, MOST_DOTS

MOST_CURVES = 48
MOST_MAPS = 4
MOST_FREQUENCIES = 4
MOST_CUTS_IN_A_RASTER = 4
MOST_VECTOR_POINTS = 5_000
RANGE_DB = 60.0
LEVEL = "level (dB, backend's own scale)"


@dataclass(frozen=True, eq=False)
class SettingPattern:
    """What came back for one setting."""

    name: str
    directions: Directions
    level_db: Floats
    """(F, D)"""
    predicted: Bools


def _was_read(batch: Readings) -> Bools:
    """(S, D)"""
    return np.asarray(~np.isnan(batch.values).all(axis=(1, 3)))


def by_label(readings: Sequence[Readings]) -> dict[str, list[Readings]]:
    groups: dict[str, list[Readings]] = {}
    for batch in readings:
        groups.setdefault(batch.label or "readings", []).append(batch)
    return groups


def batch_table(readings: Sequence[Readings], read: str, imported: bool) -> Html:
    rows = []
    for label, batches in by_label(readings).items():
        got = sum(int(_was_read(batch).sum()) for batch in batches)
        predicted = sum(int(batch.predicted.sum()) for batch in batches)
        missing = 0 if imported else sum(batch.predicted.size for batch in batches) - got
        settings = sum(len(batch.settings) for batch in batches)
        directions = max(len(batch.directions) for batch in batches)
        counts = [f"{each:,}" for each in (settings, directions, got - predicted)]
        rows.append([label, *counts, *(f"{n:,}" if n else "" for n in (predicted, missing))])
    return table(["purpose", "settings", "directions", read, "predicted", "not read"], rows)


def _sweeps(batches: Sequence[Readings], names: Sequence[str]) -> Iterator[SettingPattern]:
    number = 0
    for batch in batches:
        power = batch.power()
        level_db = np.where(np.isnan(power), np.nan, to_db(np.nan_to_num(power)))
        for row, seen in enumerate(_was_read(batch)):
            if seen.any():
                on = np.flatnonzero(batch.settings.on[row])
                name = f"channel {on[0]} alone" if len(on) == 1 else f"setting {number}"
                name = names[number] if number < len(names) else name
                where = batch.directions[seen]
                yield SettingPattern(
                    name, where, level_db[row][:, seen], batch.predicted[row, seen]
                )
            number += 1


def _cuts(sweep: SettingPattern) -> Iterator[tuple[str, float, Floats, Bools]]:
    """The angle that runs, the other's value, the running angles, and which points they are."""
    theta, phi = sweep.directions.theta_deg, sweep.directions.phi_deg
    along_theta = len(np.unique(theta)) >= len(np.unique(phi))
    running, fixed = (theta, phi) if along_theta else (phi, theta)
    for value in np.unique(fixed):
        yield "θ" if along_theta else "φ", float(value), running[fixed == value], fixed == value


def _is_raster(sweep: SettingPattern) -> bool:
    angles = sweep.directions.theta_deg, sweep.directions.phi_deg
    return min(len(np.unique(each)) for each in angles) > MOST_CUTS_IN_A_RASTER


def _level_limits(levels_db: Floats) -> tuple[float, float]:
    finite = levels_db[np.isfinite(levels_db)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return float(max(low, high - RANGE_DB) - 2), float(high + 2)


def _draw_cuts(figure: Figure, sweeps: list[SettingPattern], frequency: int, title: str) -> None:
    axes = figure.add_subplot()
    lines = [(sweep, *cut) for sweep in sweeps for cut in _cuts(sweep)]
    planes = {(name, fixed) for _, name, fixed, _, _ in lines}
    few = len(lines) <= len(CYCLE)
    for number, (sweep, name, fixed, angle, chosen) in enumerate(lines):
        plane = f"{'φ' if name == 'θ' else 'θ'} = {fixed:g}°"
        order = np.argsort(angle)
        level, guessed = sweep.level_db[frequency, chosen][order], sweep.predicted[chosen][order]
        colour = CYCLE[number] if few else colormaps["viridis"](0.9 * number / len(lines))
        label = sweep.name + f", {plane}" * (len(planes) > 1)
        for part, look, text in (
            (~guessed, ".-" if few and len(angle) <= MOST_DOTS else "-", ""),
            (guessed, "--", ", predicted"),
        ):
            if part.any():
                axes.plot(
                    angle[order],
                    np.where(part, level, np.nan),
                    look,
                    color=colour,
                    linewidth=1.1 if few else 0.6,
                    markersize=3.5,
                    label=label + text if few else None,
                )
    axes.set_ylim(_level_limits(np.concatenate([sweep.level_db[frequency] for sweep in sweeps])))
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(12, steps=ANGLE_STEPS))
    running = " or ".join(sorted({name for name, _ in planes}))
    label_axes(axes, f"{running} (°)" + f" at {plane}" * (len(planes) == 1), LEVEL, title)
    legend_below(figure, axes)


def _draw_raster(figure: Figure, sweep: SettingPattern, frequency: int, title: str) -> None:
    axes, level = figure.add_subplot(), sweep.level_db[frequency]
    theta, row = np.unique(sweep.directions.theta_deg, return_inverse=True)
    phi, column = np.unique(sweep.directions.phi_deg, return_inverse=True)
    low, high = _level_limits(level)
    look = {"vmin": low + 2, "vmax": high - 2, "rasterized": True}
    if len(theta) * len(phi) <= 4 * len(level):
        grid = np.full((len(theta), len(phi)), np.nan)
        grid[row, column] = level
        image = axes.pcolormesh(phi, theta, grid, shading="nearest", **look)  # type: ignore[arg-type]
    else:
        size = float(np.clip(60_000 / len(level), 2, 40))
        image = axes.scatter(phi[column], theta[row], size, level, linewidths=0, **look)  # type: ignore[arg-type, assignment]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(steps=ANGLE_STEPS))
    label_axes(axes, "φ (°)", "θ (°)", f"{sweep.name}, {title}")
    figure.colorbar(image, label=LEVEL, pad=0.02)


def _draw_levels(figure: Figure, points: list[SettingPattern], frequency: int, title: str) -> None:
    axes = figure.add_subplot()
    level = np.array([each.level_db[frequency, 0] for each in points])
    guessed = np.array([each.predicted[0] for each in points])
    for part, colour, marker in ((~guessed, BLUE, "o"), (guessed, ORANGE, "x")):
        axes.plot(
            np.flatnonzero(part),
            level[part],
            marker,
            color=colour,
            markersize=4 if len(level) < 200 else 1.8,
            label="predicted" if marker == "x" and part.any() else None,
            rasterized=len(level) > MOST_VECTOR_POINTS,
        )
    axes.set_ylim(_level_limits(level))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label_axes(axes, "reading", "level (dB)", title)
    legend_below(figure, axes)


def _called(sweeps: Sequence[SettingPattern], read: str) -> str:
    guessed = np.concatenate([sweep.predicted for sweep in sweeps])
    return "predicted" if guessed.all() else f"{read} and predicted" if guessed.any() else read


def reading_plots(
    readings: Sequence[Readings],
    frequencies_hz: Sequence[float],
    read: str,
    names: Sequence[str] = (),
) -> list[Part]:
    """Cuts by purpose, rasters, and all single readings together. `names` are the settings'."""
    groups = {label: list(_sweeps(each, names)) for label, each in by_label(readings).items()}
    points = [each for each in _sweeps(readings, ()) if len(each.directions) == 1]
    parts: list[Part] = []
    for f, hertz in enumerate(frequencies_hz[:MOST_FREQUENCIES]):
        at = f"at {show_frequency(hertz)}"
        for label, group in groups.items():
            swept = [each for each in group if len(each.directions) > 1]
            if cuts := [each for each in swept if not _is_raster(each)]:
                some = cuts[:: -(-len(cuts) // MOST_CURVES)]
                caption = f"{len(some)} of " * (len(some) < len(cuts)) + counted(len(cuts), "cut")
                caption += ", from dark to light in order" * (len(some) > len(CYCLE))
                caption += "; predicted values are dashed" * (_called(some, read) != read)
                title = f"{label} {at} ({_called(some, read)})".removeprefix("import at ")
                draw = partial(_draw_cuts, sweeps=some, frequency=f, title=title)
                parts.append(
                    Plot(
                        f"cuts-{len(parts)}",
                        f"{caption}.",
                        draw,
                        modelled=_called(some, read) == "predicted",
                    )
                )
            rasters = [each for each in swept if _is_raster(each)]
            for number, sweep in enumerate(rasters[:MOST_MAPS]):
                title = f"{label} {at} ({_called([sweep], read)})"
                caption = (
                    f"Raster {number + 1} of {len(rasters)}: {len(sweep.directions):,} points."
                )
                draw = partial(_draw_raster, sweep=sweep, frequency=f, title=title)
                parts.append(Plot(f"raster-{len(parts)}", caption, draw))
        if points:
            caption = f"{counted(len(points), 'reading')} at a single direction, in order."
            title = f"single readings {at} ({_called(points, read)})"
            draw = partial(_draw_levels, points=points, frequency=f, title=title)
            parts.append(Plot(f"levels-{len(parts)}", caption, draw, 2.6))
    if parts and len(frequencies_hz) > MOST_FREQUENCIES:
        parts.append(note(f"The first {MOST_FREQUENCIES} of {len(frequencies_hz)} frequencies."))
    return parts
