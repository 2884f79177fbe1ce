"""One HFSS design: check it, solve a variation, set sources, read fields, export patterns."""

from __future__ import annotations

import difflib
import json
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drivers.angle_grids import AngleGrid, Steps
from drivers.arrays import Complexes
from drivers.control import Control, Notice
from drivers.errors import InputError, InstrumentError
from drivers.files.write import write_atomic
from drivers.hfss.desktop import (
    asking,
    choose,
    is_locked,
    listed,
    open_design,
    open_desktop,
    working_copy,
)
from drivers.hfss.far_field import EXPRESSIONS, field_on_grid

SOLVE_POLL_S = 2.0
OLDEST_VERSION = "2023.2"
"""The first in which a solve can be watched and stopped."""
FIRST_WITH_METADATA = "2024.1"
_CELL = re.compile(r"^\w+\[\d+, ?\d+\]")


class NoSolution(InstrumentError):
    """AEDT is well, but this variation has no fields: its geometry may be impossible."""


@dataclass(frozen=True)
class Target:
    """Which design, and which of its sources is each element."""

    project: Path
    ports: tuple[str, ...]
    design: str | None = None
    setup: str | None = None
    sweep: str = "LastAdaptive"
    version: str | None = None
    attach: bool = False
    impedance_ohm: float = 50.0
    timeout_s: float = 86_400.0


