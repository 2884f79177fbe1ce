import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.directions import Directions
from halo.examples import example_names
from halo.project import load
from halo.tui.live import LiveCut
from halo.tui.widgets.array_map import arrange, view_of
from halo.tui.widgets.raster import BRAILLE, Axis, draw_line


@given(st.floats(-90, 90), st.floats(0.01, 400), st.integers(4, 60))
def test_a_vertical_axis_covers_its_limits_with_ticks_on_their_lines(low, span, lines):
    axis = Axis.down((low, low + span), lines)
    top, bottom = axis.place(np.array([low + span, low]))
    assert 0 <= top <= bottom < lines
    for line, label in axis.ticks().items():
        assert axis.value(line) == pytest.approx(float(label), abs=1e-6)


def test_dots_are_the_ones_that_unicode_names():
    across, down = Axis(0, 1, 1, 1), Axis(0, 1, 1, 1)
    left_side = draw_line(np.array([-0.25, -0.25]), np.array([-0.4, 0.4]), across, down)
    bottom = draw_line(np.array([-0.4, 0.4]), np.array([0.4, 0.4]), across, down)
    assert unicodedata.name(chr(BRAILLE + left_side[0, 0])).endswith("DOTS-1237")
    assert unicodedata.name(chr(BRAILLE + bottom[0, 0])).endswith("DOTS-78")


@given(st.integers(0, 3999))
def test_a_lobe_one_sample_wide_is_drawn_and_a_gap_is_not_bridged(spike):
    x, y = np.linspace(-90, 90, 4000), np.full(4000, -300.0)
    across, down = Axis.across((-90, 90), 40, 7), Axis.down((-40, 0), 9)
    y[spike] = -10
    assert np.flatnonzero(draw_line(x, y, across, down).any(axis=1))[0] == 2
    mask = np.where(np.abs(x) < 20, np.nan, -20.0)
    assert not draw_line(x, mask, across, down)[:, 17:23].any()


@pytest.mark.parametrize("name", example_names())
def test_each_example_s_array_fits_a_small_map(name):
    project = load(name)
    shown = project.goal.on[0]
    cells, size = arrange(view_of(project.model(), shown).points[shown], 48, 12)
    assert cells.min() >= 0 and ((cells + size) <= (48, 12)).all()
    if shown.sum() <= 32:
        assert len(np.unique(cells, axis=0)) == shown.sum()


def test_a_triangular_lattice_keeps_its_shape_with_y_up():
    model = load("ka-single-0").model()
    cells, _ = arrange(view_of(model, np.ones(16, bool)).points, 48, 12)
    x, y = cells.reshape(4, 4, 2).transpose(2, 0, 1)
    (pitch,) = np.unique(np.diff(x, axis=1))
    assert x[1, 0] - x[0, 0] == pitch / 2
    assert len(np.unique(np.diff(y, axis=0))) == 1 and y[0, 0] > y[1, 0]


def test_scattered_directions_are_drawn_along_their_one_full_plane():
    directions = Directions.of([40, 20, 10, 30, 8, 9], [180, 180, 0, 0, 15, 77])
    cut = LiveCut.through(directions, 4)
    assert (cut.kind, cut.fixed_deg, cut.angle_deg.tolist()) == ("plane", 0, [-40, -20, 10, 30])
