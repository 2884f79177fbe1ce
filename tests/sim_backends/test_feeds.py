import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sim_backends.feeds.butler import back_solve, butler, commutation_steps_deg, sector_switches
from sim_backends.feeds.corps import corps


def test_one_open_layer_is_the_published_transfer_matrix():
    r = np.sqrt(0.5)
    assert np.allclose(corps(4, 1, False), [[r, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, r]])


def test_layers_spread_an_input_binomially():
    assert np.allclose(corps(12, 3, True)[:, 10], np.roll([1, 3, 3, 1] + [0] * 8, 10) / 8)


@given(st.integers(5, 20), st.integers(1, 4), st.booleans())
def test_a_corps_network_is_passive(outputs, layers, closed):
    assert np.linalg.norm(corps(outputs, layers, closed), 2) <= 1 + 1e-12


def test_a_closed_ring_loses_nothing_in_phase_and_everything_in_antiphase():
    ring = corps(6, 1, True)
    assert np.allclose(ring @ np.ones(6), 1)
    assert np.allclose(ring @ (-1) ** np.arange(6), 0)


def test_a_four_port_butler_matrix_is_lossless_with_the_usual_phase_steps():
    matrix = butler(4)
    assert np.allclose(matrix.conj().T @ matrix, np.eye(4))
    assert np.allclose(np.angle(matrix[1] / matrix[0], deg=True), [-135, -45, 45, 135])


def test_a_phase_ramp_on_the_inputs_commutates_the_sector():
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(1, 8)) + 1j * rng.normal(size=(1, 8))
    inputs = back_solve(butler(8), weights)[0]
    assert np.allclose(butler(8) @ inputs, weights[0])
    outputs = butler(8) @ (inputs * np.exp(1j * np.radians(commutation_steps_deg(8))))
    outputs[0] *= -1
    moved = sector_switches(32, 8, 1) @ outputs
    assert np.allclose(moved, np.roll(sector_switches(32, 8, 0) @ weights[0], 1))
