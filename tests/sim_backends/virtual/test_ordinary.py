"""Each part of the ordinary chamber, against its closed form."""

import numpy as np
import pytest

import halo
from drivers.backend import Request, Settings, collect
from drivers.directions import Directions
from halo.backends.hidden_array import hidden_array
from halo.jobs.measure import preview
from sim_backends.array.model import predict
from sim_backends.virtual.unwired import UnwiredBench

WAVELENGTH_M = 0.0299792458
LINE = halo.load(
    {"frequency": "10 GHz", "array": {"layout": "linear", "elements": 8, "spacing": "0.5 lambda"}}
)
QUIET = dict.fromkeys(("gain_error", "phase_spread", "state_phase_error", "state_gain_error"), 0)
QUIET |= {"phase_per_db": 0, "coupling": "none", "noise": "none"}
CUT = Directions.of(np.arange(-80, 81, 10.0), 0)
X_M = (np.arange(8) - 3.5) * WAVELENGTH_M / 2


def only(**keys):
    return LINE.with_values({"virtual_bench": QUIET | keys})


def alone(project, where=CUT):
    bench = UnwiredBench(hidden_array(project, 0), can_switch_off=True)
    return collect(bench, Request(Settings.of(0, 0, np.eye(8, dtype=bool)), where))


def test_an_array_off_the_axis_is_read_along_the_true_paths():
    read = alone(only(range="1 m", offset_ahead="120 mm", offset_aside="20 mm")).values[:, 0, :, 0]
    theta = np.radians(CUT.theta_deg)
    path_m = np.hypot(np.sin(theta) - X_M[:, None] - 0.02, np.cos(theta) - 0.12)
    np.testing.assert_allclose(read, np.exp(2j * np.pi * (1 - path_m) / WAVELENGTH_M) / path_m)


def test_channels_warm_apart_and_settle_on_the_truth():
    hidden = hidden_array(only(warm_up=4), 0)
    spread_deg = np.angle(hidden.warming(np.array([0, 240, 1e5])), deg=True).std(axis=-1).ravel()
    assert spread_deg == pytest.approx([4, 4 / np.e, 0])


def test_bit_errors_add_and_the_controls_interact():
    table = hidden_array(only(bit_phase_error=3, bit_gain_error=0.3), 0).truth.channels.table()
    error = table / LINE.model().channels.table()
    np.testing.assert_allclose(error[:, 5, 3], error[:, 4, 2] * error[:, 1, 1])
    assert 2.5 < np.angle(error[:, :, 0], deg=True).std(axis=1).mean() < 6
    pair = hidden_array(only(interaction=0.03), 0).truth.channels.pair_table
    assert np.sqrt(np.mean(np.abs(pair - 1) ** 2)) == pytest.approx(0.03)


def test_the_echo_is_a_turned_copy_and_is_not_in_the_truth():
    project = only(reflection=-20, reflection_angle=-30)
    echo = alone(project).values - alone(only()).values
    copy = alone(only(), Directions.of(CUT.theta_deg - 30, 0)).values
    np.testing.assert_allclose(echo, copy * echo[0, 0, 0] / copy[0, 0, 0], atol=1e-9)
    assert abs(echo[0, 0, 0, 0]) == pytest.approx(0.1)


@pytest.mark.parametrize(("take_up", "shift_deg"), [(0, 0.2), (0.5, 0)])
def test_backlash_shifts_a_cut_with_its_direction_unless_it_is_taken_up(take_up, shift_deg):
    project = only(backlash=0.2).with_values({"bench.positioner.backlash": take_up})
    up, down = (
        halo.measure(project, theta_deg=theta, backend="virtual-bench").values.item()
        for theta in (8, -8)
    )
    true = predict(
        LINE.model(), Settings.of(np.zeros(8)), Directions.of([7.9, -8.1 + shift_deg], 0)
    )
    assert down / up == pytest.approx(true[0, 0, 1, 0] / true[0, 0, 0, 0], abs=1e-5)


def test_the_clock_counts_travel_as_the_estimate_does(tmp_path):
    project = LINE.with_values({"virtual_bench.chamber": "ordinary"})
    halo.measure(project, backend="virtual-bench", out=tmp_path / "run.h5")
    run = halo.open_run(tmp_path / "run.h5")
    assert run.readings[0].time_s.max() == pytest.approx(preview(project).seconds, rel=0.02)
    assert run.readings[0].time_s.max() > 270 / 6 and run.capabilities.range_m == 2


def test_a_row_of_an_export_hides_behind_a_drawn_line(shared):
    export = halo.load(shared / "jobs/patch-4x16.toml")
    drawn = {"layout": "rectangular", "columns": 1, "rows": 16, "spacing": "42.85 mm"}
    keys = {"patterns": str(export.spec.array.patterns), "pattern_elements": range(16, 32)}
    project = export.with_values({"array": drawn, "virtual_bench": QUIET | keys})
    truth, where = hidden_array(project, 0).truth, Directions.of(CUT.theta_deg, 90)
    np.testing.assert_allclose(truth.positions_m, project.model().positions_m, atol=1e-9)
    size = np.linalg.norm(export.model().manifold(where)[:, :, 16:32], axis=1)
    np.testing.assert_allclose(abs(truth.manifold(where)[:, 0]), size, rtol=0.06)  # Less cross-pol.
