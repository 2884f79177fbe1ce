"""Readings as cuts, as a raster, or one after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from drivers.arrays import Bools, Floats, to_db
from drivers.backend import Readings
from drivers.directions import Directions
from drivers.files.frequencies import show_frequency
from halo.results.plots.style import (
    ANGLE_STEPS,
    BLUE,
    CYCLE,
    MOST_DOTS,
    ORANGE,
    label_axes,
)
from halo.runs.run import was_read

MOST_CURVES = 48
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


def setting_patterns(batches: Sequence[Readings], names: Sequence[str]) -> Iterator[SettingPattern]:
    number = 0
    for batch in batches:
        power = batch.power()
        level_db = np.where(np.isnan(power), np.nan, to_db(np.nan_to_num(power)))
        for row, seen in enumerate(was_read(batch)):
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


def is_raster(sweep: SettingPattern) -> bool:
    angles = sweep.directions.theta_deg, sweep.directions.phi_deg
    return min(len(np.unique(each)) for each in angles) > MOST_CUTS_IN_A_RASTER


def _level_limits(levels_db: Floats) -> tuple[float, float]:
    finite = levels_db[np.isfinite(levels_db)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return float(max(low, high - RANGE_DB) - 2), float(high + 2)


def draw_cuts(axes: Axes, sweeps: list[SettingPattern], frequency: int, title: str) -> None:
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


def draw_raster(axes: Axes, sweep: SettingPattern, frequency: int, title: str) -> None:
    level = sweep.level_db[frequency]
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
    axes.figure.colorbar(image, ax=axes, label=LEVEL, pad=0.02)


def draw_planar_scan(
    axes: Axes, batches: Sequence[Readings], distance_m: float, frequency_hz: float
) -> None:
    """The level at each place, for the setting read at most places, or the strongest."""
    patterns = list(setting_patterns(batches, ()))
    fullest = max(patterns, key=lambda each: len(each.directions))
    shown = [fullest] if len(fullest.directions) > 1 else patterns
    unit = Directions.join([each.directions for each in shown]).unit()
    level = np.concatenate([each.level_db[0] for each in shown])
    order = np.argsort(level)
    x_mm, y_mm = (1e3 * distance_m * unit[:, :2] / unit[:, 2:])[order].T
    low, high = _level_limits(level)
    size = float(np.clip(70_000 / len(level), 2, 200))
    image = axes.scatter(x_mm, y_mm, size, level[order], marker="s", linewidths=0, rasterized=True)
    image.set_clim(low + 2, high - 2)
    axes.set_aspect("equal", "datalim")
    name = fullest.name if len(shown) == 1 else "strongest setting"
    label_axes(axes, "x (mm)", "y (mm)", f"{name}, {show_frequency(frequency_hz)} (imported)")
    axes.figure.colorbar(image, ax=axes, label=LEVEL, pad=0.02)


def draw_levels(axes: Axes, points: list[SettingPattern], frequency: int, title: str) -> None:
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


def described_as(sweeps: Sequence[SettingPattern], read: str) -> str:
    guessed = np.concatenate([sweep.predicted for sweep in sweeps])
    return "predicted" if guessed.all() else f"{read} and predicted" if guessed.any() else read


def draw_readings(
    axes: Axes, batches: Sequence[Readings], names: Sequence[str], frequency_hz: float, read: str
) -> None:
    """At the first frequency: the first raster, or else the cuts, or else the single readings."""
    patterns = list(setting_patterns(batches, names))
    title = f"{show_frequency(frequency_hz)} ({described_as(patterns, read)})"
    swept = [each for each in patterns if len(each.directions) > 1]
    if raster := next(filter(is_raster, swept), None):
        draw_raster(axes, raster, 0, title)
    elif swept:
        draw_cuts(axes, swept[:: -(-len(swept) // MOST_CURVES)], 0, title)
    else:
        draw_levels(axes, patterns, 0, title)
