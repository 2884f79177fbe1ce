"""What resume and replay share: a job run again, with the record answering for the backend."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from drivers.backend import Backend, Readings, Request
from drivers.control import Control
from drivers.errors import InputError
from halo.jobs.session import JOBS, Session
from halo.runs.divergence import Divergence, request_difference
from halo.runs.run import Run
from halo.runs.writer import software_versions

if TYPE_CHECKING:
    from halo.project import Project


class Rerun(Session):
    def __init__(self, run: Run, project: Project, backend: Backend, control: Control) -> None:
        super().__init__(project, backend, control, run.seed)
        # Plans are made from the capabilities, so they must be those that the first run saw.
        self.capabilities = run.capabilities
        self.record = run
        self.batches = 0
        """How many requests the job has made."""

    def _recall(self, request: Request) -> Readings | None:
        """The next recorded batch, once it is shown to be this request. None past the last."""
        self.batches += 1
        if self.batches > len(self.record.readings):
            return None
        batch = self.record.readings[self.batches - 1]
        if difference := request_difference(request, batch):
            raise Divergence(f"batch {self.batches} ({batch.label or 'unlabelled'}): {difference}")
        return replace(
            batch, settings=request.settings, directions=request.directions, label=request.label
        )

    def check_all_used(self) -> None:
        if self.batches < len(self.record.readings):
            raise Divergence(
                f"the job ended after {self.batches} batches; "
                f"the record has {len(self.record.readings)}"
            )


def project_to_rerun(run: Run) -> Project:
    """The recorded project, with whatever earlier resumes changed."""
    if run.command not in JOBS:
        raise InputError(
            f"{run.path} holds readings but no job to run again; "
            f"use them with --backend replay --recording {run.path}"
        )
    project = run.project
    for entry in run.log:
        if "changes" in entry.details:
            project = project.with_values(entry.details["changes"])
    return project


def software_changes(run: Run) -> str:
    """A likely cause to put after a divergence, or nothing."""
    changes = [
        f"{name} {run.versions[name]} → {version}"
        for name, version in software_versions().items()
        if run.versions.get(name, version) != version
    ]
    return f" (changed since the run: {', '.join(changes)})" if changes else ""
