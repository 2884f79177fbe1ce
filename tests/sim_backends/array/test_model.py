from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.arrays import SPEED_OF_LIGHT_M_S, to_db, total_power
from drivers.backend import Request, Settings, collect
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array import coupling, layouts
from sim_backends.array.channels import Channels
from sim_backends.array.elements import Cardioid, Cosine, Dipole, Isotropic, Polarised
from sim_backends.array.model import ArrayModel, predict
from sim_backends.array.power import power_matrix, radiated_power
from sim_backends.array.radiators import IdenticalElements
from sim_backends.array.tabulated import PatternGrid
from sim_backends.model_backend import ModelBackend

HERTZ = SPEED_OF_LIGHT_M_S  # so that a wavelength is one metre
ALONG_Z = np.array([[0.0, 0.0, 1.0]] * 2)


def model_of(layout, element, channels=None):
    radiators = IdenticalElements(layout.positions_m, element, layout.rotations)
    return ArrayModel((HERTZ,), channels or Channels(len(layout.positions_m)), radiators)


def test_a_uniform_line_is_the_dirichlet_kernel():
    theta = np.linspace(1, 89, 50)
    field = model_of(layouts.lattice(8, 1, 0.5, 0), Isotropic()).field(
        np.ones((1, 8)), Directions.of(theta, 0)
    )
    psi = np.pi * np.sin(np.radians(theta))
    assert np.allclose(field[0, :, 0], np.sin(4 * psi) / np.sin(psi / 2))


def test_an_element_at_plus_x_leads_in_phase_towards_plus_x():
    model = model_of(layouts.Layout(np.array([[0.25, 0, 0]])), Isotropic())
    assert np.allclose(model.manifold(Directions.of([90, -90], 0)).ravel(), [1j, -1j])


@pytest.mark.parametrize(
    ("element", "dbi"),
    [(Isotropic(), 0), (Cosine(6.5), 14.47), (Cardioid(), 4.77), (Dipole(0.5), 2.15)],
)
def test_elements_radiate_their_input_at_the_textbook_directivity(element, dbi):
    model = model_of(layouts.lattice(1, 1, 1, 1), element)
    assert radiated_power(model, np.ones((1, 1)))[0] == pytest.approx(1, abs=1e-6)
    peak = total_power(element.field(HERTZ, Directions.of(0, 0)))[0]
    assert to_db(peak) == pytest.approx(dbi, abs=0.01)


def test_the_closed_form_power_matrix_agrees_with_quadrature():
    layout = layouts.rings([5, 9], [0.4, 1.3])
    closed = power_matrix(model_of(layout, Isotropic()))
    assert np.allclose(closed, power_matrix(model_of(layout, Polarised(Isotropic(), "x"))))


def test_upright_dipoles_on_a_cylinder_equal_unturned_ones_along_z():
    ring = layouts.cylinder(6, 1.0)
    where = Directions.of([20, 75, -110], [10, 200, 45])
    turned = model_of(ring, Dipole(0.5, "y")).manifold(where)
    assert np.allclose(
        turned, model_of(replace(ring, rotations=None), Dipole(0.5, "z")).manifold(where)
    )


def test_elements_on_a_cylinder_face_outward():
    patterns = model_of(layouts.cylinder(4, 1.0), Cardioid()).manifold(Directions.of(90, 90))
    assert np.allclose(np.abs(patterns.ravel()) / np.sqrt(3), [0.5, 1, 0.5, 0])


def test_a_right_handed_element_has_no_left_hand_field():
    model = model_of(layouts.lattice(1, 1, 1, 1), Polarised(Cosine(1), "rhcp"))
    where = Directions.of(0, 0)
    assert np.allclose(model.manifold(where).ravel(), np.sqrt(3) * np.array([1, -1j]))
    assert np.allclose(replace(model, component="lhcp").manifold(where), 0)


