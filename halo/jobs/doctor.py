"""Check that a backend is ready for a job, and say what to fix."""

from __future__ import annotations

from contextlib import closing
from importlib import import_module

import numpy as np

from drivers.bench.bench import Bench
from drivers.bench.doctor import check_bench
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError
from drivers.findings import Finding
from halo.backends import check_backend_name
from halo.backends.bench import BENCHES, chosen_bench, make_bench
from halo.backends.replay import open_backend as open_recording
from halo.goals.sampling import survey
from halo.project import Project, ProjectLike, load
from halo.project.bench import needs_switches
from sim_backends.array.probe import co_polar

SOLVERS = ("nec", "hfss")


def doctor(
    project: ProjectLike,
    *,
    backend: str | Bench | None = None,
    seed: int | None = None,
    control: Control | None = None,
) -> list[Finding]:
    """All is well when every finding is "ok".

    On a bench this turns to the first beam and takes readings with RF on. `backend` may be an
    open bench, which is left open.
    """
    project, control = load(project), control or Control()
    if isinstance(backend, Bench):
        return _diagnose(project, backend)
    name = check_backend_name(backend or chosen_bench(project))
    if name in SOLVERS:
        findings: list[Finding] = import_module(f"halo.backends.{name}").diagnose(project, control)
        return findings
    if name == "replay":
        open_recording(project, 0, control).check_directions(survey(project.goal).directions)
        return [Finding("recording", "ok", "it has the project's channels and the goal's cut")]
    if name not in BENCHES:
        model = project.model(coupled=name == "coupled")
        text = (
            f"{model.channels.count} channels and {len(project.goal.beams)} beam(s) are described"
        )
        return [Finding("project", "ok", f"{text}; backend {name} uses no instruments")]
    seed = project.spec.seed if seed is None else seed
    with closing(make_bench(project, name, seed, control)) as bench:
        return _diagnose(project, bench)


def _diagnose(project: Project, bench: Bench) -> list[Finding]:
    goal, positioner = project.goal, bench.config.positioner
    directions, reach = survey(goal).directions, []
    look = goal.beams[0].direction
    if positioner.kind == "none":
        look = Directions.of(*positioner.probe_deg)
    else:
        try:
            positioner.mount.readings(directions)
            reach = [Finding("travel", "ok", f"all {len(directions):,} directions of the goal fit")]
        except InputError as error:
            text, _, fix = str(error).partition(": ")
            reach = [Finding("travel", "failed", text, fix)]
            middle = np.mean(positioner.mount.limits_deg[: positioner.mount.count], axis=1)
            look = positioner.mount.directions(middle[None])
    expected = np.abs(co_polar(project.model(), directions).manifold(look)[0, 0])
    findings = check_bench(bench, look, expected) + reach
    if needs_switches(project) and not bench.capabilities.can_switch_off:
        text = "the goal has separate beams, but channels cannot be switched off"
        findings.append(Finding("channels", "warning", text, "set bench.abfm.can_switch_off"))
    return findings
