"""Measure the pattern of given codes over a cut or a raster."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibration.far_field import far_field
from drivers.arrays import Numbers, to_db
from drivers.backend import Backend, Readings, Settings
from drivers.bench.estimate import Estimate
from drivers.control import Control
from drivers.directions import Directions, angle_steps
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.write import write_csv
from halo.backends.bench import chosen_bench, estimate
from halo.goals.evaluator import PatternEvaluator
from halo.goals.sampling import fine, survey
from halo.jobs.beams import CodeSource, beam_settings
from halo.jobs.session import Outcome, Session, execute
from halo.project import Project, ProjectLike, load
from halo.project.calibrated import calibrated_model, probe_range_m, probed_model
from halo.runs.naming import run_path

SHAPE_FIGURES = ("sll_db", "hpbw_deg", "fnbw_deg", "pointing_deg", "ripple_db")
"""Those that need no absolute level, which a bench does not have."""


def measure(
    project: ProjectLike,
    *,
    codes: CodeSource = None,
    beam: int | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    csv: str | Path | None = None,
    backend: str | Backend | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> Outcome:
    """Measure the codes of a run file or a codes table, or else the project's steered beams.

    The directions are every `theta_deg` at every `phi_deg`. One left out follows the goal's cut.
    With neither, they are the goal's own, and the summary has each pattern's figures.
    The arrays are `theta_deg` and `phi_deg` (D,), `values` (patterns, F, D, P), and `predicted`
    (patterns, D), True where a recording's twin stood in for a reading. Readings from real
    hardware are recorded even without `out`, under a new name.
    """
    project = load(project)
    if csv is not None and out is not None and Path(csv).resolve() == Path(out).resolve():
        raise InputError(f"{csv} cannot be both the run file and the table")
    options = _options(project, codes, beam, theta_deg, phi_deg)
    backend = backend or chosen_bench(project)
    return execute(
        "measure",
        project,
        options | {"csv": csv, "overwrite": overwrite},
        backend=backend,
        seed=project.spec.seed if seed is None else seed,
        out=run_path(project, "measure", backend, out),
        overwrite=overwrite,
        control=control,
    )


def preview(
    project: ProjectLike,
    *,
    codes: CodeSource = None,
    beam: int | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
) -> Estimate:
    """The readings and bench time that `measure` would take. Nothing is opened."""
    project = load(project)
    options = _options(project, codes, beam, theta_deg, phi_deg)
    shown = _shown(project, options)[0]
    return estimate(project, [(len(shown), _directions(project, options))])


def run(session: Session, options: dict[str, Any]) -> Outcome:
    project = session.project
    target = session.output(options["csv"], options["overwrite"]) if options["csv"] else None
    (shown, names), directions = _shown(project, options), _directions(project, options)
    readings = session.measure(shown, directions, "pattern")
    readings = replace(readings, values=_in_far_field(session, readings))
    values = readings.values
    power = readings.power()
    figures = None
    if options["beam"] is None and options["theta_deg"] is None and options["phi_deg"] is None:
        goal, coarse = project.goal, survey(project.goal)
        evaluator = PatternEvaluator(
            goal, project.model(), fine(goal) if goal.region.is_cut else coarse
        )
        figures = evaluator.figures(
            Settings.of(**options["codes"]), evaluator.measured_power(values, coarse)
        )
    patterns = []
    for row, frequency in np.ndindex(power.shape[:2]):
        peak = int(power[row, frequency].argmax())
        found = figures[row][frequency] if figures else {}
        patterns.append(
            {
                "name": names[row],
                "frequency_hz": project.frequencies_hz[frequency],
                "peak_db": float(to_db(power[row, frequency, peak])),
                "peak_theta_deg": float(directions.theta_deg[peak]),
                "peak_phi_deg": float(directions.phi_deg[peak]),
            }
            | {name: float(found[name][0]) for name in SHAPE_FIGURES if name in found}
        )
    if target is not None:
        _write_table(target, project, options["beam"] or 0, readings)
    capabilities = session.capabilities
    summary = {
        "command": "measure",
        "backend": capabilities.name,
        "hardware": capabilities.hardware,
    }
    counts = {"cuts": session.cuts, "readings": session.readings, "directions": len(directions)}
    arrays = {"theta_deg": directions.theta_deg, "phi_deg": directions.phi_deg, "values": values}
    arrays["predicted"] = readings.predicted
    return Outcome(summary | counts | {"patterns": patterns}, arrays)


def _options(
    project: Project,
    codes: CodeSource,
    beam: int | None,
    theta_deg: ArrayLike | None,
    phi_deg: ArrayLike | None,
) -> dict[str, Any]:
    """They hold the codes themselves, so that a resumed run needs no other file."""
    beams = beam_settings(project, codes, beam)
    options: dict[str, Any] = {"beam": beam}
    options["codes"] = {name: getattr(beams, name).tolist() for name in ("phase", "atten", "on")}
    for name, given, reach in (("theta_deg", theta_deg, 180), ("phi_deg", phi_deg, 360)):
        angles = None if given is None else np.asarray(given, float).ravel()
        if angles is not None and not (len(angles) and (np.abs(angles) <= reach).all()):
            raise InputError(f"{name[:-4]} must be one or more angles from −{reach}° to {reach}°")
        options[name] = None if angles is None else angles.tolist()
    _directions(project, options)  # Refuses too large a raster before anything is opened.
    return options


def _shown(project: Project, options: dict[str, Any]) -> tuple[Settings, list[str]]:
    beams = Settings.of(**options["codes"])
    if options["beam"] is not None:
        return beams, [f"beam {options['beam']}"]
    return project.goal.pattern_settings(beams), [each.name for each in project.goal.patterns]


def _directions(project: Project, options: dict[str, Any]) -> Directions:
    goal, theta, phi = project.goal, options["theta_deg"], options["phi_deg"]
    own = survey(goal).directions
    if theta is None and phi is None:
        return own
    if theta is None:
        theta = np.unique(own.theta_deg) if goal.region.is_cut else angle_steps(-90, 90, 1)
    if phi is None:
        phi = np.unique((own if goal.region.is_cut else goal.beams[0].direction).phi_deg)
    limits.DIRECTIONS.check(len(theta) * len(phi), "the raster")
    return Directions.of(np.asarray(theta), np.asarray(phi)[:, None])


def _in_far_field(session: Session, readings: Readings) -> Numbers:
    project, capabilities = session.project, session.capabilities
    if (range_m := probe_range_m(project, capabilities)) is None:
        return readings.values
    if not readings.is_complex:
        session.control.warn(
            f"power readings cannot be corrected for range: as seen at {range_m:g} m"
        )
        return readings.values
    model = calibrated_model(project, probed_model(project, capabilities))
    return far_field(model, range_m, readings).values


def _write_table(path: Path, project: Project, first_beam: int, readings: Readings) -> None:
    """Two polarisations are written as their total, which has no phase."""
    power, directions = readings.power(), readings.directions
    columns: dict[str, Numbers] = {
        "beam": first_beam + np.arange(len(power))[:, None, None],
        "frequency_hz": np.array(project.frequencies_hz)[:, None],
        "theta_deg": directions.theta_deg,
        "phi_deg": directions.phi_deg,
        "level_db": to_db(power),
    }
    if readings.is_complex and readings.values.shape[-1] == 1:
        columns["phase_deg"] = np.angle(readings.values[..., 0], deg=True)
    if readings.predicted.any():
        columns["predicted"] = readings.predicted[:, None].astype(int)
    cells = (np.broadcast_to(column, power.shape).ravel().tolist() for column in columns.values())
    write_csv(path, list(columns), zip(*cells, strict=True))
