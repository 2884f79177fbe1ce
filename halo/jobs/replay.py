"""Run a recorded job again from its stored readings, and check that it ends the same."""

from __future__ import annotations

import tempfile
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.backend import Backend, Block, Capabilities, Readings, Request
from drivers.control import Control
from drivers.errors import HaloError
from halo.jobs.rerun import Rerun, project_to_rerun, software_changes
from halo.jobs.session import connect
from halo.runs.divergence import ROUNDING, Divergence, outcome_difference
from halo.runs.reader import open_run
from halo.runs.run import Outcome, Run, was_read
from halo.runs.solver_export import stored_export
from sim_backends.array.model import ArrayModel

if TYPE_CHECKING:
    from halo.project import Project

SIMULATORS = ("analytic", "coupled", "nec", "hfss", "virtual-bench", "replay")
"""Reopened for their model, truth or recording, never for a reading. No other backend ever is."""


@dataclass(frozen=True, eq=False)
class Replayed:
    outcome: Outcome | None
    """None if the rerun diverged before its end, or the record is of an unfinished run."""
    divergence: str | None
    """The first difference from the record."""
    reproduced: bool
    """The record holds a result, and the rerun gave it again."""
    exact: bool
    """To the last bit, not merely to rounding."""
    batches: int
    """Recorded batches that the job asked for again, setting for setting."""


def replay(
    path: str | Path, *, backend: Backend | None = None, control: Control | None = None
) -> Replayed:
    """Rerun the job in `path` with no hardware. No file is changed.

    `backend` is needed only if the job used the model of a backend of your own.
    """
    control = control or Control()
    run = open_run(path)
    project = project_to_rerun(run)
    with ExitStack() as stack:
        opened, release, _ = connect(backend or _stand_in(run, project), project, run.seed, control)
        stack.callback(release)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="halo-replay-")))
        session = _Replaying(run, project, opened, control, scratch)
        try:
            outcome = session.run(run.command, run.options)
            session.check_all_used()
        except _EndOfRecord:
            return Replayed(None, None, False, False, session.matched)
        except Divergence as error:
            return Replayed(None, f"{error}{software_changes(run)}", False, False, session.matched)
    if run.outcome is None:
        return Replayed(outcome, None, False, False, session.matched)
    if difference := outcome_difference(outcome, run.outcome, ROUNDING):
        return Replayed(outcome, difference + software_changes(run), False, False, session.matched)
    exact = outcome_difference(outcome, run.outcome, 0.0) is None
    return Replayed(outcome, None, True, exact, session.matched)


class _EndOfRecord(Exception):
    """The job has reached the point at which the recorded run broke off."""


@dataclass(frozen=True)
class _Absent:
    """Stands where the bench stood."""

    capabilities: Capabilities

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        raise HaloError("a replay has no instruments to read")

    def describe(self) -> dict[str, Any]:
        return {}

    def close(self) -> None:
        """Nothing was opened."""


@dataclass(frozen=True)
class _AbsentSolver(_Absent):
    exported: ArrayModel
    solver_calls: int = 0

    def export_model(self) -> ArrayModel:
        return self.exported


def _stand_in(run: Run, project: Project) -> str | Backend:
    if (exported := stored_export(run.path, project)) is not None:
        return _AbsentSolver(run.capabilities, exported)
    return run.backend if run.backend in SIMULATORS else _Absent(run.capabilities)


class _Replaying(Rerun):
    def __init__(
        self, run: Run, project: Project, backend: Backend, control: Control, scratch: Path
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
        if self.record.outcome is None:
            raise _EndOfRecord
        raise Divergence(
            f"batch {self.batches} ({request.label or 'unlabelled'}): "
            "the job asks for readings that the record lacks"
        )
