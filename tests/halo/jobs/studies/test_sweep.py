import csv
import json
import statistics
from pathlib import Path

import numpy as np
import pytest
from scipy.special import jv

from drivers.control import Control, Progress
from drivers.errors import InputError, Stopped
from halo.cli import main
from halo.jobs.optimize import optimize
from halo.jobs.sweep import sweep
from halo.results.result import load_result

STEERED = {"variables.amplitude": "fixed", "variables.phase": "steered"}
BRIEF_GA = {
    "search.method": "ga",
    "search.population": 8,
    "search.generations": 3,
    "search.start": "random",
}


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_scanned_beam_broadens_as_the_secant(line):
    project = line.with_values(STEERED | {"channels.phase_bits": "continuous"})
    over = {"array.elements": [24, 48], "beam.0.theta": "0:40:20"}
    widths = sweep(project, over, workers=1).arrays["hpbw_deg"]
    expected = np.degrees(0.886 / np.outer([12, 24], np.cos(np.radians([0, 20, 40]))))
    assert widths[..., 0] == pytest.approx(expected, rel=0.01)


def test_omnidirectional_ripple_against_spacing_follows_the_phase_modes(line):
    ring = {"array": {"layout": "cylinder", "columns": 8}, "goal": {"cut_theta": 90}}
    project = line.with_values(
        ring | STEERED | {"beam.0": {"shape": "omni"}, "array.spacing": "1 mm"}
    )
    found = sweep(project, {"array.spacing": "0.4:0.6:0.1 lambda"}, workers=1)
    modes, phi = 8 * np.arange(-3, 4)[:, None], np.linspace(0, np.pi / 4, 500)
    for spacing, ripple_db in zip((0.4, 0.5, 0.6), found.arrays["ripple_db"][:, 0], strict=True):
        field = np.abs((jv(modes, 8 * spacing) * np.exp(1j * modes * phi)).sum(axis=0))
        assert ripple_db == pytest.approx(20 * np.log10(field.max() / field.min()), abs=0.01)


def test_seed_statistics_are_those_of_separate_runs(line):
    project = line.with_values(BRIEF_GA)
    found = sweep(project, seeds=[3, 5, 8], workers=1, runs="kept")
    levels = [optimize(project, seed=seed).sll_db for seed in (3, 5, 8)]
    assert len(set(levels)) > 1
    assert found.summary["points"][0]["statistics"]["sll_db"] == pytest.approx(
        {
            "mean": statistics.mean(levels),
            "std": statistics.stdev(levels),
            "min": min(levels),
            "median": statistics.median(levels),
            "max": max(levels),
        },
        abs=1e-4,
    )
    assert [load_result(run["run"]).sll_db for run in found.summary["runs"]] == levels
    with pytest.raises(InputError, match=r"run-0000\.h5 already exists"):
        sweep(project, seeds=2, runs="kept")


@pytest.mark.slow
def test_the_workers_do_not_change_the_result(line, cluster):
    arguments = line.with_values(BRIEF_GA), {"beam.0.theta": [0, 20]}
    alone = sweep(*arguments, seeds=2, workers=1).summary
    assert sweep(*arguments, seeds=2, workers=2).summary == alone
    assert sweep(*arguments, seeds=2, scheduler=cluster.scheduler_address).summary == alone


def test_a_stopped_sweep_keeps_its_finished_rows(line):
    control = Control()
    control.subscribe(lambda event: event == Progress("sweep", 2, 4) and control.stop())
    with pytest.raises(Stopped):
        sweep(line.with_values(STEERED), seeds=4, workers=1, save="s.csv", control=control)
    assert [row["seed"] for row in rows_of("s.csv")] == ["0", "1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"beam.0.thta": [1]}}, 'did you mean "theta"'),
        ({"over": {"beam.0.theta": []}}, "no values"),
        ({"over": {"beam.0.theta": "0:5:0"}}, "step of zero"),
        ({"over": {"goal.main_lobe_half_width": [0.1]}}, "out of this aperture's reach"),
        ({"over": {"backend": ["coupled"]}, "backend": "analytic"}, "is swept"),
        ({"seeds": 0}, "at least one seed"),
        ({"seeds": 10**9}, "limit"),
        ({"backend": "bench", "workers": 2}, "one at a time"),
        ({"save": "line.toml"}, "already exists"),
    ],
)
def test_bad_sweeps_are_refused(line, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(line, **arguments)


def test_the_command_reports_a_failed_point_and_finishes_the_rest(line_file, capsys):
    command = ["sweep", line_file, "--over", "goal.main_lobe_half_width=14,0.1 deg", "--workers=1"]
    assert main([*command, "--save", "s.csv", "--json"]) == 1
    summary = json.loads(capsys.readouterr().out)
    assert [run["met"] for run in summary["runs"]] == [True, False]
    good, bad = rows_of("s.csv")
    assert float(good["sll_db"]) == summary["runs"][0]["figures"]["sll_db"]
    assert "out of this aperture's reach" in bad["error"]
    assert main([*command, "--seeds", "2"]) == 1
    assert "2 of 4 runs met the goal" in capsys.readouterr().out
