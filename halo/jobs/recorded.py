"""The job in a run file, made again from its command and options."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from drivers.errors import InputError
from halo.goals.goal import CostFunction
from halo.jobs.calibrate import CalibrateJob
from halo.jobs.codebook.measuring import CodebookJob
from halo.jobs.measure import MeasureJob
from halo.jobs.optimize import OptimizeJob
from halo.project import Project
from halo.runs import Run
from halo.session.session import Job

JOBS: dict[str, Callable[[Any], Job[Any]]] = {
    job.command: job.model_validate for job in (OptimizeJob, CalibrateJob, MeasureJob, CodebookJob)
}
"""Those that can be resumed and replayed."""


def recorded_job(run: Run, cost: CostFunction | None, verb: str) -> tuple[Job[Any], Project]:
    """With its project, as earlier resumes left it. `verb` is the function that was called."""
    if run.command not in JOBS:
        raise InputError(
            f"{run.path} holds readings but no job to run again; "
            f"use them with --backend replay --recording {run.path}"
        )
    try:
        job = JOBS[run.command](run.options)
    except ValidationError as error:
        raise InputError(
            f"{run.path} is damaged: its options: {error.errors()[0]['msg']}"
        ) from None
    own_cost = job.cost if isinstance(job, OptimizeJob) else None
    if own_cost and cost is None:
        raise InputError(
            f"{run.path} was searched with your cost function {own_cost}, which a file cannot "
            f"hold: from Python, call halo.{verb}({str(run.path)!r}, cost=...)"
        )
    if cost is not None and not own_cost:
        raise InputError(f"{run.path} was made with no cost function: leave out cost")
    project = run.project
    for entry in run.log:
        if "changes" in entry.details:
            project = project.with_values(entry.details["changes"])
    return job, project.with_cost(cost)
