import numpy as np
import pytest
from scipy.special import j1, jn_zeros, jnp_zeros, jvp

from drivers.arrays import SPEED_OF_LIGHT_M_S, to_db, total_power
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.horn import CUTOFF, DualModeHorn, check_radii
from sim_backends.array.polarisation import project

FREQUENCY = 20.5e9
WAVELENGTH = SPEED_OF_LIGHT_M_S / FREQUENCY
DIAMETER = 1.9 * WAVELENGTH


def integrated(ratio, directions):
    """The far field of the x-polarised mode fields, summed point by point over the aperture."""
    node, weight = np.polynomial.legendre.leggauss(40)
    rho, psi = (node[:, None] + 1) / 2, np.arange(64) * 2 * np.pi / 64
    te, tm = jnp_zeros(1, 1)[0] * rho, jn_zeros(1, 1)[0] * rho
    radial = (j1(te) / te + ratio * jvp(1, tm)) * np.cos(psi)
    around = -(jvp(1, te) + ratio * j1(tm) / tm) * np.sin(psi)
    ex = radial * np.cos(psi) - around * np.sin(psi)
    ey = radial * np.sin(psi) + around * np.cos(psi)
    theta, phi = np.radians(directions.theta_deg), np.radians(directions.phi_deg)
    path = np.sin(theta)[:, None, None] * rho * np.cos(psi - phi[:, None, None])
    kernel = np.exp(1j * np.pi * 1.9 * path) * rho * weight[:, None]
    fx, fy = (kernel * ex).sum(axis=(1, 2)), (kernel * ey).sum(axis=(1, 2))
    parts = [fx * np.cos(phi) + fy * np.sin(phi), fy * np.cos(phi) - fx * np.sin(phi)]
    return np.stack(parts, axis=-1) * (1 + np.cos(theta))[:, None]


def width_deg(horn, phi_deg):
    theta = np.linspace(0, 40, 4001)
    level = to_db(total_power(horn.field(FREQUENCY, Directions.of(theta, phi_deg))))
    return 2 * np.interp(3.0, level[0] - level[:2500], theta[:2500])


@pytest.mark.parametrize("ratio", [0.0, 0.4, 0.9])
def test_matches_a_numerical_aperture_integral(ratio):
    rng = np.random.default_rng(0)
    singular = np.degrees(np.arcsin(np.array([CUTOFF["TE11"], CUTOFF["TM11"]]) / (1.9 * np.pi)))
    theta = np.concatenate([[0], singular, rng.uniform(-180, 180, 60)])
    directions = Directions.of(theta, np.append(0, rng.uniform(0, 360, 62)))
    field = DualModeHorn(DIAMETER, ratio, "x").field(FREQUENCY, directions)
    expected = integrated(ratio, directions)
    np.testing.assert_allclose(field / field[0, 0], expected / expected[0, 0], atol=1e-6)


def test_tuning_makes_the_beam_round():
    plain, tuned = DualModeHorn(DIAMETER, 0.0), DualModeHorn(DIAMETER)
    assert width_deg(plain, 0) - width_deg(plain, 90) > 7
    assert width_deg(tuned, 90) == pytest.approx(width_deg(tuned, 0), abs=0.01)
    assert width_deg(tuned, 0) == pytest.approx(width_deg(plain, 0), abs=0.01)


def test_a_large_te11_aperture_has_the_textbook_efficiency():
    peak = total_power(DualModeHorn(40 * WAVELENGTH, 0.0).field(FREQUENCY, Directions.of(0, 0)))
    assert peak[0] / (40 * np.pi) ** 2 == pytest.approx(0.837, abs=0.005)


def test_circular_polarisation_has_the_hand_asked_for():
    directions = Directions.of([0, 10, 20], [0, 45, 200])
    field = DualModeHorn(DIAMETER, component="lhcp").field(FREQUENCY, directions)
    cross = total_power(project(field, "rhcp", directions)) / total_power(field)
    assert to_db(cross).max() < -45


def test_the_published_radii_carry_more_modes_than_the_paper_asks_for():
    first, second = check_radii(FREQUENCY, 7.61e-3, 14e-3)
    assert "TM01, TE21 at" in first
    assert "TE12" in second
    assert check_radii(FREQUENCY, 5e-3, 10e-3) == []


def test_a_guide_below_cutoff_is_refused():
    with pytest.raises(InputError, match=r"cuts off TE11.*4\.285 mm"):
        check_radii(FREQUENCY, 4e-3, 10e-3)
    with pytest.raises(InputError, match=r"cuts off TM11.*8\.918 mm"):
        check_radii(FREQUENCY, 5e-3, 8e-3)
    with pytest.raises(InputError, match="TM11 is cut off"):
        DualModeHorn(WAVELENGTH).field(FREQUENCY, Directions.of(0, 0))
