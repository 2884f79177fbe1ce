"""What an optimisation would cost on the bench, worked out with nothing opened."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from drivers.bench.estimate import Estimate
from drivers.directions import Directions
from halo.backends.bench import bench_capabilities, estimate
from halo.goals.sampling import survey
from halo.jobs.optimize import plan_of
from halo.loops.direct import candidates
from halo.loops.prior_model import alignment
from halo.loops.twin_plan import plan_twin
from halo.project import Project
from halo.project.calibrated import probe_direction
from halo.synthesis.population import start_optimiser
from halo.synthesis.variables import Variables


def forecast(project: Project, method: str | None, loop: str | None) -> Estimate:
    """The most that the run may spend; the twin loop stops sooner once the goal is met."""
    plan, loop = plan_of(project, method, loop)
    capabilities = bench_capabilities(project)
    if loop in (None, "twin"):
        twin = plan_twin(project, capabilities)
        most, least = (estimate(project, twin.batches(rounds)) for rounds in (None, 1))
        return replace(most, least_seconds=least.seconds if least.seconds < most.seconds else None)
    goal = project.goal
    batches: list[tuple[int, Directions]] = [(1, probe_direction(project, capabilities))]
    if project.spec.calibration.file is None:
        batches = alignment(project, capabilities, 0).batches()
    if loop == "direct" and len(variables := Variables(goal.array, goal.searched)):
        rng, budget = np.random.default_rng(0), candidates(costly=True)
        optimiser, generations = start_optimiser(plan, variables.space(), rng, None, budget)
        generation = optimiser.population * len(goal.searched.patterns)
        batches += [(generation, survey(goal.searched).directions)] * generations
    if capabilities.fixed_direction is None:
        batches.append((len(goal.patterns), survey(goal).directions))
    return estimate(project, batches)
