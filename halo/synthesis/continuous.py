"""The first stage of `auto`: the best weights that ideal, continuous controls could take."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Floats
from halo.goals.limits import SHAPED
from halo.synthesis import minimax
from halo.synthesis.context import Candidate, SearchContext
from halo.synthesis.gradient import Descent
from halo.synthesis.starts import analytic_starts, edge_trials
from halo.synthesis.terms import TermSampling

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
class ContinuousSolution:
    cost: float
    polar: Floats
    layout: TermSampling


def _ranked(found: list[ContinuousSolution]) -> list[ContinuousSolution]:
    return sorted(found, key=lambda each: each.cost)


def _polished(
    descent: Descent, polar: Floats, thorough: bool, steps: int = 50
) -> ContinuousSolution:
    if minimax.suits(descent):
        polar, cost = minimax.minimax(descent, polar, 2 * steps if thorough else steps)
    elif thorough and descent.surrogate.dense:
        polar, cost = descent.polish(polar, SHARPNESSES[1:], 150)
    else:
        polar, cost = descent.polish(polar, SHARPNESSES[:4], 60)
    return ContinuousSolution(cost, polar, descent.surrogate.layout)


def _explored(
    context: SearchContext, descent: Descent, seeds: list[Floats], share: float
) -> list[Floats]:
    """The most promising of many starts."""
    rows = descent.surrogate.rows * (1 + len(context.variables) / 200)
    count = int(context.effort * share * EXPLORE_ROWS / rows)
    starts = np.vstack([*seeds, analytic_starts(context.variables, max(count, 1), context.rng)])
    if len(starts) < 4:
        return list(starts[:1])
    starts, cost = descent.explore(starts, EXPLORE_STEPS)
    return list(starts[np.argsort(cost)[: max(1, round(context.effort * share * 6))]])


def _shaped(context: SearchContext, descent: Descent, share: float) -> list[ContinuousSolution]:
    """A shaped beam has many local optima, and its best are not near any taper.

    Starts with random phases are thinned out as they improve, and then the best are shaken.
    """
    variables, rng = context.variables, context.rng
    work = descent.surrogate.rows * (len(variables) + 5) ** 2
    count = int(np.clip(context.effort * share * SHAPED_WORK / work, 4, 100 * context.effort + 4))
    starts = analytic_starts(variables, count, rng)
    starts[:, : variables.phases] = rng.uniform(-np.pi, np.pi, (count, variables.phases))
    found = []
    for number, start in enumerate(starts):
        context.progress.advance(0.1 + 0.4 * number / count)
        found.append(_polished(descent, start, False, 70))
    found = [_polished(descent, each.polar, True) for each in _ranked(found)[: count // 4]]
    for number in range(count // 4):
        context.progress.advance(0.5 + 0.3 * number / (count // 4))
        parent = _ranked(found)[number % min(3, len(found))]
        jitter = rng.normal(size=len(variables)) * np.where(descent.is_phase, 0.6, 0.1)
        start = np.clip(parent.polar + jitter, descent.lower, descent.upper)
        child = _polished(descent, start, True, 70)
        found[found.index(parent)] = _ranked([parent, child])[0]
    return found


def basins(context: SearchContext, seeds: list[Floats], trusted: bool) -> list[ContinuousSolution]:
    """Local optima, the most promising first. With `trusted` seeds no other start is tried."""
    edges, on_cut = edge_trials(context.goal), context.goal.region.is_cut
    shaped = any(pattern.shape in SHAPED for pattern in context.goal.patterns)
    found = []
    for number, edge in enumerate(edges):
        context.progress.advance(0.1 * number / len(edges))
        descent = context.descent(TermSampling(COARSE[on_cut], (edge, edge)))
        starts = seeds[0] if trusted else _explored(context, descent, seeds, 1 / len(edges))
        here = [_polished(descent, start, False) for start in starts]
        if shaped and not trusted and minimax.suits(descent):
            here += _shaped(context, descent, 1 / len(edges))
        found.append(_ranked(here))
    # A wide edge can hide a lobe from the terms, so their costs cannot rank one edge against
    # another. Every edge puts its best forward before any puts its second.
    ranks = itertools.zip_longest(*found)
    return [each for rank in ranks for each in _ranked(list(filter(None, rank)))]


def _realised(context: SearchContext, solution: ContinuousSolution) -> Candidate:
    polar = solution.polar.copy()
    amplitudes = polar[context.variables.phases :]
    amplitudes /= np.abs(amplitudes).max(initial=1e-30)
    return context.evaluate(context.variables.realise(polar[None]), solution.layout)


def _converged(
    context: SearchContext, polar: Floats, layout: TermSampling
) -> tuple[ContinuousSolution, Candidate]:
    layout = replace(layout, per_lobe=DENSE[context.goal.region.is_cut])
    for _ in range(3):
        solution = _polished(context.descent(layout), polar, True)
        candidate = _realised(context, solution)
        if (tighter := context.tightened(candidate)) is None:
            break
        polar, layout = solution.polar, tighter
    return solution, candidate


def finish(context: SearchContext, found: list[ContinuousSolution]) -> Candidate:
    """For continuous channels: converge on a dense grid, then move the edges while that helps."""
    results, edges = [], edge_trials(context.goal)
    for each in found[: max(len(edges), round(4 * min(context.effort, 4)))]:
        context.progress.advance(0.85)
        results.append(_converged(context, each.polar, each.layout))
    solution, best = min(results, key=lambda pair: pair[1].cost)
    for move in EDGE_MOVES if len(edges) > 1 else ():
        low, high = solution.layout.edge + move * (edges[1] - edges[0]) / 2
        moved, candidate = _converged(context, solution.polar, TermSampling(0, (low, high)))
        if candidate.cost < best.cost:
            solution, best = moved, candidate
    return best
