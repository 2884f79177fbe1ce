import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.angle_grids import cover
from drivers.directions import Directions, angle_steps

ANGLES = st.one_of(st.integers(-24, 24).map(lambda n: 15.0 * n), st.floats(-720, 720))


def tangent_field(directions):
    """A fixed vector on theta-hat and phi-hat."""
    return directions.basis() @ np.array([1, 2j, 3 - 1j])


@given(st.lists(st.tuples(ANGLES, ANGLES), min_size=1, max_size=60))
def test_fields_on_the_grids_gather_to_the_fields_asked_for(pairs):
    directions = Directions.of(*np.array(pairs).T)
    covered = cover(directions)
    on_grids = Directions.join([grid.directions() for grid in covered.grids])
    assert len(on_grids) <= len(directions)
    assert on_grids.theta_deg.min() >= 0
    assert covered.gather(tangent_field(on_grids)) == pytest.approx(
        tangent_field(directions), abs=1e-6
    )


@pytest.mark.parametrize(
    ("theta", "phi", "grids"),
    [
        (90, angle_steps(-135, 225, 0.02), 1),
        (angle_steps(-90, 90, 0.1), 90, 2),
        (angle_steps(0, 90, 90 / 7)[:, None], angle_steps(0, 350, 10), 1),
    ],
)
def test_cuts_and_rasters_take_one_or_two_grids(theta, phi, grids):
    assert len(cover(Directions.of(theta, phi)).grids) == grids
