import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.directions import Directions
from drivers.errors import InputError
from drivers.positioners.config import PositionerConfig
from drivers.positioners.mount import Mount, check_fixed
from drivers.positioners.path import one_pass, run_up, travel
from sim_backends.virtual.instruments.turntable import Turntable

ANGLES = st.floats(-180, 180)


@given(st.sampled_from(["theta-phi", "az-el"]), ANGLES, ANGLES, ANGLES, st.booleans())
def test_readings_point_at_the_direction(axes, theta, phi, zero, reverse):
    mount = Mount(axes, zero_deg=(zero, 10.0), reverse=(reverse, not reverse))
    wanted = Directions.of(theta, phi)
    readings = mount.readings(wanted)
    assert np.abs(readings).max() <= 180
    assert mount.directions(readings).unit() == pytest.approx(wanted.unit(), abs=1e-6)


def test_zero_sense_and_the_other_side_of_the_pole():
    mount = Mount("theta", 90.0, (180.0,), (True,), ((0.0, 360.0),))
    assert mount.readings(Directions.of([30, 30, 0], [90, 270, 5])).tolist() == [
        [150],
        [210],
        [180],
    ]
    assert Mount("phi", 90.0).readings(Directions.of(90, [10, 350])).tolist() == [[10], [-10]]
    assert Mount("az-el").readings(Directions.of(20, [0, 90])) == pytest.approx(np.diag([20, 20]))


def test_directions_out_of_reach_are_named():
    with pytest.raises(InputError, match=r"theta 70°, phi 0° is beyond .*-60° to 60°"):
        Mount(limits_deg=((-60.0, 60.0),)).readings(Directions.of([0, 70], 0))
    with pytest.raises(
        InputError, match="turns theta at phi 0° and cannot reach theta 5°, phi 90°"
    ):
        Mount().readings(Directions.of(5, 90))
    check_fixed((0.0, 0.0), Directions.of(0, 77))
    with pytest.raises(InputError, match="fixed"):
        check_fixed((0.0, 0.0), Directions.of(1, 0))


def test_one_pass_starts_at_the_nearer_end_and_never_doubles_back():
    cut = np.array([[10.0], [-20.0], [30.0], [0.0]])
    assert cut[one_pass(cut, np.array([25.0])), 0].tolist() == [30, 10, 0, -20]
    raster = np.random.default_rng(0).permutation(np.indices((3, 7)).reshape(2, -1).T).astype(float)
    assert (np.abs(np.diff(raster[one_pass(raster)], axis=0)).sum(axis=1) == 1).all()


def test_scattered_stops_are_visited_by_a_short_way():
    stops = np.random.default_rng(0).uniform(0, [90, 360], (1000, 2))
    order = one_pass(stops)
    assert sorted(order) == list(range(1000))
    # The shortest tour under this metric is about 0.63·√(n·area).
    assert travel(stops[order]) < 1.35 * 0.63 * np.sqrt(1000 * 90 * 360)


def test_every_stop_is_approached_rising_and_within_the_limits():
    config = PositionerConfig("rotctld", mount=Mount("theta-phi"), backlash_deg=0.5)
    table, here = Turntable(backlash_deg=0.2), None
    for stop in [(0.0, 0.0), (30.0, -20.0), (10.0, -20.0), (10.05, -40.0), (-179.7, 5.0)]:
        for target in filter(None, [run_up(config, here, stop), stop]):
            assert min(target) >= -180
            table.go(target)
        here = stop
        assert np.subtract(table.pointing(), stop) == pytest.approx([-0.1, -0.1])
