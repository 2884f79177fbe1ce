import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.directions import Directions
from drivers.errors import InputError
from drivers.positioners.mount import Mount, check_fixed, one_pass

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