@pytest.mark.parametrize(
    ("offset", "ohms"),
    [([0.5, 0, 0], -12.5 - 29.9j), ([1.0, 0, 0], 4.0 + 17.7j), ([0, 0, 1.0], -4.1 - 0.7j)],
)
def test_half_wave_dipole_impedances_are_the_classic_ones(offset, ohms):
    z = coupling.dipole_impedances(HERTZ, np.array([[0, 0, 0], offset], float), ALONG_Z, 0.5, 1e-4)
    assert z[0, 0] == pytest.approx(73.1 + 42.5j, abs=0.1)
    assert z[0, 1] == pytest.approx(ohms, abs=0.1)


def test_coupled_dipoles_radiate_what_they_do_not_reflect_in_any_orientation():
    ring = layouts.cylinder(5, 0.6)
    z = coupling.dipole_impedances(HERTZ, ring.positions_m, ring.rotations[:, :, 0], 0.47, 1e-4)
    s = coupling.scattering(z, 50)
    drive = coupling.coupled_drive(s, "current")
    model = replace(model_of(ring, Dipole(0.47, "x")), coupling=drive[None])
    assert np.allclose(power_matrix(model), np.eye(5) - s.conj().T @ s, atol=1e-4)


def test_active_reflection_adds_the_neighbours_waves():
    s = np.array([[0.1, 0.2], [0.2, 0.1]], complex)
    found = coupling.active_reflection(s, np.array([[1, 1], [1, -1], [1, 0]], complex))
    assert np.allclose(found, [[0.3, 0.3], [-0.1, -0.1], [0.1, np.nan]], equal_nan=True)


@given(st.integers(0, 2**32 - 1), st.booleans())
def test_nearest_recovers_the_codes_of_any_response(seed, tabled):
    rng = np.random.default_rng(seed)
    channels = Channels(3, 16, 8, 1.0, gain=rng.normal(size=(1, 3)) + 2j)
    if tabled:
        phases = np.exp(-1j * np.sort(rng.uniform(0, 4.6, (1, 3, 16))))
        attens = np.exp((-0.1 + 0.02j) * np.arange(8))[None, None]
        channels = replace(channels, phase_table=phases, atten_table=attens)
    codes = Settings.of(rng.integers(16, size=(4, 3)), rng.integers(8, size=(4, 3)))
    found = channels.nearest(channels.weights(codes))
    assert np.array_equal([found.phase, found.atten], [codes.phase, codes.atten])


def test_a_backend_answers_only_the_wanted_pairs_and_refuses_bad_codes():
    model = model_of(layouts.lattice(2, 1, 0.5, 0), Isotropic(), Channels(2, 32, 32))
    backend, where = ModelBackend("analytic", model), Directions.of([0, 10, 20], 0)
    settings, wanted = Settings.of([[0, 1], [2, 3]]), np.array([[1, 0, 1], [0, 1, 0]], bool)
    values = collect(backend, Request(settings, where, wanted=wanted)).values[:, 0, :, 0]
    assert np.array_equal(~np.isnan(values), wanted)
    assert np.array_equal(values[wanted], predict(model, settings, where)[:, 0, :, 0][wanted])
    with pytest.raises(InputError, match=r"channel 1: phase code 32 must be .* 0 to 31"):
        collect(backend, Request(Settings.of([0, 32]), where))


def test_a_table_referred_to_a_distant_point_still_interpolates():
    def pattern(where):
        far = np.exp(1j * where.unit() @ [14.0, -19.0, 3.0])
        return Polarised(Cardioid(), "x").field(HERTZ, where) * far[:, None]

    theta, phi = np.arange(0, 181, 2.0), np.arange(0, 361, 10.0)
    table = pattern(Directions.of(theta[:, None], phi)).reshape(91, 37, 2, 1)
    between = Directions.of([45, -61, 88], [95, 4, 213])
    assert np.allclose(
        PatternGrid(theta, phi, table).at(between)[..., 0], pattern(between), atol=1e-3
    )
