"""Run a recorded job again from its stored readings, and check that it ends the same."""

from __future__ import annotations

import tempfile
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drivers.backend import Backend, Block, Capabilities, Readings, Request
from drivers.control import Control
from drivers.errors import HaloError, Stopped
from halo.backends.choice import BackendLike, OpenBackend, declare, opened
from halo.backends.registry import BACKENDS, BackendSpec
from halo.goals.evaluator import PatternEvaluator
from halo.goals.goal import CostFunction
from halo.goals.sampling import fine, survey
from halo.jobs.recorded import recorded_job
from halo.project import Project
from halo.results.base import Displayed, JobResult
from halo.results.loop_result import MeasuredPattern
from halo.results.result import Result
from halo.results.stored import stored_result
from halo.results.verdict import measured_figures, worst_of
from halo.runs.divergence import ROUNDING, Divergence, outcome_difference, request_difference
from halo.runs.reader import damaged_rows, open_run, read_file
from halo.runs.run import Run, was_read
from halo.runs.solver_export import stored_export
from halo.session.rerun import Rerun, planned_by, software_changes
from halo.session.session import Job
from sim_backends.array.model import ArrayModel
from sim_backends.solver_backend import SolverBackend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Replayed(Displayed):
    """What `halo.replay` found. `plot()` draws its outcome."""

    outcome: JobResult[Any] | None
    """None if the rerun diverged before its end, or the record is of an unfinished run."""
    divergence: str | None
    """The first difference from the record."""
    reproduced: bool
    """The record holds a result, and the rerun gave it again."""
    exact: bool
    """To the last bit, not merely to rounding."""
    batches: int
    """Recorded batches that the job asked for again, setting for setting."""
    earlier_release: str | None = None
    """The version of halo that planned the run, if it was an earlier one."""
    departure: str | None = None
    """Where this release parts from that one. `outcome` is then the recorded result."""
    raw_sll_db: float | None = None
    """After a departure: the result's sidelobe level, worked out afresh from its raw cut."""

    def conclusion(self, path: Path) -> str:
        """What a replay that did not diverge has shown."""
        lines = []
        if self.earlier_release:
            lines.append(f"An earlier release, halo {self.earlier_release}, planned {path}.")
        if self.departure:
            lines.append(
                f"Its readings are intact, and {self.batches} batches replay as recorded. "
                f"Then this release differs: {self.departure}."
            )
        elif self.reproduced:
            lines.append(f"Reproduced {'exactly' if self.exact else 'to rounding'} from {path}.")
        else:
            lines.append(f"Its {self.batches} whole batches replay as recorded.")
        if self.raw_sll_db is not None:
            lines.append(f"The raw cut of its codes has sidelobes of {self.raw_sll_db:.2f} dB.")
        if self.outcome is None:
            lines.append(f"The run is unfinished. Finish it with: halo resume {path}")
        return "\n".join(lines)

    def _brief(self) -> str:
        if self.divergence:
            return f"diverges at {self.divergence}"
        if self.reproduced:
            return "exactly" if self.exact else "to rounding"
        return f"as far as batch {self.batches}"

    def _draw(self, axes: Axes) -> None:
        if self.outcome is None:
            super()._draw(axes)
        else:
            self.outcome.plot(axes)


def replay(
    path: str | Path,
    *,
    backend: BackendLike | None = None,
    cost: CostFunction | None = None,
    control: Control | None = None,
) -> Replayed:
    """Rerun a recorded job with no hardware, and compare. No file is changed.

    Parameters
    ----------
    path : str or path
        The run file.
    backend : Backend, optional
        Needed only if the job used the model of a backend that it was handed. It is never read.
    cost : callable, optional
        The run's cost function, if it had one.
    control : Control, optional

    Returns
    -------
    Replayed
    """
    run = open_run(path)
    job, project = recorded_job(run, cost, "replay")
    given = None if backend is None else declare(backend, run.capabilities)
    spec = given if given and given.borrowed else _stand_in(run, project)
    release = planned_by(run)
    found = _rerun(run, job, project, spec, control or Control())
    if release is None:
        return found
    if damaged := read_file(run.path, damaged_rows):
        text = f"its stored readings, of which {damaged:,} fail their checksum"
        return Replayed(None, text, False, False, found.batches, release)
    if found.divergence is None:
        return replace(found, earlier_release=release)
    result = stored_result(run)
    raw_db = _raw_sll_db(run, project, result) if isinstance(result, Result) else None
    return Replayed(result, None, False, False, found.batches, release, found.divergence, raw_db)


