"""Carry on with a run that broke off, measuring only what its file lacks."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.drift.step import measure_step, plan_step_check
from calibration.drift.track import without_gain
from drivers.arrays import Numbers
from drivers.backend import Backend, Block, Capabilities, Readings, Request
from drivers.control import Control, Notice
from drivers.errors import HaloError, InputError
from halo.jobs.rerun import Rerun, project_to_rerun, software_changes
from halo.jobs.session import connect, recording
from halo.runs.divergence import Divergence
from halo.runs.lock import Claim
from halo.runs.reader import open_run, run_info
from halo.runs.run import Outcome, Run, was_read
from halo.runs.writer import RunWriter

if TYPE_CHECKING:
    from halo.project import Project

CHANGEABLE_TABLES = ("bench", "virtual_bench", "hfss", "nec", "replay")
"""Where instruments are named. A port may be renumbered; the job itself may not change."""
MUST_MATCH = (
    "channels", "phase_states", "atten_states", "frequencies_hz", "polarisations",
    "complex_readings", "can_switch_off", "fixed_direction", "hardware",
)  # fmt: skip


def resume(
    path: str | Path,
    *,
    backend: Backend | None = None,
    changes: Mapping[str, Any] | None = None,
    accept_drift: bool = False,
    control: Control | None = None,
) -> Outcome:
    """Finish the run in `path`. A finished run is left as it is and its result returned.

    `backend` is an open backend to use in place of the recorded one. `changes` sets instrument
    keys of the project, such as a port that was renumbered. `accept_drift` carries on even if the
    bench has changed in a way that cannot be corrected.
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
        if run.outcome is not None:
            control.emit(Notice(f"{path} had already finished; nothing was measured"))
            return run.outcome
        project = project_to_rerun(run)
        project = project.with_values(dict(changes)) if changes else project
        opened, release, notices = connect(backend or run.backend, project, run.seed, control)
        stack.callback(release)
        _check_same_array(run, opened.capabilities)
        writer = RunWriter.reopen(claim, run.capabilities)
        session = _Resumed(run, project, opened, control, writer, accept_drift)
        logged = [entry.text for entry in run.log if entry.details.get("notice")]
        with recording(session, writer, release, notices, "resumed", logged):
            if changes:
                writer.log("info", f"changed {', '.join(changes)}", changes=changes)
            control.emit(Notice(f"resuming with {run.points:,} stored values"))
            try:
                outcome = session.run(run.command, run.options)
                session.check_all_used()
            except Divergence as error:
                raise HaloError(
                    f"cannot resume {path}: {error}{software_changes(run)}\nIts readings are "
                    f"intact: use the original software, or --backend replay --recording {path}"
                ) from error
            writer.finish(outcome)
        return outcome


def _check_same_array(run: Run, now: Capabilities) -> None:
    for name in MUST_MATCH:
        if getattr(now, name) != getattr(run.capabilities, name):
            raise InputError(
                f"{run.path} was measured with {name} = {getattr(run.capabilities, name)}, but "
                f"backend {now.name} now has {getattr(now, name)}; restore the set-up"
            )


class _Resumed(Rerun):
    def __init__(
        self,
        run: Run,
        project: Project,
        backend: Backend,
        control: Control,
        writer: RunWriter,
        accept_drift: bool,
    ) -> None:
        super().__init__(run, project, backend, control)
        self._writer = writer
        self._accept_drift = accept_drift
        self._live = False
        self._gain: Numbers | None = None
        self._clock_shift_s = 0.0

    def output(self, path: str | Path, overwrite: bool = False) -> Path:
        # The first run may have been started from another folder.
        outputs = dict(e.details["output"] for e in self.record.log if "output" in e.details)
        target = Path(outputs.get(str(path), path))
        if not target.parent.is_dir():
            target = self.record.path.parent / Path(path).name
            self.control.warn(f"the folder of {path} is gone; writing {target}")
        if target.is_file():
            # It is probably the first run's own, but something else may have written it since.
            names = (target.with_name(f"{target.name}.{n}.bak") for n in count(1))
            copy = shutil.copy2(target, next(name for name in names if not name.exists()))
            self.control.emit(Notice(f"kept the existing {target.name} as {copy}"))
        return target

    def _answer(self, request: Request) -> Readings:
        stored = self._recall(request)
        if stored is None:
            self._go_live()
            return super()._answer(request)
        wanted = ~was_read(stored)
        if not wanted.any():
            return stored
        self._go_live()
        place = self._writer.places[self.batches - 1]
        rest = self._acquire(replace(request, wanted=wanted), place)
        return replace(
            rest,
            values=np.where(wanted[:, None, :, None], rest.values, stored.values),
            time_s=np.where(wanted, rest.time_s, stored.time_s),
            predicted=np.where(wanted, rest.predicted, stored.predicted),
        )

    def _adjust(self, block: Block) -> Block:
        values = block.values if self._gain is None else without_gain(block.values, self._gain)
        return replace(block, values=values, time_s=block.time_s + self._clock_shift_s)

    def _go_live(self) -> None:
        """Before the first new reading, tie the bench's gain and clock to the stored ones."""
        if self._live:
            return
        self._live = True
        capabilities = self.capabilities
        steady = capabilities.deterministic or capabilities.name == "replay"
        if steady or (reference := plan_step_check(self.record.readings)) is None:
            return
        now = self._acquire(reference.request, self._writer.begin(reference.request, True))
        drift = measure_step(reference.before, now.values)
        finding = f"the reference has moved by {drift.text} since the run broke off"
        if not drift.moved and drift.inconclusive:
            self.control.warn("the stored readings are too near the noise to check for drift")
        elif not drift.moved:
            self.control.emit(Notice(f"no drift: the reference reads within {drift.text}"))
        elif drift.correctable:
            self._gain = drift.gain[:, None, None]
            self.control.warn(f"{finding}; new readings are corrected for it")
        elif self._accept_drift:
            self.control.warn(f"{finding}; carrying on uncorrected, as asked")
        else:
            raise HaloError(
                f"{finding}\nCheck the cables, supply and mounting and resume again, or pass "
                "--accept-drift to mix old and new readings as they are"
            )
        # Drift is fitted against time. With the step taken out, the pause must go too.
        last_s = max(np.nan_to_num(b.time_s, nan=-np.inf).max() for b in self.record.readings)
        self._clock_shift_s = float(last_s - now.time_s.max())
        divisor = np.ones(1) if self._gain is None else self._gain.ravel()
        divisor = divisor if capabilities.complex_readings else divisor**2
        self._writer.log(
            "info",
            "new readings are joined to the stored ones",
            first_row=self._writer.points,
            divided_by=np.stack([divisor.real, divisor.imag], axis=-1),
            clock_shift_s=self._clock_shift_s,
        )
