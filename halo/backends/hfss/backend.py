"""HFSS behind the backend interface. AEDT is started only when the cache cannot answer."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.angle_grids import AngleGrid, Cover, Steps, cover
from drivers.arrays import Complexes
from drivers.backend import Block, Request, wanted_rectangles
from drivers.cache import cache_entry, filling
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError
from drivers.hfss.design import HfssDesign, NoSolution, Target
from drivers.hfss.desktop import project_digest
from halo.project import Project
from sim_backends.array.elements import FREE_SPACE_OHM, Dipole
from sim_backends.array.model import ArrayModel
from sim_backends.array.polarisation import project as project_field
from sim_backends.array.radiators import IdenticalElements
from sim_backends.array.sphere_series import evaluate, series_of, sphere_grid
from sim_backends.model_backend import model_capabilities
from sim_backends.solver_backend import DesignRange, SolverBackend
from sim_backends.solver_files import read_patterns

MOST_SPHERES = 16
WHOLE_SPHERE = sphere_grid(180, 180)
"""Read in place of scattered directions. It resolves a design within 24 λ of its origin."""
FINGERPRINT_GRID = AngleGrid(Steps(10, 20, 9), Steps(5, 40, 9))
INDEX_FILE = "halo.json"


def open_backend(project: Project, seed: int, control: Control) -> HfssBackend:
    project.need(
        "hfss.ports", project.spec.hfss.ports or None, "the list that `halo doctor` prints"
    )
    return HfssBackend(project, control)


def target_of(project: Project) -> Target:
    section = project.spec.hfss
    path = project.need("hfss.project", section.project, '"array.aedt"')
    if path.suffix != ".aedt":
        raise project.error(
            "hfss.project", "must be an .aedt file; restore an archive in AEDT first"
        )
    if section.attach and section.variables:
        raise project.error(
            "hfss.variables", "AEDT saves a project when it solves, so remove attach to use a copy"
        )
    return Target(
        path,
        section.ports,
        section.design,
        section.setup,
        section.sweep,
        section.version,
        section.attach,
        project.spec.coupling.load,
        section.timeout,
    )


class HfssBackend(SolverBackend):
    """Readings set the sources and read the far field; `export_model` gives embedded patterns."""

    def __init__(self, project: Project, control: Control) -> None:
        self._project, self._control, self._target = project, control, target_of(project)
        self._digest = project_digest(self._target.project)
        section = project.spec.hfss
        variables = {name: DesignRange(*ends) for name, ends in section.variables.items()}
        self.ranges = {name: span for name, span in variables.items() if span.low < span.high}
        self.max_solves = section.max_solves
        self._calls = 0
        self._variation = {name: span.at(0.5) for name, span in variables.items()}
        self._opened: HfssDesign | None = None
        self._exported: ArrayModel | None = None
        self._failures: dict[Path, dict[str, object]] = {}
        # Only the channels and the feed are used; where the elements are comes with the export.
        unplaced = IdenticalElements(np.zeros((len(section.ports), 3)), Dipole(1.0))
        self._circuit = project.assemble(unplaced)
        self.capabilities = model_capabilities("hfss", self._circuit, "solver")

    @property
    def solver_calls(self) -> int:
        """Exports, and settings sent through HFSS."""
        return self._calls

    def connect(self) -> HfssDesign:
        """Open the design and check its names, without solving."""
        if self._opened is None:
            try:
                self._opened = HfssDesign(self._target, self._control)
                self._opened.check_variables(list(self._variation))
            except InputError as error:
                self.close()
                raise InputError(f"{self._project.name}: {error}") from None
        return self._opened

    def _solved(self) -> HfssDesign:
        design = self.connect()
        design.solve(self._variation)
        return design

    def select(self, values: Mapping[str, str]) -> None:
        if not values.items() <= self._variation.items():
            self._variation, self._exported = self._variation | dict(values), None

    def export_model(self) -> ArrayModel:
        if self._exported is None:
            project, target = self._project, self._target
            key: dict[str, object] = {
                "project": self._fingerprint() if target.attach else self._digest,
                "solution": [target.version, target.design, target.setup, target.sweep],
                "variation": self._variation,
                "export": [project.frequencies_hz, project.spec.hfss.step, target.impedance_ohm],
            }
            entry = cache_entry("hfss", key)
            if not entry.is_dir():
                self._export(entry, key)
            self._exported = self._read(entry)
        return self._exported

    def _export(self, entry: Path, key: dict[str, object]) -> None:
        try:
            with filling(entry) as folder:
                design = self._solved()
                metadata = design.export(
                    folder, self._project.frequencies_hz, self._project.spec.hfss.step
                )
                index = {"metadata": metadata.name, "incident_w": design.unit_power_w}
                (folder / INDEX_FILE).write_text(json.dumps(key | index, indent=1), "utf-8")
        except NoSolution as error:
            self._failures[entry] = key | {"failure": str(error)}
            raise
        self._calls += 1
        # Only a later success shows that those failed for their geometry, not for a lost licence.
        while self._failures:
            failed, index = self._failures.popitem()
            with filling(failed) as folder:
                (folder / INDEX_FILE).write_text(json.dumps(index, indent=1), "utf-8")

    def _fingerprint(self) -> str:
        """An open project may hold unsaved edits, so its field names it, where its file cannot."""
        design = self._solved()
        design.drive(np.exp(1j * np.arange(len(self._target.ports)) ** 2))
        field = design.far_field(self._project.frequencies_hz[0], FINGERPRINT_GRID)
        return hashlib.sha256(field.astype(np.complex64).tobytes()).hexdigest()

    def _read(self, entry: Path) -> ArrayModel:
        frequencies_hz = self._project.frequencies_hz
        try:
            index = json.loads((entry / INDEX_FILE).read_bytes())
            if "failure" in index:
                raise NoSolution(f"{index['failure']}. Delete {entry} to try it again.")
            imported = read_patterns(
                entry / index["metadata"], frequencies_hz, self._target.ports, index["incident_w"]
            )
            imported = replace(imported, touchstone=next(entry.glob("ports.s*p"), None))
            s_matrix = imported.s_matrix(frequencies_hz)
        except (InputError, OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{error}\nCheck [hfss] ports, or delete {entry} to export again."
            ) from None
        for warning in imported.warnings:
            self._control.warn(warning)
        return self._project.assemble(imported.radiators, s_matrix)

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        circuit, directions = self._circuit, request.directions
        grids = cover(directions)
        for rows, columns in wanted_rectangles(request):
            for row in rows:
                design, fields = self._solved(), []
                for f, frequency_hz in enumerate(circuit.frequencies_hz):
                    weights = circuit.channels.weights(request.settings[[row]], f)
                    design.drive(circuit.excitation(weights, f)[0])
                    fields.append(_volts(design, frequency_hz, directions, grids))
                self._calls += 1
                gain = np.stack(fields) * np.sqrt(
                    2 * np.pi / (FREE_SPACE_OHM * design.unit_power_w)
                )
                values = project_field(gain, circuit.component, directions)[None, :, columns]
                yield Block(np.array([row]), columns, values, time.time())

    def describe(self) -> dict[str, object]:
        target = self._target
        return {
            "backend": "hfss",
            "project": str(target.project),
            "sha256": self._digest,
            "design": target.design,
            "setup": target.setup,
            "sweep": target.sweep,
            "ports": list(target.ports),
        }

    def close(self) -> None:
        opened, self._opened = self._opened, None
        if opened is not None:
            opened.close()


def _volts(
    design: HfssDesign, frequency_hz: float, directions: Directions, grids: Cover
) -> Complexes:
    """(D, 2). HFSS computes only regular grids, and each one is a sphere in the design."""
    if len(grids.grids) <= MOST_SPHERES:
        return grids.gather(
            np.concatenate([design.far_field(frequency_hz, g) for g in grids.grids])
        )
    samples = design.far_field(frequency_hz, WHOLE_SPHERE).T.reshape(2, WHOLE_SPHERE.phi.count, -1)
    return evaluate(series_of(samples), directions.theta_deg, directions.phi_deg).T
