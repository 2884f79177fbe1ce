"""Measure each channel's gain and state tables, name the faults, and save the result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from calibration.estimate import run_calibration
from calibration.procedure import CABLES_UP_TO, Procedure, plan_calibration
from calibration.result import fit_calibration
from calibration.storage import save_calibration
from drivers.backend import Capabilities, Measure, Readings, Settings
from drivers.bench.estimate import Estimate
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError
from halo.backends.bench import bench_capabilities, estimate
from halo.backends.choice import BackendLike, choose_bench
from halo.goals.sampling import survey
from halo.project import Project, load
from halo.project.calibrated import (
    probe_direction,
    probe_range_m,
    probed_model,
)
from halo.project.project import ProjectLike
from halo.results.calibration import CalibrationResult, calibration_figures
from halo.results.record import Record
from halo.results.summaries import CalibrationSummary
from halo.session.execute import execute
from halo.session.naming import run_path
from halo.session.session import Session
from sim_backends.model_backend import model_capabilities


def calibrate(
    project: ProjectLike,
    *,
    method: str | None = None,
    save: str | Path | None = None,
    backend: BackendLike | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> CalibrationResult:
    """Measure each channel's gain, phase and state tables, and name any faults.

    Parameters
    ----------
    project : Project, str, path or dict
    method : {"auto", "orthogonal", "single", "rev", "four-state", "random"}, optional
    save : str or path, optional
        The calibration file. By default the project's `calibration.file`, if it names one.
    backend, seed, out, overwrite, control
        As for `optimize`. Where the project names no backend, its bench is used.

    Returns
    -------
    CalibrationResult
        It holds the estimates whether or not they were saved.
    """
    loaded = _with_method(load(project), method)
    save = loaded.spec.calibration.file if save is None else save
    if save is not None and out is not None and Path(save).resolve() == Path(out).resolve():
        raise InputError(f"{save} cannot be both the run file and the calibration file")
    # The file is this job's output. Left in the project, it would be recorded as an input.
    if loaded.spec.calibration.file is not None:
        loaded = loaded.with_values({"calibration.file": None})
    spec = choose_bench(backend, loaded)
    return execute(
        CalibrateJob(save=None if save is None else str(save), overwrite=overwrite),
        loaded,
        backend=spec,
        seed=seed,
        out=run_path(loaded, CalibrateJob.command, spec, out),
        overwrite=overwrite,
        control=control,
    )


@dataclass(frozen=True)
class CalibrationPreview:
    method: str
    tables: bool
    check_cables: bool
    cost: Estimate

    def summary(self) -> dict[str, object]:
        plan = {"method": self.method, "tables": self.tables, "check_cables": self.check_cables}
        return plan | self.cost.summary() | {"text": str(self.cost)}


def preview(
    project: ProjectLike, *, method: str | None = None, backend: str | Capabilities | None = None
) -> CalibrationPreview:
    """Nothing is opened."""
    loaded = _with_method(load(project), method)
    if isinstance(backend, Capabilities):
        capabilities = backend
    elif (spec := choose_bench(backend, loaded)).kind in ("model", "solver"):
        capabilities = model_capabilities(spec.name, loaded.model(), spec.kind)
    else:
        capabilities = bench_capabilities(loaded)
    procedure = plan(loaded, capabilities, 0)
    return CalibrationPreview(
        procedure.method,
        bool(procedure.table_readings),
        bool(procedure.cable_settings),
        estimate(loaded, procedure.batches()),
    )


def plan(project: Project, capabilities: Capabilities, seed: int) -> Procedure:
    spec = project.spec.calibration
    if spec.check_cables and capabilities.fixed_direction is not None:
        raise project.error(
            "calibration.check_cables", "needs a positioner, and the probe is fixed"
        )
    cables = (
        capabilities.channels <= CABLES_UP_TO if spec.check_cables is None else spec.check_cables
    )
    return plan_calibration(
        capabilities,
        probed_model(project, capabilities),
        probe_direction(project, capabilities),
        method=spec.method,
        tables=spec.tables,
        cables_from=survey(project.goal).directions if cables else None,
        range_m=probe_range_m(project, capabilities),
        seed=seed,
    )


class CalibrateJob(Record):
    command: ClassVar[str] = "calibrate"
    save: str | None
    overwrite: bool

    def __call__(self, session: Session) -> CalibrationResult:
        target = session.output(self.save, self.overwrite) if self.save else None
        project, capabilities, control = session.project, session.capabilities, session.control
        if session.backend.exact_model is not None:
            control.warn(
                f"{capabilities.name} is a model with no channel errors; "
                "try --backend virtual-bench"
            )
        recording = session.backend.recording
        if recording is not None and project.spec.calibration.method == "auto":
            calibration = fit_calibration(
                recording.readings,
                probed_model(project, capabilities),
                range_m=session.range_m,
                control=control,
            )
            probe_deg, cables_checked = None, capabilities.fixed_direction is None
        else:
            procedure = plan(project, capabilities, session.seed)
            calibration = run_calibration(
                procedure, _as_if_measured(session.measure), control, session.inherited_readings
            )
            probe_deg = [float(procedure.probe.theta_deg[0]), float(procedure.probe.phi_deg[0])]
            cables_checked = bool(procedure.cable_settings)
        for text in (*(fault.text for fault in calibration.faults), *calibration.warnings):
            control.warn(text)
        if target is not None:
            save_calibration(calibration, target)
        summary = CalibrationSummary(
            command="calibrate",
            project=project.name,
            **session.spent().given(),
            seed=session.seed,
            probe_deg=probe_deg,
            cables_checked=cables_checked,
            **calibration_figures(calibration).given(),
        )
        return CalibrationResult(summary, calibration.arrays())


def _as_if_measured(measure: Measure) -> Measure:
    """A method named for a recording is tried on it, with the twin's answers where it has none."""

    def as_if_measured(settings: Settings, directions: Directions, label: str) -> Readings:
        batch = measure(settings, directions, label)
        return replace(batch, predicted=np.zeros_like(batch.predicted))

    return as_if_measured


def _with_method(project: Project, method: str | None) -> Project:
    return project if method is None else project.with_values({"calibration.method": method})
