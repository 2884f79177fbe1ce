"""Load codes into the array, and leave the beam on if asked to."""

from __future__ import annotations

from typing import Any

import numpy as np

from drivers.arrays import to_db
from drivers.bench.bench import Bench
from drivers.control import Control
from drivers.errors import InputError, InstrumentError
from halo.backends import check_backend_name
from halo.backends.bench import BENCHES, chosen_bench, open_bench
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
    bench = backend if isinstance(backend, Bench) else _open(project, backend, seed, control)
    try:
        values = bench.hold(setting)
        if not leave_on:
            _make_safe(bench)
    except BaseException:
        leave_on = False
        raise
    finally:
        if bench is not backend:
            bench.close(leave_on)
    summary: dict[str, Any] = {
        "command": "apply",
        "backend": bench.name,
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
    """End a beam that was left on: RF off, full attenuation, the positioner stopped."""
    with _open(load(project), backend, None, control) as bench:
        _make_safe(bench)


def _open(project: Project, name: str | None, seed: int | None, control: Control | None) -> Bench:
    name = check_backend_name(name or chosen_bench(project))
    if name not in BENCHES:
        raise InputError(
            f"backend {name} has nothing to load codes into: use {' or '.join(BENCHES)}"
        )
    seed = project.spec.seed if seed is None else seed
    return open_bench(project, name, seed, control or Control())


def _make_safe(bench: Bench) -> None:
    if not bench.make_safe():
        raise InstrumentError("the bench could not be made safe: see the warning above")
