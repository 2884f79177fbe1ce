"""nec2c against closed forms and conservation laws. The wavelength is one metre."""

from dataclasses import replace

import numpy as np
import pytest

from drivers.arrays import SPEED_OF_LIGHT_M_S, to_db, total_power
from drivers.backend import Request, Settings, collect
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array import coupling
from sim_backends.array.channels import Channels
from sim_backends.array.elements import Dipole
from sim_backends.array.layouts import Layout, cylinder, facing, lattice
from sim_backends.array.model import ArrayModel, predict
from sim_backends.array.power import radiated_power
from sim_backends.array.radiators import IdenticalElements
from sim_backends.nec.backend import NecBackend
from sim_backends.nec.dipoles import Dipoles, Plane, Rods, dipole_array
from sim_backends.nec.solver import Nec2c

HZ = SPEED_OF_LIGHT_M_S
SPHERE = Directions.of(np.arange(5, 180, 10)[:, None], np.arange(0, 360, 10))
SCATTERED = np.array([[0, 0, 0], [0.7, 0.1, 0.2], [-0.3, 0.8, -0.4], [5.0, -0.9, 0.1]])
ARRAYS = {
    "free": (lattice(3, 2, 0.5, 0.6), None),
    "plane": (lattice(3, 2, 0.6, 0.7, 0.3), Plane(0.25)),
    "rods": (lattice(3, 1, 0.6, 1), Rods(2, 0.6, 0.2)),
    "two rings": (cylinder(6, 0.9, 2, 0.8, 10), Rods(2, 0.6, 0.25)),
    "scattered": (Layout(SCATTERED, facing(SCATTERED + 1)), None),
}


def backend_for(layout, dipoles, frequencies_hz=(HZ,), **changes):
    circuit = ArrayModel(
        frequencies_hz,
        Channels(len(layout.positions_m)),
        IdenticalElements(layout.positions_m, Dipole(dipoles.length_m)),
    )
    return NecBackend(dipole_array(layout, dipoles), replace(circuit, **changes), Nec2c())


def impedances(s_matrix):
    identity = np.eye(len(s_matrix))
    return 50 * np.linalg.solve(identity - s_matrix, identity + s_matrix)


def test_half_wave_dipole_has_the_textbook_impedance_and_gain():
    model = backend_for(lattice(1, 1, 1, 1), Dipoles(0.5, 1e-7, segments=21)).export_model()
    # 73.1 + j42.5 is the limit for a wire of no thickness, approached only logarithmically.
    assert impedances(model.s_matrix[0])[0, 0] == pytest.approx(73.1 + 42.5j, abs=3.5)
    realised = total_power(model.field(np.ones((1, 1)), Directions.of(0, 0)))[0, 0]
    gain_db = to_db(realised / (1 - abs(model.s_matrix[0, 0, 0]) ** 2))
    assert gain_db == pytest.approx(2.15, abs=0.02)


def test_side_by_side_dipoles_have_carters_mutual_impedance():
    model = backend_for(lattice(2, 1, 0.5, 1), Dipoles(0.5, 1e-7)).export_model()
    assert impedances(model.s_matrix[0])[0, 1] == pytest.approx(-12.5 - 29.9j, abs=2)


def test_a_ground_plane_acts_as_an_image():
    grounded = backend_for(lattice(1, 1, 1, 1), Dipoles(0.47, 1e-3, reflector=Plane(0.3)))
    pair = backend_for(Layout(np.array([[0, 0, 0], [0, 0, -0.6]])), Dipoles(0.47, 1e-3))
    field = grounded.export_model().field(np.ones((1, 1)), SPHERE)[0]
    expected = pair.export_model().field(np.array([[1, -1]]), SPHERE)[0]
    expected[SPHERE.theta_deg > 90] = 0
    assert field == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", ARRAYS)
def test_reciprocity_and_power_balance(name):
    layout, reflector = ARRAYS[name]
    model = backend_for(layout, Dipoles(0.47, 1e-3, reflector=reflector)).export_model()
    s_matrix = model.s_matrix[0]
    assert s_matrix == pytest.approx(s_matrix.T, abs=1e-3)
    waves = np.random.default_rng(1).normal(size=(3, len(s_matrix), 2)) @ [1, 1j]
    accepted = total_power(waves) - total_power(waves @ s_matrix.T)
    assert radiated_power(model, waves) == pytest.approx(accepted, rel=0.005)


