"""Measure each channel's gain and state tables, name the faults, and save the result."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration.estimate import run_calibration
from calibration.procedure import CABLES_UP_TO, Procedure, plan_calibration
from calibration.result import fit_calibration
from calibration.storage import save_calibration
from drivers.backend import Backend, Capabilities, Measure, Readings, Settings
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError
from halo.backends import OpenModel, check_backend_name
from halo.backends.bench import chosen_bench, estimate
from halo.backends.replay import Recording
from halo.goals.sampling import survey
from halo.jobs.session import Outcome, Session, execute
from halo.project import Project, load
from halo.project.calibrated import (
    planned_capabilities,
    probe_direction,
    probe_range_m,
    probed_model,
)
from halo.project.project import ProjectLike
from halo.runs.naming import run_path


def calibrate(
    project: ProjectLike,
    *,
    method: str | None = None,
    save: str | Path | None = None,
    backend: str | Backend | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> Outcome:
    """Calibrate the array on a backend.

    The calibration file goes to `save`, by default the project's `calibration.file` if it names
    one, and every reading to the run file `out`. The outcome holds the estimates either way.
    """
    loaded = _with_method(load(project), method)
    save = loaded.spec.calibration.file if save is None else save
    if save is not None and out is not None and Path(save).resolve() == Path(out).resolve():
        raise InputError(f"{save} cannot be both the run file and the calibration file")
    # The file is this job's output. Left in the project, it would be recorded as an input.
    if loaded.spec.calibration.file is not None:
        loaded = loaded.with_values({"calibration.file": None})
    backend = backend or chosen_bench(loaded)
    return execute(
        "calibrate",
        loaded,
        {"save": save, "overwrite": overwrite},
        backend=backend,
        seed=loaded.spec.seed if seed is None else seed,
        out=run_path(loaded, "calibrate", backend, out),
        overwrite=overwrite,
        control=control,
    )


def preview(
    project: ProjectLike, *, method: str | None = None, backend: str | Capabilities | None = None
) -> dict[str, Any]:
    """The method, cuts, readings and bench seconds of a calibration. Nothing is opened."""
    loaded = _with_method(load(project), method)
    if not isinstance(backend, Capabilities):
        backend = planned_capabilities(loaded, check_backend_name(backend or chosen_bench(loaded)))
    procedure = plan(loaded, backend, 0)
    cost = estimate(loaded, procedure.batches())
    return {
        "method": procedure.method,
        "tables": bool(procedure.table_readings),
        "check_cables": bool(procedure.cable_settings),
        **cost.summary(),
        "text": str(cost),
    }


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


def run(session: Session, options: dict[str, Any]) -> Outcome:
    target = session.output(options["save"], options["overwrite"]) if options["save"] else None
    project, capabilities, control = session.project, session.capabilities, session.control
    if isinstance(session.backend, OpenModel):
        control.warn(
            f"{capabilities.name} is a model with no channel errors; try --backend virtual-bench"
        )
    if isinstance(session.backend, Recording) and project.spec.calibration.method == "auto":
        calibration = fit_calibration(
            session.backend.readings,
            probed_model(project, capabilities),
            range_m=probe_range_m(project, capabilities),
            control=control,
        )
        probe_deg, cables_checked = None, capabilities.fixed_direction is None
    else:
        procedure = plan(project, capabilities, session.seed)
        calibration = run_calibration(procedure, _as_if_measured(session.measure), control)
        probe_deg = [float(procedure.probe.theta_deg[0]), float(procedure.probe.phi_deg[0])]
        cables_checked = bool(procedure.cable_settings)
    for text in (*(fault.text for fault in calibration.faults), *calibration.warnings):
        control.warn(text)
    if target is not None:
        save_calibration(calibration, target)
    summary = {
        "command": "calibrate",
        "project": project.name,
        "backend": capabilities.name,
        "seed": session.seed,
        "cuts": session.cuts,
        "readings": session.readings,
        "probe_deg": probe_deg,
        "cables_checked": cables_checked,
    }
    return Outcome(summary | calibration.summary(), calibration.arrays())


def _as_if_measured(measure: Measure) -> Measure:
    """A method named for a recording is tried on it, with the twin's answers where it has none."""

    def as_if_measured(settings: Settings, directions: Directions, label: str) -> Readings:
        batch = measure(settings, directions, label)
        return replace(batch, predicted=np.zeros_like(batch.predicted))

    return as_if_measured


def _with_method(project: Project, method: str | None) -> Project:
    return project if method is None else project.with_values({"calibration.method": method})
