"""Contours, polarisation and lobes off the cut, recomputed from the excitations with numpy."""

import numpy as np
import pytest
from scipy import ndimage

import halo
from drivers.control import Control, Notice
from halo.cli import main
from halo.goals.sphere import worst_lobe, worst_lobes_db

LINE = {
    "frequency": "10 GHz",
    "array": {"layout": "linear", "elements": 16, "spacing": "0.5 lambda"},
    "channels": {"phase_bits": "continuous", "atten_bits": "continuous"},
    "search": {"effort": 0.05},
}
CROSSED = LINE | {
    "array": {"layout": "linear", "elements": 4, "spacing": "0.5 lambda", "component": "rhcp"},
    "element": {"type": "dipole", "axis": "x", "dual": True},
    "beam": [{"theta": 40}],
}
THETA = np.linspace(-90, 90, 1801)


def waves(result, u, v=0.0, hertz=10e9):
    """(directions, elements) fields of isotropic elements."""
    x, y, _ = result.positions_m.T * 2 * np.pi * hertz / 299_792_458
    return np.exp(1j * (np.outer(u, x) + np.outer(v, y))) * result.excitations[0]


def cut_db(result):
    field = np.abs(waves(result, np.sin(np.radians(THETA))).sum(axis=1))
    return 20 * np.log10(field / field.max())


def test_a_cosecant_beam_gives_equal_power_at_equal_height():
    beam = {"shape": "cosecant", "shape_span": [0, 30], "horizon": -8, "max_ripple": 1}
    result = halo.optimize(LINE | {"beam": [beam], "goal": {"max_sll": -22}})
    level, span = cut_db(result), np.abs(THETA - 15) <= 15
    at_height = level[span] + 20 * np.log10(np.sin(np.radians(THETA[span] + 8)))
    assert result.met and np.ptp(at_height) <= 1 and level[np.abs(THETA - 15) > 27].max() < -22
    band = result.arrays["ceiling_db"] - result.arrays["floor_db"]
    assert np.nanmax(band) == pytest.approx(1, abs=1e-4)


def test_a_shape_from_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("Theta [deg];Gain [dBi]\n30;12\n-30;12\n0;7,5\n")
    result = halo.optimize(LINE | {"beam": [{"shape": "table", "shape_table": tmp_path / "a.csv"}]})
    span = np.abs(THETA) <= 30
    assert result.met and np.ptp(cut_db(result)[span] - 0.15 * np.abs(THETA[span])) <= 2


def hands(result, theta_deg):
    """The right- and left-hand fields of half-wave dipoles along x and y, in the xz plane."""
    theta = np.radians(theta_deg)
    fields = waves(result, np.sin(theta))
    e_theta = fields[:, ::2].sum(axis=1) * np.cos(np.pi / 2 * np.sin(theta)) / np.cos(theta)
    e_phi = fields[:, 1::2].sum(axis=1)
    return np.abs(e_theta + 1j * e_phi), np.abs(e_theta - 1j * e_phi)


@pytest.mark.parametrize("limit", [None, 0.5])
def test_two_channels_an_element_hold_the_axial_ratio(limit):
    goal = {"objective": "level", "max_axial_ratio": limit, "max_pointing_error": 9}
    result = halo.optimize(CROSSED | {"goal": goal})
    right, left = hands(result, np.array([40.0]))
    ratio_db = 20 * np.log10((right + left) / (right - left))[0]
    assert result.record.patterns[0].figures["axial_ratio_db"] == pytest.approx(ratio_db, abs=1e-3)
    # With equal drive, the ratio is that of the dipole's E-plane to its H-plane.
    assert ratio_db == pytest.approx(limit or 3.16, abs=0.05) and result.met


def test_the_cross_polar_level_is_held_and_counts_in_the_yield():
    goal = {"objective": "level", "max_cross_polar": -22, "span": [-60, 60]}
    project = CROSSED | {"goal": goal, "beam": [{"theta": 20}]}
    result = halo.optimize(project)
    right, left = hands(result, THETA[np.abs(THETA) <= 60])
    assert result.met and 20 * np.log10(left.max() / right.max()) == pytest.approx(-22, abs=0.1)
    (spread,) = halo.tolerance(project, result, trials=20, workers=1).record.patterns
    assert {each.figure: each.passing for each in spread.checks}["cross_polar_db"] < 0.5


def test_a_lobe_off_the_cut_is_warned_of_and_can_be_held():
    def run(limit):
        said = []
        control = Control(lambda event: isinstance(event, Notice) and said.append(event.text))
        values = {"beam.0.theta": 0, "goal.max_sll": None, "goal.max_worst_lobe": limit}
        project = halo.load("ka-single-5").with_values(values | {"search.effort": 0.1})
        return halo.optimize(project, control=control), " ".join(said)

    free, said = run(None)
    assert free.record.worst_lobe_db > -7.5 and "raised the worst lobe" in said
    held, said = run(-10)
    u, v = (each.ravel() for each in np.meshgrid(*[np.linspace(-0.7, 0.7, 201)] * 2))
    field = np.abs(waves(held, u, v, 20.5e9).sum(axis=1)) * (1 - u**2 - v**2) ** 3.25
    field = field.reshape(201, 201)
    second, first = np.sort(field[field == ndimage.maximum_filter(field, 3)])[-2:]
    assert held.met and 20 * np.log10(second / first) <= -10 and "raised" not in said


def test_the_searchs_estimate_of_the_worst_lobe_is_close():
    goal = halo.load("ka-single-5").goal
    weights = goal.steering() * np.exp(0.4j * np.random.default_rng(0).normal(size=(4, 16)))
    exact = [worst_lobe(goal.array, goal.patterns[0], row[None], 0).level_db for row in weights]
    assert worst_lobes_db(goal.array, goal.patterns[0], weights, 0) == pytest.approx(exact, abs=0.2)


def test_the_terminal_and_the_banner_name_the_cut(tmp_path, capsys):
    run = str(tmp_path / "run.h5")
    main(["optimize", "ka-single-0", "--set", "variables.phase=steered", "--out", run])
    assert "sidelobe level, φ = 0° cut" in capsys.readouterr().out
    page = halo.write_report(run).read_text("utf-8")
    assert "φ = 0° cut only" in page.split('class="banner')[1].split("</div>")[0]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"beam": [{"shape": "cosecant", "shape_span": [-5, 40]}]}, "one side of the horizon"),
        ({"beam": [{"shape": "cosecant", "shape_span": [5, 40], "theta": 5}]}, "places this beam"),
        ({"beam": [{"shape_span": [5, 40]}]}, 'needs shape = "cosecant"'),
        ({"goal": {"max_cross_polar": -20}}, "array.component"),
        ({"goal": {"max_axial_ratio": 3}}, "rhcp"),
        ({"element": {"polarisation": "rhcp", "dual": True}}, "element.dual"),
    ],
)
def test_keys_that_cannot_work_are_refused(tables, words):
    with pytest.raises(halo.InputError, match=words):
        halo.optimize(LINE | tables)
