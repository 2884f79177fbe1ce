"""The figures that a run reports, each on the fine grid and set against its limit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from drivers.arrays import Complexes, Floats, to_db, total_power
from drivers.backend import Settings
from halo.goals.evaluator import PatternEvaluator
from halo.goals.figures import Figures
from halo.goals.goal import Goal
from halo.goals.limits import Limits, worst
from halo.goals.sampling import fine
from halo.goals.sphere import worst_lobe
from halo.loops.result import LoopResult, MeasuredPattern
from sim_backends.array.coupling import active_reflection
from sim_backends.array.model import ArrayModel, LinearModel

HEADLINE = ("sll_db", "hpbw_deg", "pointing_deg", "level_db", "directivity_dbi", "worst_lobe_db")
"""Figures given once for the run, as the worst of its beams."""
DIGITS = 4


def _plain(found: Figures) -> dict[str, float]:
    return {name: round(float(value[0]), DIGITS) + 0.0 for name, value in found.items()}


def checks_of(limits: Limits, figures: Mapping[str, float]) -> list[dict[str, Any]]:
    met = limits.met_by(figures)
    return [
        {
            "figure": name,
            "value": round(float(figures[name]), DIGITS) + 0.0,
            "limit": limit,
            "met": bool(met[name]),
        }
        for name, limit in limits.on(figures).items()
    ]


def worst_of(goal: Goal, rows: list[list[dict[str, float]]], name: str) -> float | None:
    """Over the searched patterns, at the first frequency."""
    values = [
        row[0][name]
        for pattern, row in zip(goal.patterns, rows, strict=True)
        if pattern.shape != "difference" and name in row[0]
    ]
    return worst(name, values)


def figures_on(model: LinearModel, goal: Goal, beams: Settings) -> list[list[dict[str, float]]]:
    """[pattern][frequency] figures of (B, C) settings on a model, from the fine grid."""
    found = PatternEvaluator(goal, model, fine(goal), every_figure=True).figures(beams)
    return [[_plain(each) for each in row] for row in found]


def measured_figures(
    evaluator: PatternEvaluator, beams: Settings, measured: MeasuredPattern
) -> list[list[Figures]]:
    """A cut is interpolated to the judge's grid.

    A sphere is judged where it was read, plus what that coarser grid misses of the model's figure.
    """
    if evaluator.goal.region.is_cut:
        return evaluator.figures(
            beams, evaluator.measured_power(measured.readings.values, measured.sampling)
        )
    coarse = PatternEvaluator(
        evaluator.goal, evaluator.model, measured.sampling, evaluator.every_figure
    )
    read = coarse.figures(beams, coarse.measured_power(measured.readings.values, measured.sampling))
    return [
        [
            {name: value + dense[name] - sparse[name] for name, value in found.items()}
            for found, dense, sparse in zip(*rows, strict=True)
        ]
        for rows in zip(read, evaluator.figures(beams), coarse.figures(beams), strict=True)
    ]


def source_of(loop_result: LoopResult) -> str:
    """Where the reported figures come from."""
    if loop_result.exact:
        return "model"
    unread = loop_result.measured is None or loop_result.measured.readings.predicted.any()
    return "predicted" if unread else "measured"


def _beyond_the_cut(
    evaluator: PatternEvaluator, number: int, frequency: int, setting: Settings
) -> dict[str, Any]:
    array, pattern = evaluator.whole[0], evaluator.goal.patterns[number]
    weights = array.channels.weights(setting, frequency)
    extra: dict[str, Any] = {}
    lobed = array.radiators.covers_sphere and pattern.shape in ("pencil", "flat")
    if lobed and (lobe := worst_lobe(array, pattern, weights, frequency)):
        extra["worst_lobe"] = {name: round(value, 2) for name, value in asdict(lobe).items()}
    incident = array.excitation(weights, frequency)
    if array.feed is not None and np.count_nonzero(array.feed[0], axis=0).max() > 1:
        loss = to_db(total_power(weights)) - to_db(total_power(incident))
        extra["feed_loss_db"] = round(float(loss[0]), DIGITS) + 0.0
    if array.s_matrix is not None:
        reflection = np.abs(active_reflection(array.s_matrix[frequency], incident)[0])
        element = int(np.nanargmax(reflection))
        extra["worst_active_reflection_db"] = round(float(to_db(reflection[element] ** 2)), 2)
        extra["worst_active_reflection_element"] = element
    return extra


def verdict(loop_result: LoopResult, evaluator: PatternEvaluator) -> dict[str, Any]:
    """The part of a run's summary that describes its patterns."""
    goal, beams, source = loop_result.goal, loop_result.settings, source_of(loop_result)
    predicted = reported = evaluator.figures(beams)
    if loop_result.measured is not None and not loop_result.exact:
        reported = measured_figures(evaluator, beams, loop_result.measured)
    entries, rows = [], []
    for number, (pattern, setting) in enumerate(
        zip(goal.patterns, evaluator.split(beams), strict=True)
    ):
        rows.append([_plain(found) for found in reported[number]])
        for frequency, found in enumerate(reported[number]):
            checks = checks_of(pattern.limits[frequency], {n: v[0] for n, v in found.items()})
            entry = {
                "name": pattern.name,
                "shape": pattern.shape,
                "frequency_hz": goal.array.frequencies_hz[frequency],
                "figures": rows[-1][frequency],
                "checks": checks,
                **_beyond_the_cut(evaluator, number, frequency, setting),
            }
            if "worst_lobe" in entry:
                rows[-1][frequency]["worst_lobe_db"] = entry["worst_lobe"]["level_db"]
            if source == "measured":
                entry["predicted"] = _plain(predicted[number][frequency])
            entries.append(entry)
    passed = all(check["met"] for entry in entries for check in entry["checks"])
    summary: dict[str, Any] = {"met": passed and source != "predicted", "source": source}
    summary |= {name: worst_of(goal, rows, name) for name in HEADLINE}
    if source == "predicted":
        summary["predicted_met"] = passed
    if source != "model":
        plain = [[_plain(found) for found in row] for row in predicted]
        summary["predicted_sll_db"] = worst_of(goal, plain, "sll_db")
    return summary | {"patterns": entries}


def truth_summary(truth: ArrayModel, goal: Goal, beams: Settings) -> dict[str, Any]:
    """What a simulator's hidden array does with the result. Nothing upstream sees this."""
    found = PatternEvaluator(goal, truth, fine(goal)).figures(beams)
    rows = [[_plain(each) for each in row] for row in found]
    names = ("sll_db", "hpbw_deg", "pointing_deg", "level_db")
    return {f"true_{name}": worst_of(goal, rows, name) for name in names}


def phasors(values: Complexes) -> dict[str, Floats]:
    return {
        "amplitude": np.abs(values).round(6),
        "phase_deg": np.degrees(np.angle(values)).round(4) + 0.0,
    }
