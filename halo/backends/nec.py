"""The `nec` backend: the project's dipoles, or the user's own deck, solved by nec2c."""

from __future__ import annotations

import numpy as np

from drivers.angle_grids import AngleGrid, Steps
from drivers.arrays import SPEED_OF_LIGHT_M_S, to_db, total_power
from drivers.control import Control
from drivers.errors import InputError, InstrumentError
from drivers.findings import Finding
from halo.project import Project
from halo.project.antenna import STAND_IN_DIPOLE_WAVELENGTHS, WIRE_RADIUS_WAVELENGTHS, build_element
from sim_backends.array.elements import Dipole
from sim_backends.array.layouts import Layout, lattice
from sim_backends.array.radiators import IdenticalElements
from sim_backends.nec.backend import NecBackend
from sim_backends.nec.deck import read_deck
from sim_backends.nec.dipoles import Dipoles, Plane, Rods, dipole_array
from sim_backends.nec.solver import Case, Nec2c
from sim_backends.nec.structure import Structure

REFLECTOR_KEYS = {
    None: (),
    "plane": ("reflector_distance",),
    "rods": ("reflector_distance", "rods", "rod_length", "rod_spacing"),
}
LONGEST_SEGMENT_WAVELENGTHS = 0.1
HALF_WAVE_GAIN_DBI = 2.15
GAIN_TOLERANCE_DB = 0.05


def open_backend(project: Project, seed: int, control: Control) -> NecBackend:
    solver = Nec2c(timeout_s=project.spec.nec.timeout, control=control)
    structure = _structure(project, solver, control)
    stand_in = IdenticalElements(structure.positions_m, Dipole(project.wavelength_m / 2))
    return NecBackend(structure, project.assemble(stand_in), solver)


def _structure(project: Project, solver: Nec2c, control: Control) -> Structure:
    section, load_ohm = project.spec.nec, project.spec.coupling.load
    if section.deck is not None:
        project.only("nec", section, ("deck", "timeout"), "your own deck")
        return read_deck(section.deck, solver, project.wavelength_m, load_ohm)
    if project.spec.array.patterns is not None:
        raise project.error("array.patterns", "NEC needs wires: give a layout, or [nec] deck")
    layout = project.layout()
    element = build_element(project)
    if not isinstance(element, Dipole):
        control.warn(
            f"NEC solves wires, so {STAND_IN_DIPOLE_WAVELENGTHS} λ dipoles stand in for the "
            f'{project.spec.element.type} elements: set [element] type = "dipole" to choose them'
        )
        element = Dipole(STAND_IN_DIPOLE_WAVELENGTHS * project.wavelength_m)
    segment_m = element.length_m / section.segments
    if segment_m * max(project.frequencies_hz) / SPEED_OF_LIGHT_M_S > LONGEST_SEGMENT_WAVELENGTHS:
        control.warn("NEC's segments are over a tenth of a wavelength long: raise [nec] segments")
    radius_m = project.metres(
        "coupling.wire_radius",
        project.spec.coupling.wire_radius,
        WIRE_RADIUS_WAVELENGTHS * project.wavelength_m,
    )
    reflector = _reflector(project, layout, element.length_m)
    dipoles = Dipoles(
        element.length_m, radius_m, element.axis, section.segments, load_ohm, reflector
    )
    try:
        return dipole_array(layout, dipoles)
    except InputError as error:
        raise project.error("nec", str(error)) from None


def _reflector(project: Project, layout: Layout, dipole_m: float) -> Rods | Plane | None:
    section = project.spec.nec
    kind = section.reflector
    allowed = ("reflector", "segments", "timeout", *REFLECTOR_KEYS[kind])
    project.only(
        "nec", section, allowed, f"reflector {kind}" if kind else "an array with no reflector"
    )
    if kind is None:
        return None
    distance_m = project.metres(
        "nec.reflector_distance", section.reflector_distance, project.wavelength_m / 4
    )
    if kind == "plane":
        if layout.rotations is not None and layout.rotations[:, 2, 2].min() < 1e-6:
            raise project.error("nec.reflector", 'a plane suits arrays that face +z: use "rods"')
        return Plane(distance_m)
    # A rod reflects only when it is longer than the dipole in front of it.
    length_m = project.metres("nec.rod_length", section.rod_length, 1.1 * dipole_m)
    spacing = section.rod_spacing
    spacing_m = None if spacing is None else project.metres("nec.rod_spacing", spacing)
    return Rods(section.rods, length_m, distance_m, spacing_m)


def diagnose(project: Project, control: Control) -> list[Finding]:
    """Solve a half-wave dipole, then build the project's own model without solving it."""
    solver = Nec2c(timeout_s=project.spec.nec.timeout, control=control)
    dipole = dipole_array(lattice(1, 1, 1, 1), Dipoles(0.5, 1e-5))
    broadside = AngleGrid(Steps(0, 0, 1), Steps(0, 0, 1))
    try:
        (solved,) = solver.solve(
            dipole, [Case(SPEED_OF_LIGHT_M_S, np.ones((1, 1), complex), [broadside])]
        )
    except InstrumentError as error:
        return [Finding("nec2c", "failed", str(error))]
    gain_dbi = to_db(total_power(solved.field) / (1 - total_power(solved.reflected))).item()
    text = f"{solver.locate()} gives a half-wave dipole {gain_dbi:.2f} dBi"
    if abs(gain_dbi - HALF_WAVE_GAIN_DBI) > GAIN_TOLERANCE_DB:
        return [Finding("nec2c", "failed", text, "It should be 2.15 dBi: install nec2c 1.3.")]
    structure = open_backend(project, 0, control).structure
    symmetry = f", {structure.order}-fold symmetry" if structure.order > 1 else ""
    return [
        Finding("nec2c", "ok", text),
        Finding("wire model", "ok", f"{len(structure.ports)} ports{symmetry}"),
    ]
