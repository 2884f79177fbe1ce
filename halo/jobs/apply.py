"""Load codes into the array, and leave the beam on if asked to."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from drivers.arrays import to_db
from drivers.bench.bench import RISKS, ROLES, Bench
from drivers.control import Control
from drivers.errors import InputError, InstrumentError
from halo.backends import check_backend_name
from halo.backends.bench import BENCHES, chosen_bench, make_bench, open_bench
from halo.jobs.beams import CodeSource, beam_settings, together
from halo.project import Project, ProjectLike, load


def apply(
    project: ProjectLike,
    *,
    codes: CodeSource = None,
    beam: int | None = None,
    leave_on: bool = False,
    backend: str | Bench | None = None,
    seed: int | None = None,
    control: Control | None = None,
) -> dict[str, Any]:
    """Load the codes of a run file or a codes table, or else steer the project's beam.

    Takes one reading wherever the positioner stands, then makes the bench safe unless
    `leave_on`. Beams on separate channels are loaded together; of others, beam 0.
    """
    project = load(project)
    setting = together(beam_settings(project, codes, beam))
    if isinstance(backend, Bench):
        bench = backend
    else:
        seed = project.spec.seed if seed is None else seed
        bench = open_bench(project, _bench_name(project, backend), seed, control or Control())
    try:
        values = bench.hold(setting)
        if not leave_on or bench.control.stopping:
            _make_safe(bench)
        if bench.control.stopping:  # A stop during the reading must not leave the beam on.
            bench.control.checkpoint()
    except BaseException:
        leave_on = False
        raise
    finally:
        if bench is not backend:
            bench.close(leave_on)
    summary: dict[str, Any] = {
        "command": "apply",
        "backend": bench.name,
        "hardware": bench.is_hardware,
        "left_on": leave_on,
        "channels": int(setting.on.sum()),
        "frequencies_hz": list(project.frequencies_hz),
    }
    if not np.iscomplexobj(values):
        return summary | {"power_dbm": to_db(values).tolist()}
    level_db, phase_deg = to_db(np.abs(values) ** 2), np.angle(values, deg=True)
    return summary | {"level_db": level_db.tolist(), "phase_deg": phase_deg.tolist()}


def switch_off(
    project: ProjectLike, *, backend: str | None = None, control: Control | None = None
) -> None:
    """End a beam that was left on: RF off, full attenuation, the positioner stopped.

    Nothing is moved, and an instrument that cannot be reached does not hold back the others.
    """
    project, control = load(project), control or Control()
    if project.spec.bench.positioner.home:
        project = project.with_values({"bench.positioner.home": False})
    name, risks = _bench_name(project, backend), []
    with closing(make_bench(project, name, project.spec.seed, control)) as bench:
        for role in ROLES:
            try:
                bench.connect_one(role)
            except (InputError, InstrumentError) as error:
                control.warn(str(error))
                risks.append(RISKS[role])
        _make_safe(bench)
        if not bench.switches_rf and RISKS["receiver"] not in risks:
            risks.append(f"{RISKS['receiver']}, as [bench.receiver] names no `source`")
    if risks:
        raise InstrumentError("; ".join(risks))


def _bench_name(project: Project, name: str | None) -> str:
    name = check_backend_name(name or chosen_bench(project))
    if name not in BENCHES:
        raise InputError(
            f"backend {name} has nothing to load codes into: use {' or '.join(BENCHES)}"
        )
    return name


def _make_safe(bench: Bench) -> None:
    if not bench.make_safe():
        raise InstrumentError("the bench could not be made safe: see the warning above")
