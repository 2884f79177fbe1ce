"""The default method: convex and analytic starts, gradient descent, then a search on the codes."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Floats
from drivers.backend import Settings
from halo.synthesis.coded import search_codes
from halo.synthesis.convex import relax
from halo.synthesis.ideal import basins, finish
from halo.synthesis.problem import Found
from halo.synthesis.terms import Layout
from halo.synthesis.trials import Trials, best_of


def _convex_start(trials: Trials) -> tuple[list[Floats], bool, float | None]:
    """The start if there is one, whether it is the true optimum's neighbour, and the bound."""
    goal, variables = trials.goal, trials.variables
    relaxed = [relax(trials.judge, variables, number) for number in range(len(goal.patterns))]
    weights = variables.weights.copy()
    for pattern, each in zip(goal.patterns, relaxed, strict=True):
        if each is not None:
            weights[pattern.beams[0]] = each.weights
    bounds = [each.bound_db for each in relaxed if each and np.isfinite(each.bound_db)]
    seeds = [variables.polar(weights[None])] if any(relaxed) else []
    return seeds, all(relaxed) and goal.freedom.amplitude != "fixed", max(bounds, default=None)


def auto(trials: Trials, start: Settings | None) -> Found:
    variables, bound = trials.variables, None
    results = [trials.judged(variables.steered, Layout(0))]
    if len(variables):
        if start is None:
            seeds, trusted, bound = _convex_start(trials)
        else:
            start = variables.settings(variables.point(start))
            seeds, trusted = [variables.polar(variables.channels.weights(start)[None])], True
        ideals = basins(trials, seeds, trusted)
        given = [] if start is None else [trials.judged(start, ideals[0].layout)]
        last = search_codes(trials, ideals, given) if trials.coded else finish(trials, ideals)
        results += [*given, last]
    trials.watch.advance(1.0)
    best = best_of(results)
    return Found(best.settings, best.cost, trials.evaluations, bound)