class HfssDesign:
    """Open from construction until `close`."""

    def __init__(self, target: Target, control: Control) -> None:
        self._target, self._control = target, control
        self._spheres: dict[AngleGrid, Any] = {}
        self._sources: dict[str, tuple[str, str]] = {}
        self._solved: Mapping[str, str] | None = None
        self._stack = ExitStack()
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        target = self._target
        self._desktop = open_desktop(self._stack, target.version, target.attach)
        self.version = str(self._desktop.aedt_version_id)
        if self.version < OLDEST_VERSION:
            raise InputError(
                f"[hfss] version: halo needs AEDT {OLDEST_VERSION} or later, not {self.version}"
            )
        self.path = target.project if target.attach else working_copy(target.project)
        if not target.attach:
            self._stack.callback(self._close_copy)
            if is_locked(target.project):
                self._control.warn(
                    f"{target.project.name} is open in AEDT, and halo sees only what was last saved"
                )
        app = self._app = open_design(self._desktop, self.path, target.design, target.attach)
        self._stack.callback(self._remove_spheres)
        with asking("describe the design"):
            self.name, self.kind = str(app.design_name), str(app.solution_type)
            if self.kind not in ("Modal", "Terminal"):
                raise InputError(
                    f'[hfss] design: "{self.name}" is {self.kind}; halo drives Modal and Terminal'
                )
            self.setup = choose("setup", target.setup, list(app.setup_names))
            solutions = (name.partition(" : ") for name in app.existing_analysis_sweeps)
            choose("sweep", target.sweep, [s for setup, _, s in solutions if setup == self.setup])
            self.solution = f"{self.setup} : {target.sweep}"
            in_cells = _array_sources(app.get_all_sources(), app.excitation_names)
            self._is_finite_array = bool(in_cells)
            self.source_names = sorted(in_cells or app.excitation_names, key=_natural)
            self._nominal = self._saved_variables()
        check_ports(target.ports, self.source_names)

    def _saved_variables(self) -> dict[str, str]:
        """The user's own values. The copy may still hold those of an earlier run."""
        record = self.path.with_name("variables.json")
        known = (
            {} if self._target.attach or not record.exists() else json.loads(record.read_bytes())
        )
        if self.name not in known:
            names = self._app.variable_manager.independent_variable_names
            known[self.name] = {name: str(self._app[name]) for name in names}
            if not self._target.attach:
                write_atomic(record, json.dumps(known))
        return dict(known[self.name])

    @property
    def unit_power_w(self) -> float:
        """Incident on a port at a weight of 1: one watt if Modal, one peak volt if Terminal."""
        return 1.0 if self.kind == "Modal" else 1 / (2 * self._target.impedance_ohm)

    def check_variables(self, names: Sequence[str]) -> None:
        for name in names:
            choose("variables", name, list(self._nominal))

    def trust_saved_solution(self) -> None:
        """Take the design as the user saved it, and never analyse it."""
        self._set_variables({})
        self._solved = {}

    def _set_variables(self, variation: Mapping[str, str]) -> None:
        """Those not named take the user's own values."""
        self._solved = None
        with asking("set the design variables"):
            for name, value in (self._nominal | dict(variation)).items():
                if self._app[name] != value:
                    self._app[name] = value

    def check_solution(self, frequencies_hz: Sequence[float]) -> None:
        """This names a missing frequency or solution far better than a failed export does."""
        self.drive(np.eye(1, len(self._target.ports), dtype=complex)[0])
        for frequency_hz in frequencies_hz:
            self.far_field(frequency_hz, AngleGrid(Steps(0, 0, 1), Steps(0, 0, 1)))

    def solve(self, variation: Mapping[str, str]) -> None:
        """Make this the current variation. AEDT returns at once if it already has the solution."""
        if self._target.attach or variation == self._solved:
            return
        self._set_variables(variation)
        what = " ".join(["solve", self.setup, *(f"{k}={v}" for k, v in variation.items())])
        with asking(what):
            if not self._app.analyze_setup(self.setup, blocking=False):
                raise NoSolution(f"HFSS could not {what}: see its messages in {self.path}")
            self._wait()
            self._app.save_project()
        self._solved = dict(variation)

    def _wait(self) -> None:
        deadline = time.monotonic() + self._target.timeout_s
        try:
            while True:
                self._control.sleep(SOLVE_POLL_S)
                if not self._app.are_there_simulations_running:
                    return
                if time.monotonic() > deadline:
                    raise InstrumentError(
                        f"HFSS did not finish {self.setup} in {self._target.timeout_s:g} s: "
                        "raise [hfss] timeout"
                    )
        except BaseException:
            self._app.stop_simulations(clean_stop=False)
            raise

    def drive(self, waves: Complexes) -> None:
        """Set (N,) incident waves on the ports. Every other source is off and matched."""
        unit, exponent = ("W", 2) if self.kind == "Modal" else ("V", 1)
        wanted = dict.fromkeys(self.source_names, 0j) | dict(
            zip(self._target.ports, waves, strict=True)
        )
        sources = {
            name: (f"{abs(wave) ** exponent:.12g}{unit}", f"{np.angle(wave, deg=True):.12g}deg")
            for name, wave in wanted.items()
        }
        if sources != self._sources:
            self._sources = {}
            with asking("set the sources"):
                self._edit_sources(sources)
            self._sources = sources

    def _edit_sources(self, sources: Mapping[str, tuple[str, str]]) -> None:
        terminal = self.kind == "Terminal"
        if not self._is_finite_array:
            self._app.edit_sources(
                sources, include_port_post_processing=True, use_incident_voltage=terminal
            )
            return
        # pyaedt would add the unit cell's ports, which are no sources.
        options = ["UseIncidentVoltage:=", True] * terminal
        options += ["IncludePortPostProcessing:=", True, "SpecifySystemPower:=", False]
        rows = [["Name:=", n, "Magnitude:=", m, "Phase:=", p] for n, (m, p) in sources.items()]
        self._app.osolution.EditSources([options, *rows])

    def far_field(self, frequency_hz: float, grid: AngleGrid) -> Complexes:
        """(G, 2): rE in peak volts, for the sources as they stand."""
        with asking("read the far field"):
            variations = self._variation() | {
                "Freq": [_gigahertz(frequency_hz)],
                "Theta": ["All"],
                "Phi": ["All"],
            }
            data = self._app.post.get_solution_data(
                expressions=list(EXPRESSIONS),
                setup_sweep_name=self.solution,
                variations=variations,
                primary_sweep_variable="Theta",
                report_category="Far Fields",
                context=self._sphere(grid),
            )
            field = field_on_grid(data, frequency_hz, grid) if data else None
        if field is None:
            raise NoSolution(
                f"HFSS has no far field at {_gigahertz(frequency_hz)} in {self.solution}: it needs "
                "a solution with fields saved at that frequency, and a radiation boundary"
            )
        return field

    def export(self, folder: Path, frequencies_hz: Sequence[float], step_deg: float) -> Path:
        """Write every source's embedded pattern and the S-matrix. Returns the metadata file."""
        steps = round(180 / step_deg)
        sphere = AngleGrid(Steps(0, 180 / steps, steps + 1), Steps(0, 180 / steps, 2 * steps + 1))
        # This also sets the source dialog's conventions, which the export follows.
        self.check_solution(frequencies_hz)
        app = self._app
        with asking("export the element patterns"):
            if not (self._desktop.is_grpc_api and app.set_phase_center_per_port()):
                self._control.warn(
                    "HFSS did not move each port's phase centre to the port: set them by hand "
                    "under Excitations, or element positions will be wrong"
                )
            # Not get_antenna_data: it needs pyvista, and exports the geometry as well.
            shared = {
                "frequencies": [_gigahertz(frequency_hz) for frequency_hz in frequencies_hz],
                "setup": self.solution,
                "sphere": self._sphere(sphere),
                "variations": self._variation(),
                "output_dir": str(folder),
            }
            if self.version >= FIRST_WITH_METADATA:
                app.export_antenna_metadata(**shared, export_touchstone=False, export_power=True)
                metadata = folder / f"{self.name}.xml"
            else:
                app.export_element_pattern(**shared)
                metadata = folder / "element.txt"
            self._export_s_matrix(folder / f"ports.s{len(self.source_names)}p")
        if not metadata.is_file():
            raise InstrumentError(f"HFSS exported no patterns: see its messages in {self.path}")
        # AEDT may put the patterns in a folder of their own, which its metadata does not name.
        for pattern in list(folder.glob("*/**/*.ffd")):
            pattern.replace(folder / pattern.name)
        return metadata

    def _export_s_matrix(self, path: Path) -> None:
        """Not renormalised: the patterns hold for ports that end in their own impedances."""
        sweep = self._target.sweep
        if not self._is_finite_array:
            self._app.export_touchstone(setup=self.setup, sweep=sweep, output_file=str(path))
            return
        # pyaedt would count only the unit cell's ports. 3 is Touchstone, with 15 digits.
        variation = " ".join(f"{name}='{value}'" for name, value in self._variation().items())
        what = variation, [f"{self.setup}:{sweep}"], 3, path.as_posix(), ["All"]
        self._app.osolution.ExportNetworkData(*what, False, 50, "S", -1, 0, 15, True, True, False)

    def _variation(self) -> dict[str, Any]:
        return dict(self._app.available_variations.nominal_variation(dependent_params=False))

    def _sphere(self, grid: AngleGrid) -> str:
        if grid not in self._spheres:
            limits = {}
            for axis, steps in (("theta", grid.theta), ("phi", grid.phi)):
                limits[f"{axis}_start"] = float(steps.start_deg)
                limits[f"{axis}_stop"] = float(steps.angles_deg()[-1])
                limits[f"{axis}_step"] = float(steps.step_deg or 1.0)
            self._spheres[grid] = self._app.insert_infinite_sphere(
                **limits, units="deg", name=f"halo{len(self._spheres)}"
            )
        # pyaedt renames a sphere whose name is taken.
        return str(self._spheres[grid].name)

    def _remove_spheres(self) -> None:
        while self._spheres:
            self._spheres.popitem()[1].delete()

    def _close_copy(self) -> None:
        if self.path.stem not in self._desktop.project_list:
            return
        if self._sources:
            self._app.save_project()
            self._control.emit(Notice(f"HFSS: the last sources set are saved in {self.path}"))
        self._desktop.odesktop.CloseProject(self.path.stem)

    def close(self) -> None:
        """Harmless when repeated. An AEDT that has died must not hide the job's own outcome."""
        try:
            with asking("close cleanly"):
                self._stack.close()
        except InstrumentError as error:
            self._control.warn(str(error))


