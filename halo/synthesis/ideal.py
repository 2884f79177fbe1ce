"""The first stage of `auto`: the best weights that ideal, continuous controls could take."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Floats
from halo.synthesis import minimax
from halo.synthesis.gradient import Descent
from halo.synthesis.starts import analytic_starts, edge_trials
from halo.synthesis.terms import Layout
from halo.synthesis.trials import Candidate, Trials

COARSE = {True: 4.0, False: 2.5}
DENSE = {True: 16.0, False: 4.0}
"""Points for each lobe, on a cut and on a sphere."""
EXPLORE_STEPS = 250
EXPLORE_ROWS = 24_000
"""Starts × rows explored at effort 1."""
SHAPED_WORK = 1.4e7
"""Starts × rows × variables² given to a shaped beam at effort 1."""
SHARPNESSES = np.array([1.0, 3.0, 8.0, 8.0, 20.0, 20.0, 50.0, 50.0, 120.0, 120.0, 120.0])
EDGE_MOVES = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1], [0.5, 0.5], [-0.5, -0.5]])


@dataclass(frozen=True, eq=False)
class Ideal:
    cost: float
    polar: Floats
    layout: Layout


def _ranked(found: list[Ideal]) -> list[Ideal]:
    return sorted(found, key=lambda each: each.cost)


def _polished(descent: Descent, polar: Floats, thorough: bool, steps: int = 50) -> Ideal:
    if minimax.suits(descent):
        polar, cost = minimax.minimax(descent, polar, 2 * steps if thorough else steps)
    elif thorough and descent.surrogate.dense:
        polar, cost = descent.polish(polar, SHARPNESSES[1:], 150)
    else:
        polar, cost = descent.polish(polar, SHARPNESSES[:4], 60)
    return Ideal(cost, polar, descent.surrogate.layout)


def _explored(trials: Trials, descent: Descent, seeds: list[Floats], share: float) -> list[Floats]:
    """The most promising of many starts."""
    rows = descent.surrogate.rows * (1 + len(trials.variables) / 200)
    count = int(trials.effort * share * EXPLORE_ROWS / rows)
    starts = np.vstack([*seeds, analytic_starts(trials.variables, max(count, 1), trials.rng)])
    if len(starts) < 4:
        return list(starts[:1])
    starts, cost = descent.explore(starts, EXPLORE_STEPS)
    return list(starts[np.argsort(cost)[: max(1, round(trials.effort * share * 6))]])


def _shaped(trials: Trials, descent: Descent, share: float) -> list[Ideal]:
    """A shaped beam has many local optima, and its best are not near any taper.

    Starts with random phases are thinned out as they improve, and then the best are shaken.
    """
    variables, rng = trials.variables, trials.rng
    work = descent.surrogate.rows * (len(variables) + 5) ** 2
    count = int(np.clip(trials.effort * share * SHAPED_WORK / work, 4, 100 * trials.effort + 4))
    starts = analytic_starts(variables, count, rng)
    starts[:, : variables.phases] = rng.uniform(-np.pi, np.pi, (count, variables.phases))
    found = []
    for number, start in enumerate(starts):
        trials.watch.advance(0.1 + 0.4 * number / count)
        found.append(_polished(descent, start, False, 70))
    found = [_polished(descent, each.polar, True) for each in _ranked(found)[: count // 4]]
    for number in range(count // 4):
        trials.watch.advance(0.5 + 0.3 * number / (count // 4))
        parent = _ranked(found)[number % min(3, len(found))]
        shake = rng.normal(size=len(variables)) * np.where(np.isinf(descent.upper), 0.6, 0.1)
        start = np.clip(parent.polar + shake, descent.lower, descent.upper)
        child = _polished(descent, start, True, 70)
        found[found.index(parent)] = _ranked([parent, child])[0]
    return found


def basins(trials: Trials, seeds: list[Floats], trusted: bool) -> list[Ideal]:
    """Local optima, the most promising first. With `trusted` seeds no other start is tried."""
    edges, on_cut = edge_trials(trials.goal), trials.goal.region.is_cut
    shaped = any(pattern.shape == "flat" for pattern in trials.goal.patterns)
    found = []
    for number, edge in enumerate(edges):
        trials.watch.advance(0.1 * number / len(edges))
        descent = trials.descent(Layout(COARSE[on_cut], (edge, edge)))
        starts = seeds[0] if trusted else _explored(trials, descent, seeds, 1 / len(edges))
        here = [_polished(descent, start, False) for start in starts]
        if shaped and not trusted and minimax.suits(descent):
            here += _shaped(trials, descent, 1 / len(edges))
        found.append(_ranked(here))
    # A wide edge can hide a lobe from the terms, so their costs cannot rank one edge against
    # another. Every edge puts its best forward before any puts its second.
    ranks = itertools.zip_longest(*found)
    return [each for rank in ranks for each in _ranked(list(filter(None, rank)))]


def _realised(trials: Trials, ideal: Ideal) -> Candidate:
    polar = ideal.polar.copy()
    amplitudes = polar[trials.variables.phases :]
    amplitudes /= np.abs(amplitudes).max(initial=1e-30)
    return trials.judged(trials.variables.realise(polar[None]), ideal.layout)


def _converged(trials: Trials, polar: Floats, layout: Layout) -> tuple[Ideal, Candidate]:
    layout = replace(layout, per_lobe=DENSE[trials.goal.region.is_cut])
    for _ in range(3):
        ideal = _polished(trials.descent(layout), polar, True)
        candidate = _realised(trials, ideal)
        if (tighter := trials.tightened(candidate)) is None:
            break
        polar, layout = ideal.polar, tighter
    return ideal, candidate


def finish(trials: Trials, found: list[Ideal]) -> Candidate:
    """For continuous channels: converge on a dense grid, then move the edges while that helps."""
    results, edges = [], edge_trials(trials.goal)
    for each in found[: max(len(edges), round(4 * min(trials.effort, 4)))]:
        trials.watch.advance(0.85)
        results.append(_converged(trials, each.polar, each.layout))
    ideal, best = min(results, key=lambda pair: pair[1].cost)
    for move in EDGE_MOVES if len(edges) > 1 else ():
        low, high = ideal.layout.edge + move * (edges[1] - edges[0]) / 2
        moved, candidate = _converged(trials, ideal.polar, Layout(0, (low, high)))
        if candidate.cost < best.cost:
            ideal, best = moved, candidate
    return best
