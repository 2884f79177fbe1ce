import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.elements import Cardioid, Dipole
from sim_backends.array.radiators import IdenticalElements
from sim_backends.array.tabulated import PatternGrid, TabulatedRadiators

FREQUENCY = 3e8
# Off the origin and across the axis, so that no symmetry hides a wrong sign.
DIPOLE = IdenticalElements(np.array([[0.1, -0.15, 0.2]]), Dipole(0.5, "x"))
SCALAR = IdenticalElements(DIPOLE.positions_m, Cardioid())


def sampled(theta, phi, source=DIPOLE):
    theta, phi = np.array(theta, float), np.array(phi, float)
    values = source.patterns(FREQUENCY, Directions.of(theta[:, None], phi))
    return PatternGrid(theta, phi, values.reshape(len(theta), len(phi), -1, 1), "test.ffd")


def steps(start, stop, step=5):
    return np.arange(start, stop + step / 2, step)


def error(grid, directions, source=DIPOLE):
    return np.abs(grid.at(directions) - source.patterns(FREQUENCY, directions)).max()


@pytest.mark.parametrize("source", [DIPOLE, SCALAR])
@pytest.mark.parametrize(
    ("theta", "phi"),
    [
        (steps(0, 180), steps(0, 360)),
        (steps(0, 180), steps(-180, 175)),
        (steps(180, 0, -5), steps(0, 360, 360 / 71)),
        (steps(-180, 180), steps(-180, 180)),
        (steps(-180, 180), steps(0, 175)),
        (steps(0, 360), steps(0, 180)),
        (steps(2.5, 177.5), steps(0, 355)),
    ],
)
def test_every_layout_of_the_sphere_is_as_good_at_seams_and_poles(theta, phi, source):
    rng = np.random.default_rng(0)
    near = [0, 0.5, -1, 179, 180, -179.5]
    directions = Directions.of(
        np.append(near, rng.uniform(-180, 180, 40))[:, None],
        np.append([359, 181, -0.5, 177], rng.uniform(-400, 400, 20)),
    )
    grid = sampled(theta, phi, source)
    assert grid.covers_sphere
    assert error(grid, directions, source) < 3e-5
    assert grid.mean_power()[0] == pytest.approx(1.0, abs=1e-4)


def test_the_error_falls_as_the_fourth_power_of_the_step():
    cut = Directions.of(np.linspace(-180, 180, 999), 33)
    coarse, fine = (error(sampled(steps(0, 180, s), steps(0, 360, s)), cut) for s in (10, 5))
    assert coarse / fine > 12


HEMISPHERE = sampled(steps(0, 90), steps(0, 360))


@given(st.floats(-90, 90), st.floats(-360, 360))
def test_a_hemisphere_answers_signed_theta(theta, phi):
    assert error(HEMISPHERE, Directions.of(theta, phi)) < 1e-3


def test_directions_outside_the_data_are_refused():
    assert not HEMISPHERE.covers_sphere
    for theta in (90.1, -91, 180):
        with pytest.raises(InputError, match=r"test\.ffd has no data .* theta 0° to 90°"):
            HEMISPHERE.at(Directions.of(theta, 0))


def test_principal_cuts_are_not_bridged():
    grid = sampled(steps(-90, 90), [0, 90])
    assert error(grid, Directions.of(steps(-89, 89, 1)[:, None], [0, 90, 180, -90])) < 1e-3
    assert error(grid, Directions.of(0, [17, 200])) < 1e-12
    with pytest.raises(InputError, match="phi 45°"):
        grid.at(Directions.of(10, 45))


def test_an_azimuth_cut_closes_on_itself():
    grid = sampled([90], steps(0, 355))
    assert error(grid, Directions.of([[90], [-90]], steps(-3, 363, 3))) < 1e-4
    with pytest.raises(InputError, match="no data"):
        grid.at(Directions.of(0, 0))


def test_radiators_add_the_phase_of_each_position():
    centred = IdenticalElements(np.zeros((1, 3)), DIPOLE.element)
    grid = sampled(steps(0, 180), steps(0, 360), centred)
    far = IdenticalElements(np.array([[30.0, 7.0, 0.0]]), DIPOLE.element)
    table = TabulatedRadiators(far.positions_m, (FREQUENCY,), [grid])
    cut = Directions.of(np.linspace(-90, 90, 201), 20)
    np.testing.assert_allclose(
        table.patterns(FREQUENCY, cut), far.patterns(FREQUENCY, cut), atol=1e-4
    )
    with pytest.raises(InputError, match="no data at 400 MHz; it has 300 MHz"):
        table.patterns(4e8, cut)
