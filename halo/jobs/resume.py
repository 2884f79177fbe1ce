"""Carry on with a run that broke off, measuring only what its file lacks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from drivers.backend import Capabilities
from drivers.control import Control, Notice
from drivers.errors import HaloError, InputError
from halo.backends.choice import BackendLike, declare, opened
from halo.backends.registry import BACKENDS
from halo.goals.goal import CostFunction
from halo.jobs.recorded import recorded_job
from halo.project.values import plain
from halo.results.base import JobResult
from halo.results.stored import stored_result
from halo.runs.divergence import Divergence
from halo.runs.lock import Claim
from halo.runs.reader import open_run, run_info
from halo.runs.run import Run
from halo.runs.writer import RunWriter
from halo.session.execute import recording
from halo.session.rerun import planned_by, software_changes
from halo.session.resumed import Resumed

CHANGEABLE_TABLES = [spec.table for spec in BACKENDS.values() if spec.table]
"""A port may be renumbered; the job itself may not change."""
MUST_MATCH = (
    "channels", "phase_states", "atten_states", "frequencies_hz", "polarisations",
    "complex_readings", "can_switch_off", "fixed_direction", "hardware",
)  # fmt: skip


def resume(
    path: str | Path,
    *,
    backend: BackendLike | None = None,
    cost: CostFunction | None = None,
    changes: Mapping[str, Any] | None = None,
    accept_drift: bool = False,
    control: Control | None = None,
) -> JobResult[Any]:
    """Finish a run that broke off. A finished run is left as it is.

    Parameters
    ----------
    path : str or path
        The run file.
    backend : callable, FunctionBackend or Backend, optional
        In place of the recorded one. A run on a backend of your own needs it again.
    cost : callable, optional
        The run's cost function, if it had one.
    changes : mapping, optional
        Instrument keys of the project to set, such as a port that was renumbered.
    accept_drift : bool
        Carry on even if the bench has changed in a way that cannot be corrected.
    control : Control, optional

    Returns
    -------
    Result, CalibrationResult or Measurement
        What the unbroken job would have returned.
    """
    control = control or Control()
    for key in changes or {}:
        if key.partition(".")[0] not in CHANGEABLE_TABLES:
            raise InputError(
                f"{key} cannot change in the middle of a run; only keys of "
                f"{', '.join(f'[{table}]' for table in CHANGEABLE_TABLES)} can"
            )
    with ExitStack() as stack:
        if run_info(Path(path)).status != "finished":
            claim = stack.enter_context(Claim(path))
        run = open_run(path)
        if (result := stored_result(run)) is not None:
            control.emit(Notice(f"{path} had already finished; nothing was measured"))
            return result
        job, project = recorded_job(run, cost, "resume")
        project = project.with_values(changes or {})
        if backend is None and run.backend not in BACKENDS:
            raise InputError(
                f"{path} was measured through your own backend ({run.backend}): "
                f"from Python, call halo.resume({str(path)!r}, backend=...)"
            )
        spec = declare(run.backend if backend is None else backend, run.capabilities)
        ready = stack.enter_context(opened(spec, project, run.seed, control))
        _check_same_array(run, ready.backend.capabilities)
        writer = RunWriter.reopen(claim, run.capabilities)
        session = Resumed(run, project, ready, control, writer, accept_drift)
        logged = [entry.text for entry in run.log if entry.details.get("notice")]
        with recording(session, writer, "resumed", logged, inherited=session.inherited):
            if changes:
                writer.log("info", f"changed {', '.join(changes)}", changes=changes)
            control.emit(Notice(f"resuming with {run.points:,} stored values"))
            if release := planned_by(run):
                control.emit(Notice(f"an earlier release, halo {release}, planned this run"))
            try:
                finished: JobResult[Any] = session.run(job)
                session.check_all_used()
            except Divergence as error:
                raise HaloError(
                    f"cannot resume {path}: {error}{software_changes(run)}\nIts readings are "
                    f"intact: use the original software, or --backend replay --recording {path}"
                ) from error
            session.say_what_was_inherited()
            writer.finish(finished.outcome)
        finished.path = Path(path)
        return finished


def _check_same_array(run: Run, now: Capabilities) -> None:
    then, ours = vars(run.capabilities), vars(now)
    for name in MUST_MATCH:
        if plain(then[name]) != plain(ours[name]):
            raise InputError(
                f"{run.path} was measured with {name} = {then[name]}, but "
                f"backend {now.name} now has {ours[name]}; restore the set-up"
            )