def _rerun(
    run: Run, job: Job[Any], project: Project, spec: BackendSpec, control: Control
) -> Replayed:
    is_earlier = planned_by(run) is not None
    changes = "" if is_earlier else software_changes(run)
    with ExitStack() as stack:
        ready = stack.enter_context(opened(spec, project, run.seed, control))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="halo-replay-")))
        session = _Replaying(run, project, ready, control, scratch)
        try:
            result: JobResult[Any] = session.run(job)
            session.check_all_used()
        except _EndOfRecord:
            return Replayed(None, None, False, False, session.matched)
        except HaloError as error:
            # An earlier release may have allowed what this one refuses.
            if isinstance(error, Stopped) or not (is_earlier or isinstance(error, Divergence)):
                raise
            return Replayed(None, f"{error}{changes}", False, False, session.matched)
    if run.outcome is None:
        return Replayed(result, None, False, False, session.matched)
    if difference := outcome_difference(result.outcome, run.outcome, ROUNDING):
        return Replayed(result, difference + changes, False, False, session.matched)
    exact = outcome_difference(result.outcome, run.outcome, 0.0) is None
    return Replayed(result, None, True, exact, session.matched)


def _raw_sll_db(run: Run, project: Project, result: Result) -> float | None:
    """From the last cut of the result's codes, with no fit and no filter. None without one."""
    if result.record.source != "measured" or not project.draws_array:
        return None
    goal, sampling = project.goal, survey(project.goal)
    request = Request(goal.pattern_settings(result.settings), sampling.directions)
    for batch in reversed(run.readings):
        if request_difference(request, batch) is None and np.isfinite(batch.values).all():
            evaluator = PatternEvaluator(goal, project.model(), fine(goal))
            found = measured_figures(evaluator, result.settings, MeasuredPattern(sampling, batch))
            rows = [[{n: float(v[0]) for n, v in each.items()} for each in row] for row in found]
            return worst_of(goal, rows, "sll_db")
    return None


class _EndOfRecord(Exception):
    """The job has reached the point at which the recorded run broke off."""


class _Absent(Backend):
    """Stands where the bench stood."""

    capabilities: Capabilities

    def __init__(self, capabilities: Capabilities) -> None:
        self.capabilities = capabilities

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        raise HaloError("a replay has no instruments to read")


class _AbsentSolver(_Absent, SolverBackend):
    solver_calls = 0

    def __init__(self, capabilities: Capabilities, exported: ArrayModel) -> None:
        super().__init__(capabilities)
        self._exported = exported

    def export_model(self) -> ArrayModel:
        return self._exported


def _stand_in(run: Run, project: Project) -> BackendSpec:
    """A simulator is reopened for its model, truth or recording. Hardware never is."""
    if (exported := stored_export(run.path, project)) is not None:
        return declare(_AbsentSolver(run.capabilities, exported))
    spec = BACKENDS.get(run.backend)
    return spec if spec and not spec.hardware else declare(_Absent(run.capabilities))


class _Replaying(Rerun):
    def __init__(
        self, run: Run, project: Project, backend: OpenBackend, control: Control, scratch: Path
    ) -> None:
        super().__init__(run, project, backend, control)
        self._scratch = scratch
        self.matched = 0

    def output(self, path: str | Path, overwrite: bool = False) -> Path:
        return self._scratch / Path(path).name

    def _answer(self, request: Request) -> Readings:
        stored = self._recall(request)
        if stored is not None and was_read(stored).all():
            self.matched += 1
            return stored
        if self.departure and self.inherited == len(self.record.readings):
            raise Divergence(self.departure)
        if self.record.outcome is None:
            raise _EndOfRecord
        raise Divergence(
            f"batch {self.batches} ({request.label or 'unlabelled'}): "
            "the job asks for readings that the record lacks"
        )