def _array_sources(sources: Sequence[str], excitations: Sequence[str]) -> list[str]:
    """A finite array's, such as "A[1,2]P:1"; none for any other design.

    `excitations` has only the unit cell's ports, and `sources` may leave out their modes.
    """
    if not any(_CELL.match(name) and name not in excitations for name in sources):
        return []
    names = []
    for name in sources:
        port = _CELL.sub("", name, count=1)
        modes = [each[len(port) :] for each in excitations if each.startswith(f"{port}:")]
        names += [name + mode for mode in modes or [""]]
    return names


def check_ports(ports: Sequence[str], names: list[str]) -> None:
    """edit_sources checks no name, so a misspelt port would just stay silent."""
    if not names:
        raise InputError("[hfss] ports: the design has no excitations; add its ports in HFSS")
    for port in ports:
        if port not in names:
            close = difflib.get_close_matches(f"{port}:1", names, n=1)
            hint = f'did you mean "{close[0]}"?' if close else f"HFSS has {listed(names)}."
            raise InputError(
                f'[hfss] ports: there is no source "{port}"; {hint} `halo doctor` lists them all.'
            )


def _gigahertz(frequency_hz: float) -> str:
    """A bare number would take the design's own unit."""
    return f"{frequency_hz / 1e9:.12g}GHz"


def _natural(name: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
