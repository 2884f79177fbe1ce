"""A self-test for a machine that has AEDT. It never starts a new solve."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from drivers.arrays import to_db
from drivers.backend import Request, collect
from drivers.control import Control
from drivers.directions import Directions, angle_steps
from drivers.errors import InputError, InstrumentError
from drivers.findings import Finding
from drivers.hfss.design import HfssDesign, NoSolution
from drivers.hfss.desktop import import_pyaedt, installed_versions
from halo.backends.hfss.backend import HfssBackend, target_of
from halo.project import Project
from sim_backends.array.model import predict

AGREEMENT_DB = -40.0


def diagnose(project: Project, control: Control) -> list[Finding]:
    findings: list[Finding] = []
    try:
        for finding in _checks(project, control):
            findings.append(finding)  # those before an error are kept
    except NoSolution as error:
        fix = "Solve and save the project, then run the doctor again."
        findings.append(Finding("solution", "warning", str(error), fix))
    except (InputError, InstrumentError) as error:
        findings.append(Finding("HFSS", "failed", str(error)))
    return findings


def _checks(project: Project, control: Control) -> Iterator[Finding]:
    yield Finding("pyaedt", "ok", f"version {import_pyaedt().__version__}")
    yield Finding("AEDT", "ok", f"installed: {', '.join(installed_versions())}")
    section = project.spec.hfss
    if not section.ports:
        with closing(HfssDesign(target_of(project), control)) as design:
            line = f"ports = {json.dumps(design.source_names, ensure_ascii=False)}"
        fix = f"Add this to [hfss], in the order of the elements: {line}"
        yield Finding("ports", "failed", "no ports are mapped to elements", fix)
        return

    # The design as it was saved, since any other variation would need a solve.
    with closing(HfssBackend(project.with_values({"hfss.variables": None}), control)) as backend:
        design = backend.connect()
        design.check_variables(list(section.variables))
        yield Finding("design", "ok", f"{design.name} ({design.kind}), {design.solution}")
        mapped = f"{len(section.ports)} of {len(design.source_names)} sources are mapped"
        yield Finding("ports", "ok", mapped)
        design.trust_saved_solution()
        design.check_solution(project.frequencies_hz)
        yield Finding("solution", "ok", "has a far field at every frequency")
        yield _superposition(backend)


def _superposition(backend: HfssBackend) -> Finding:
    """Unequal weights through both ways: wrong units, order or phase centres cannot agree."""
    model = backend.export_model()
    rng, count = np.random.default_rng(0), model.channels.count
    settings = model.channels.nearest(
        rng.uniform(0.3, 1, count) * np.exp(2j * np.pi * rng.random(count))
    )
    directions = Directions.of(angle_steps(-180, 180, 6)[:, None], [0, 90])
    read = collect(backend, Request(settings, directions)).values
    error = np.abs(predict(model, settings, directions) - read).max() / np.abs(read).max()
    error_db = float(to_db(error**2))
    text = f"exported patterns and HFSS's own sum differ by {error_db:.0f} dB of the peak"
    if error_db <= AGREEMENT_DB:
        return Finding("superposition", "ok", text)
    fix = "Try a smaller [hfss] step; check the ports' phase centres and [coupling] load."
    return Finding("superposition", "failed", text, fix)