@pytest.mark.parametrize("name", ARRAYS)
def test_superposition_matches_a_solve_with_every_port_driven(name):
    layout, reflector = ARRAYS[name]
    backend = backend_for(layout, Dipoles(0.47, 1e-3, reflector=reflector), (HZ, 1.1 * HZ))
    rng = np.random.default_rng(2)
    shape = (3, len(layout.positions_m))
    on = rng.random(shape) > 0.3
    on[0] = False
    settings = Settings.of(rng.uniform(0, 360, shape), rng.uniform(0, 10, shape), on)
    anywhere = Directions.of(rng.uniform(-180, 180, 20), rng.uniform(-360, 360, 20))
    directions = Directions.join([anywhere, Directions.of(np.arange(-90, 91, 5), 30)])

    solved = collect(backend, Request(settings, directions)).values
    model = backend.export_model()
    tolerance = 3e-4 * np.abs(solved).max()
    assert predict(model, settings, directions) == pytest.approx(solved, abs=tolerance)
    summed = np.tensordot(model.channels.weights(settings), model.manifold(directions, 1), (1, 2))
    assert summed == pytest.approx(solved[:, 1], abs=tolerance)
    assert backend.solver_calls == 2


def test_symmetry_changes_nothing_but_the_work():
    layout, reflector = ARRAYS["two rings"]
    shuffled = np.random.default_rng(3).permutation(12)
    nudged = layout.positions_m[shuffled] + np.eye(12, 3) * 1e-5
    dipoles = Dipoles(0.47, 1e-3, reflector=replace(reflector, spacing_m=0.3))
    ring = backend_for(Layout(layout.positions_m[shuffled], layout.rotations[shuffled]), dipoles)
    plain = backend_for(Layout(nudged, layout.rotations[shuffled]), dipoles)
    assert (ring.structure.order, plain.structure.order) == (6, 1)
    fast, slow = ring.export_model(), plain.export_model()
    assert fast.s_matrix == pytest.approx(slow.s_matrix, abs=2e-4)
    assert fast.manifold(SPHERE) == pytest.approx(slow.manifold(SPHERE), abs=1e-3)


def test_feed_and_component_apply_to_fresh_solves():
    feed = np.array([[[1, 0], [0.5, 0.5j], [0, 1]]])
    backend = backend_for(
        lattice(3, 1, 0.5, 1), Dipoles(0.47, 1e-3), channels=Channels(2), feed=feed, component="y"
    )
    settings = Settings.of([[0, 70]], [[0, 3]])
    solved = collect(backend, Request(settings, SPHERE)).values
    assert solved.shape == (1, 1, len(SPHERE), 1)
    assert solved == pytest.approx(predict(backend.export_model(), settings, SPHERE), abs=1e-3)


@pytest.mark.parametrize("layout", [lattice(4, 3, 0.55, 0.65), cylinder(8, 0.8)])
@pytest.mark.parametrize(
    ("radius_m", "s_error", "field_error_db"), [(1e-5, 0.025, -45), (1e-3, 0.06, -37)]
)
def test_the_coupled_model_agrees(layout, radius_m, s_error, field_error_db):
    solved = backend_for(layout, Dipoles(0.5, radius_m)).export_model()
    positions = layout.positions_m
    frames = np.eye(3)[None] if layout.rotations is None else layout.rotations
    axes = np.broadcast_to(frames[:, :, 1], positions.shape)
    s_matrix = coupling.scattering(
        coupling.dipole_impedances(HZ, positions, axes, 0.5, radius_m), 50
    )
    assert s_matrix == pytest.approx(solved.s_matrix[0], abs=s_error)

    truth = solved.manifold(SPHERE)
    isolated = IdenticalElements(positions, Dipole(0.5), layout.rotations).patterns(HZ, SPHERE)

    def error_db(patterns):
        scale = np.vdot(patterns, truth) / np.vdot(patterns, patterns)
        return to_db(np.sum(abs(scale * patterns - truth) ** 2) / np.sum(abs(truth) ** 2))

    coupled = isolated @ coupling.coupled_drive(s_matrix, "current")
    assert error_db(coupled) < field_error_db
    assert error_db(isolated) > -12
    assert np.linalg.norm(coupled) == pytest.approx(np.linalg.norm(truth), rel=0.02)


@pytest.mark.parametrize(
    ("layout", "dipoles", "message"),
    [
        (lattice(1, 2, 1, 0.5), Dipoles(0.5, 1e-3), "element 0 touches the dipole of element 1"),
        (lattice(2, 2, 1, 0.6), Dipoles(0.47, 1e-3, reflector=Rods(1, 0.7, 0.2)), "a rod of"),
        (lattice(2, 1, 1, 1), Dipoles(0.5, 1e-3, "z", reflector=Plane(0.2)), "reach the ground"),
        (lattice(2, 1, 1, 1), Dipoles(0.5, 0.05), "thinner wire"),
        (lattice(50, 50, 1, 1), Dipoles(0.5, 1e-3), "GB matrix"),
        (lattice(2, 1, 4000, 1), Dipoles(0.5, 1e-3), "pattern samples"),
    ],
)
def test_models_that_nec_would_get_wrong_are_refused(layout, dipoles, message):
    with pytest.raises(InputError, match=message):
        backend_for(layout, dipoles).export_model()
