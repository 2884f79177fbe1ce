import csv

import numpy as np
import pytest

import halo
from drivers.positioners.mount import Mount

PLANE = {
    "frequency": "10 GHz",
    "array": {"layout": "rectangular", "columns": 8, "rows": 4, "spacing": "0.5 lambda"},
    "channels": {"phase_bits": "continuous", "atten_bits": 0},
    "variables": {"phase": "steered"},
}


@pytest.mark.parametrize("angles", [(30, 10), (-30, 10), (-20, -40), (0, -15), (-25, 0), (0, 0)])
def test_azimuth_and_elevation_are_the_positioners(angles):
    place = dict(zip(("azimuth", "elevation"), angles, strict=True))
    null = {"azimuth": 50, "elevation": -5, "depth": -30}
    goal = halo.load(PLANE | {"beam": [place], "goal": {"null": [null]}}).goal
    mount, pattern = Mount("az-el"), goal.patterns[0]
    assert mount.readings(pattern.peaks)[0] == pytest.approx(angles, abs=1e-6)
    assert mount.readings(pattern.nulls[0].directions)[0] == pytest.approx([50, -5])
    assert np.sign(pattern.peak_angles_deg[0]) == np.sign(angles[0] or angles[1])


def test_u_and_v_are_direction_cosines():
    goal = halo.load(PLANE | {"beam": [{"u": -0.3, "v": 0.4}]}).goal
    assert goal.beams[0].direction.unit()[0] == pytest.approx([-0.3, 0.4, 0.75**0.5])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"beam": [{"theta": 1, "elevation": 2}]}, "beam.0: has both theta and elevation"),
        ({"beam": [{"u": 0.8, "v": 0.8}]}, "above 1"),
        ({"codebook": {"u": [0], "phi": [0]}}, "codebook: has both"),
    ],
)
def test_what_is_no_direction_is_refused(tables, words):
    with pytest.raises(halo.InputError, match=words):
        halo.load(PLANE | tables)


def test_coverage_falls_to_the_crossover_of_orthogonal_beams():
    line = PLANE | {"array": {"layout": "linear", "elements": 8, "spacing": "0.5 lambda"}}
    book = halo.codebook(
        line | {"codebook": {"theta": [5]}}, u="-0.5:0.5:0.25", verify=0, workers=1
    )
    (found,) = book.summary["coverage"]
    assert found["max_gain_dbi"] == pytest.approx(10 * np.log10(8), abs=1e-3)
    crossover_db = -20 * np.log10(8 * np.sin(np.pi / 16))
    assert found["min_gain_dbi"] - found["max_gain_dbi"] == pytest.approx(crossover_db, abs=1e-3)
    assert abs(found["weakest"]["u"]) in (0.125, 0.375)


def test_a_grid_in_azimuth_and_elevation_is_saved_in_them(tmp_path):
    files = [tmp_path / "book.csv", tmp_path / "book.h"]
    project = PLANE | {"beam": [{"azimuth": 5}]}
    book = halo.codebook(
        project, azimuth=[-10, 10], elevation=[0, 20], save=files, verify=1, workers=1
    )
    with files[0].open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (float(last["azimuth_deg"]), float(last["elevation_deg"])) == (10, 20)
    assert "book_elevation_deg" in files[1].read_text() and book.met
    phase = np.radians(book.settings.phase[3])
    across = np.angle(np.exp(1j * (phase[[1, 8]] - phase[0])))
    azimuth, elevation = np.radians([10, 20])
    cosines = np.array([np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    assert across == pytest.approx(-np.pi * cosines)
