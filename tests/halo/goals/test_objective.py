"""Objectives, gain and EIRP against closed forms."""

import numpy as np
import pytest
from scipy.signal.windows import chebwin

import halo
from drivers.control import Control, Notice

pytestmark = pytest.mark.filterwarnings("ignore:This window")
LINE = {
    "frequency": "10 GHz",
    "array": {"layout": "linear", "elements": 12, "spacing": "0.5 lambda"},
    "channels": {"phase_bits": "continuous", "atten_bits": "continuous"},
    "search": {"effort": 0.1},
}
SQUARE = {"layout": "rectangular", "columns": 4, "rows": 4, "spacing": "0.5 lambda"}
STEERED = {"variables": {"amplitude": "fixed", "phase": "steered"}}


def run(**tables):
    said = []
    control = Control(lambda event: isinstance(event, Notice) and said.append(event.text))
    result = halo.optimize(LINE | tables, control=control)
    return result.record.patterns[0].figures, result.met, " ".join(said)


def test_the_most_level_at_a_sidelobe_limit_is_no_less_than_chebyshevs():
    found, met, said = run(goal={"objective": "level", "max_sll": -25})
    assert met and not said and found["sll_db"] == pytest.approx(-25, abs=0.1)
    assert found["level_db"] >= 20 * np.log10(chebwin(12, 25.05).mean()) - 0.02


def test_a_sidelobe_limit_is_held_on_the_code_grid():
    found, met, _ = run(channels={}, goal={"objective": "level", "max_sll": -22}, beam=[{"u": 0.3}])
    assert met and found["level_db"] > 20 * np.log10(chebwin(12, 22).mean()) - 0.5


def test_the_default_says_what_it_traded_and_level_trades_nothing():
    found, _, said = run()
    assert f"{-found['level_db']:.1f} dB of level" in said and "objective" in said
    assert run(goal={"objective": "level"})[0]["level_db"] > -0.01


def test_the_most_directivity_is_the_closed_forms():
    """For steering vector a and mutual resistances R it is aᴴR⁻¹a."""
    array = {"layout": "linear", "elements": 6, "spacing": "0.4 lambda"}
    goal = {"objective": "directivity", "max_pointing_error": 10}
    found, _, _ = run(array=array, goal=goal, beam=[{"theta": 50}])
    place = 0.4 * np.arange(6)
    steering = np.exp(2j * np.pi * place * np.sin(np.radians(50)))
    best = steering.conj() @ np.linalg.solve(np.sinc(2 * (place - place[:, None])), steering)
    assert 10 * np.log10(best.real) - 0.05 < found["directivity_dbi"]


def test_the_most_gain_of_a_half_wave_line_is_its_number_of_elements():
    found, _, _ = run(goal={"objective": "gain"}, beam=[{"theta": 20}])
    assert found["gain_dbi"] == pytest.approx(10 * np.log10(12), abs=0.01)


def test_eirp_goes_as_the_square_of_the_elements_and_can_be_a_limit():
    channels = LINE["channels"] | {"power": "10 dBm"}
    full = 10 + 20 * np.log10(12)
    assert run(channels=channels, **STEERED)[0]["eirp_dbm"] == pytest.approx(full, abs=1e-3)
    found, met, _ = run(channels=channels, goal={"min_eirp": "30 dBm"})
    assert met and found["level_db"] == pytest.approx(30 - full, abs=0.05)


@pytest.mark.parametrize(("q", "warned"), [(0.5, False), (1, False), (4, True)])
def test_gain_is_what_the_aperture_allows(q, warned):
    array = SQUARE | {"columns": 12, "rows": 12}
    found, _, said = run(array=array, element={"type": "cos", "q": q}, **STEERED)
    assert found["gain_dbi"] <= found["directivity_dbi"]
    # 4πA/λ², and a little more where the edge elements reach beyond their cells.
    assert -0.2 < found["gain_dbi"] - 10 * np.log10(144 * np.pi) < 0.5
    assert ("too large for its cell" in said) == warned


def test_a_gain_limit_is_held_by_the_physical_gain():
    found, met, _ = run(element={"type": "cos", "q": 2}, goal={"min_gain": 18})
    assert met and found["directivity_dbi"] == pytest.approx(18, abs=0.05)


def test_the_default_pointing_limit_comes_from_the_nearer_null():
    """At 30°, four elements have one null at boresight and the other on the horizon."""
    goal = halo.load(LINE | {"array": SQUARE, "beam": [{"theta": 30}]}).goal
    assert goal.patterns[0].limits[0].pointing_deg == pytest.approx(0.05 * 30, abs=0.11)


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"objective": "gain", "cost": "sll"}, "no effect"),
        ({"min_eirp": "9 dBm"}, "channels.power"),
    ],
)
def test_a_goal_that_cannot_work_is_refused(goal, words):
    with pytest.raises(halo.InputError, match=words):
        run(goal=goal)


def test_a_sweep_draws_the_trade(tmp_path):
    project = LINE | {"goal": {"objective": "level", "main_lobe_half_width": 16}}
    swept = halo.sweep(project, {"goal.max_sll": [-28, -20]}, workers=1, plot=tmp_path / "a.png")
    sll_db, level_db = swept.plot().lines[0].get_data()
    assert sll_db == pytest.approx([-28, -20], abs=0.1) and level_db[0] < level_db[1] - 1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
