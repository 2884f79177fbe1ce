"""Each example's result, recomputed from its exported excitations with numpy alone."""

import numpy as np
import pytest

import halo

THETA = np.linspace(-90, 90, 9001)
CIRCLE = np.linspace(-180, 180, 18001)


def fields(result, theta, phi, hertz=10e9):
    """(beams, angles) and the (angles, elements) cosine from each element's outward normal."""
    t, p = np.broadcast_arrays(np.radians(theta), np.radians(phi))
    unit = np.stack([np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)], axis=1)
    phase = np.exp(2j * np.pi * hertz / 299_792_458 * unit @ result.positions_m.T)
    return result.excitations @ phase.T, phase, unit


def level_db(field):
    return 20 * np.log10(np.abs(field) / np.abs(field).max() + 1e-15)


def lobe(level, angle):
    """Peak angle, half-power width and the highest level outside the first minima."""
    top = low = high = int(level.argmax())
    while low > 0 and level[low - 1] <= level[low]:
        low -= 1
    while high < len(level) - 1 and level[high + 1] <= level[high]:
        high += 1
    left = np.interp(-3, level[low : top + 1], angle[low : top + 1])
    right = np.interp(3, -level[top : high + 1], angle[top : high + 1])
    return angle[top], right - left, np.r_[level[: low + 1], level[high:]].max()


def directivity_dbi(result, beam, peak):
    weights, positions = result.excitations[beam], result.positions_m
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1) * 10e9 / 299_792_458
    return 10 * np.log10(peak**2 / (weights.conj() @ np.sinc(2 * distance) @ weights).real)


def optimized(name, **values):
    result = halo.optimize(halo.load(name).with_values(values))
    assert result.met
    return result


def horn_fields(result):
    steps = np.angle(result.excitations) * 16 / np.pi
    assert np.allclose(np.abs(result.excitations), 1) and np.allclose(steps, steps.round())
    return fields(result, THETA, 0, 20.5e9)[0] * np.cos(np.radians(THETA)) ** 6.5


@pytest.mark.parametrize(
    ("name", "aim", "sll", "width"),
    [("ka-single-0", 0, -23.5, 7.2), ("ka-single-5", 5, -22.8, 7.14)],
)
def test_ka_single(name, aim, sll, width):
    result = optimized(name)
    (field,) = horn_fields(result)
    peak, hpbw, highest = lobe(level_db(field), THETA)
    assert abs(peak - aim) <= 0.3 and hpbw <= width and highest <= sll
    assert highest == pytest.approx(result.sll_db, abs=1e-3)
    full = 16 * np.cos(np.radians(aim)) ** 6.5
    assert 20 * np.log10(np.interp(aim, THETA, np.abs(field)) / full) >= -3.2


def test_ka_dual():
    field = np.abs(horn_fields(optimized("ka-dual")).sum(axis=0))
    sides = [field * (side * THETA > 0) for side in (-1, 1)]
    assert [THETA[side.argmax()] for side in sides] == pytest.approx([-10, 10], abs=0.5)
    weaker = min(side.max() for side in sides)
    level = 20 * np.log10(field / weaker + 1e-15)
    assert (
        level[np.abs(THETA) <= 2.001].max() <= -22 and level[np.abs(THETA) >= 19.999].max() <= -26
    )
    assert 20 * np.log10(weaker / 16) >= -4


@pytest.mark.slow
def test_ka_four():
    result = optimized("ka-four", **{"search.effort": 0.2})
    peaks = THETA[np.abs(horn_fields(result)).argmax(axis=1)]
    assert peaks == pytest.approx([-10, -2, 5, 10], abs=0.5) and result.record.worst_lobe_db <= -4.5


@pytest.mark.slow
def test_lband_sum_with_its_difference_pattern_and_butler_inputs():
    result = optimized("lband-sum")
    normals = result.positions_m / np.linalg.norm(result.positions_m, axis=1, keepdims=True)
    found = []
    for hertz in (1030e6, 1090e6):
        _, phase, unit = fields(result, 90, CIRCLE + 45, hertz)
        total, difference = result.excitations @ (phase * (1 + unit @ normals.T)).T
        found.append(lobe(level_db(total), CIRCLE))
        assert level_db(difference)[9000] < -60
    assert found[0][1] <= 7.02 and found[0][2] <= -25.5 and found[1][2] <= -23.5
    assert not result.excitations[:, 16:].any()
    assert np.allclose(*np.abs(result.excitations))
    inputs = result.summary["network_inputs"][0]
    waves = inputs["amplitude"] * np.exp(1j * np.radians(inputs["phase_deg"]))
    steps = np.outer(np.arange(16), np.arange(-15, 16, 2)) * np.pi / 16
    assert np.allclose(np.exp(1j * steps) @ waves / 4, result.excitations[0, :16], atol=1e-4)


def test_corps_linear():
    result = optimized("corps-linear")
    assert not result.excitations[0, 11:].any() and not result.excitations[1, :10].any()
    for beam, (aim, sll, least) in enumerate([(30, -32, 9.5), (-30, -34, 9.0)]):
        field = fields(result, THETA, 0)[0][beam]
        peak, _, highest = lobe(level_db(field), THETA)
        assert abs(peak - aim) <= 0.5 and highest <= sll
        assert directivity_dbi(result, beam, np.abs(field).max()) >= least


@pytest.mark.slow
def test_acra_dual():
    result = optimized("acra-dual")
    radii = np.unique(np.linalg.norm(result.positions_m, axis=1).round(9)) * 10e9 / 299_792_458
    gaps = np.diff(radii, prepend=0)
    assert len(radii) == 5 and gaps.min() > 0.5 - 1e-6 and gaps.max() < 2 + 1e-6
    assert result.settings.on.sum(axis=1).tolist() == [47, 45]
    for beam, phi in enumerate([45, 345]):
        assert lobe(level_db(fields(result, 20, CIRCLE + phi)[0][beam]), CIRCLE)[2] <= -22


@pytest.mark.parametrize(
    ("name", "beams"),
    [
        ("rings-pencil-pencil", [(15, -39.8, None, -7.9)] * 2),
        ("rings-pencil-flat-1db", [(14, -22, None, -8.5), (30, -20.5, 1.0, -19.5)]),
    ],
)
@pytest.mark.slow
def test_rings(name, beams):
    """scripts/papers.py runs the three other, slower, ring cases."""
    result = optimized(name)
    assert np.allclose(*np.abs(result.excitations))
    # The rings repeat every 45°, mirrored.
    theta, phi = (each.ravel() for each in np.meshgrid(np.linspace(0, 90, 361), range(0, 46, 3)))
    for field, (edge, sll, ripple, least) in zip(fields(result, theta, phi)[0], beams, strict=True):
        level = level_db(field)
        assert level[theta >= edge].max() <= sll
        assert ripple is None or -level[theta <= 15].min() <= ripple
        assert 20 * np.log10(abs(field[0]) / 220) >= least


def test_line_32():
    result = optimized("line-32")
    level = level_db(fields(result, THETA, 0)[0][0])
    assert level[np.abs(np.sin(np.radians(THETA))) >= 0.1].max() <= -35.9
    assert result.summary["bound_db"] == pytest.approx(-36.45, abs=0.03)
