"""GA, PSO and DE on the codes: the same loop whether a model or a backend gives the patterns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from drivers.arrays import Floats
from drivers.backend import Settings
from drivers.control import Control
from halo.goals.costs import score
from halo.goals.evaluator import PatternEvaluator
from halo.optimisers import METHODS, Optimiser, Space, make_optimiser
from halo.synthesis.problem import SearchPlan, SearchResult
from halo.synthesis.progress import SearchProgress
from halo.synthesis.variables import Variables

MODEL_EVALUATIONS = 20_000
STEERED_SPREAD = 0.3
"""The share of each range over which the first generation scatters about the steered beam."""

Patterns = Callable[[Settings], list[Floats]]
"""(M·B, C) beam settings to each pattern's measured (M, F, D) power on the judge's grid."""


def start_optimiser(
    plan: SearchPlan,
    space: Space,
    rng: np.random.Generator,
    start: Floats | None,
    evaluations: float,
) -> tuple[Optimiser, int]:
    """The optimiser and its number of generations, which the plan may fix."""
    settings = dict(plan.settings)
    if start is not None and "spread" in METHODS[plan.method].settings:
        settings.setdefault("spread", STEERED_SPREAD)
    size = make_optimiser(
        plan.method, space, np.random.default_rng(0), 1, plan.population
    ).population
    generations = plan.generations or max(2, int(evaluations * plan.effort) // size)
    optimiser = make_optimiser(plan.method, space, rng, generations, size, start, **settings)
    return optimiser, generations


def evolve(
    evaluator: PatternEvaluator,
    plan: SearchPlan,
    rng: np.random.Generator,
    control: Control,
    start: Settings | None = None,
    measure: Patterns | None = None,
    evaluations: float = MODEL_EVALUATIONS,
) -> SearchResult:
    variables = Variables(evaluator.model, evaluator.goal)
    if not len(variables):
        return SearchResult(
            variables.steered, float(score(evaluator, variables.steered).cost[0]), 1
        )
    first = variables.origin() if plan.start == "steered" else None
    if start is not None:
        first = variables.point(start)
    optimiser, generations = start_optimiser(plan, variables.space(), rng, first, evaluations)
    progress, beams = (
        SearchProgress(control, evaluator, f"{plan.method} generations", generations),
        len(evaluator.goal.beams),
    )
    kept, lowest = variables.steered, np.inf
    for generation in range(generations):
        settings = variables.settings(optimiser.ask())
        powers = None if measure is None else measure(settings)
        scores = score(evaluator, settings, powers)
        optimiser.tell(scores.guide)
        best = int(scores.cost.argmin())
        if scores.cost[best] < lowest:
            kept, lowest = settings[best * beams : (best + 1) * beams], float(scores.cost[best])
            progress.offer(lowest, kept, powers and [power[best : best + 1] for power in powers])
        progress.advance((generation + 1) / generations)
    return SearchResult(kept, lowest, 0 if measure else generations * optimiser.population)
