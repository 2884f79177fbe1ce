"""GA, PSO and DE on the codes: the same loop whether a model or a backend gives the patterns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from drivers.arrays import Floats
from drivers.backend import Settings
from drivers.control import Control
from halo.goals.costs import score
from halo.goals.judge import Judge
from halo.optimisers import METHODS, Optimiser, Space, make_optimiser
from halo.synthesis.problem import Found, Plan
from halo.synthesis.variables import Variables
from halo.synthesis.watch import Watch

MODEL_EVALUATIONS = 20_000
STEERED_SPREAD = 0.3
"""The share of each range over which the first generation scatters about the steered beam."""

Patterns = Callable[[Settings], list[Floats]]
"""(M·B, C) beam settings to each pattern's measured (M, F, D) power on the judge's grid."""


def start_optimiser(
    plan: Plan, space: Space, rng: np.random.Generator, start: Floats | None, evaluations: float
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
    judge: Judge,
    plan: Plan,
    rng: np.random.Generator,
    control: Control,
    start: Settings | None = None,
    measure: Patterns | None = None,
    evaluations: float = MODEL_EVALUATIONS,
) -> Found:
    variables = Variables(judge.model, judge.goal)
    if not len(variables):
        return Found(variables.steered, float(score(judge, variables.steered).cost[0]), 1)
    first = variables.origin() if plan.start == "steered" else None
    if start is not None:
        first = variables.point(start)
    optimiser, generations = start_optimiser(plan, variables.space(), rng, first, evaluations)
    watch, beams = (
        Watch(control, judge, f"{plan.method} generations", generations),
        len(judge.goal.beams),
    )
    kept, lowest = variables.steered, np.inf
    for generation in range(generations):
        settings = variables.settings(optimiser.ask())
        powers = None if measure is None else measure(settings)
        scores = score(judge, settings, powers)
        optimiser.tell(scores.guide)
        best = int(scores.cost.argmin())
        if scores.cost[best] < lowest:
            kept, lowest = settings[best * beams : (best + 1) * beams], float(scores.cost[best])
            watch.offer(lowest, kept, powers and [power[best : best + 1] for power in powers])
        watch.advance((generation + 1) / generations)
    return Found(kept, lowest, 0 if measure else generations * optimiser.population)
