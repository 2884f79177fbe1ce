from contextlib import closing
from typing import get_args

import numpy as np
import pytest

from drivers.backend import Request, collect
from drivers.control import Control
from drivers.errors import InputError
from drivers.receivers.dialects import DIALECTS
from halo.backends import virtual_bench
from halo.backends.bench import make_bench
from halo.backends.hidden_array import hidden_array
from halo.backends.virtual_bench import open_backend
from halo.examples import example_names
from halo.goals.sampling import survey
from halo.jobs.optimize import optimize
from halo.project import load
from halo.project.sections.bench import DialectName
from halo.synthesis import steer
from sim_backends.virtual.impairments import Impairments, StuckBit
from tests.sim_backends.virtual.rig import expected

# Never opened: every case that uses these fails before that.
WIRED = {"bench.abfm.port": "loop://", "bench.receiver.address": "none"}


def assert_reads_its_truth(project):
    project = project.with_values({"virtual_bench.noise": "none"})
    shown = project.goal.pattern_settings(steer(project.model(), project.goal))
    with closing(open_backend(project, 0, Control())) as bench:
        readings = collect(bench, Request(shown, survey(project.goal).directions[::37]))
    wanted = expected(bench.truth, readings)
    assert np.abs(readings.values - wanted).max() < 1e-3 * np.abs(wanted).max()


@pytest.mark.parametrize("name", [name for name in example_names() if name != "phaser"])
def test_every_example_runs_with_no_bench_table(name):
    assert_reads_its_truth(load(name))


def test_real_hfss_patterns_are_read_in_their_co_polar_component(shared):
    assert_reads_its_truth(load(shared / "jobs" / "patch-4x16.toml"))


def test_an_array_without_attenuators_is_still_made_safe():
    project = load("ka-single-0").with_values({"channels.atten_bits": 0})
    assert_reads_its_truth(project)
    with virtual_bench.make_bench(project, 0, Control()) as bench:
        assert set(bench.emulator.chamber.codes.atten) == {31}


@pytest.mark.parametrize("method", ["ga", "pso"])
@pytest.mark.parametrize("backend", ["analytic", "coupled", "virtual-bench"])
def test_the_direct_loop_needs_only_the_flag_changed(backend, method):
    small = {"search.population": 6, "search.generations": 2, "goal.step": 3}
    project = load("ka-single-0").with_values(small)
    summary = optimize(project, backend=backend, method=method, loop="direct").summary
    assert (summary["backend"], summary["method"], summary["loop"]) == (backend, method, "direct")
    assert summary["cuts"] >= 12
    assert np.isfinite(summary["sll_db"])
    assert ("true_sll_db" in summary) == (backend == "virtual-bench")


def test_the_table_sets_the_impairments_and_leaves_the_rest_at_their_defaults():
    keys = {
        "virtual_bench.coupling": "none",
        "virtual_bench.phase_drift": "30 deg/h",
        "virtual_bench.stuck_bits": {"channel": 2, "bit": 4},
        "bench.range": "2 m",
    }
    assert hidden_array(load("ka-single-0").with_values(keys), 0).impairments == Impairments(
        coupling_db=None, drift_deg_per_min=0.5, stuck_bits=(StuckBit(2, 4),), range_m=2.0
    )
    assert set(get_args(DialectName)) == {"auto", *DIALECTS}


@pytest.mark.parametrize(
    ("example", "keys", "message"),
    [
        ("ka-single-0", {"bench.abfm.port": None}, r"bench\.abfm\.port: is missing"),
        ("ka-single-0", {"bench.receiver.power": "5 dBm"}, r"receiver\.power: .* above the limit"),
        ("ka-single-0", {"bench.receiver.parameter": "S21';OUTP ON"}, "must be an S-parameter"),
        ("ka-single-0", {"bench.abfm.channel_map": [0, 1]}, "16 different outputs"),
        ("ka-single-0", {"bench.abfm.phase_bits": 4}, r"abfm\.phase_bits"),
        ("ka-single-0", {"bench.range": "5 cm"}, r"bench\.range"),
        ("ka-single-0", {"bench.positioner.limits": [90, -90]}, "lower limit first"),
        ("ka-single-0", {"bench.positioner.zero": 3}, "does not apply to a fixed probe"),
        ("ka-single-0", {"bench.positioner": {"type": "manual", "zero": [1, 2]}}, "one entry"),
        ("lband-sum", {}, r"abfm\.phase_bits: is missing"),
    ],
)
def test_a_bad_bench_table_names_its_key(example, keys, message):
    with pytest.raises(InputError, match=message):
        make_bench(load(example).with_values(WIRED | keys), 0, Control())
