import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from drivers.backend import Settings
from drivers.errors import InputError
from halo.cli import main
from halo.jobs.optimize import optimize
from halo.jobs.tolerance.job import tolerance

TAPER = np.array([14, 10, 6, 3, 1, 0, 0, 1, 3, 6, 10, 14])
TAPERED = Settings.of(np.zeros(12), TAPER)
WEIGHTS = 10 ** (-TAPER / 40)
UNIFORM = Settings.of(np.zeros(12))
NO_ERRORS = {"tolerance.gain_sigma": 0, "tolerance.phase_sigma": 0}


def sll_db(weights):
    sine = np.sin(np.radians(np.linspace(-90, 90, 9001)))
    power = np.abs(np.exp(1j * np.pi * np.outer(sine, np.arange(12))) @ weights) ** 2
    return 10 * np.log10(power[np.abs(sine) >= np.sin(np.radians(14 - 1e-9))].max() / power.max())


def test_the_mean_sidelobe_floor_is_the_textbook_one(line):
    errors = {"gain_sigma": 0.5, "phase_sigma": 5, "failure_rate": 0.01}
    found = tolerance(line.with_values({"tolerance": errors}), TAPERED, trials=1500, workers=1)
    variance = (0.5 / 8.686) ** 2 + np.radians(5) ** 2 + 0.01
    textbook_db = 10 * np.log10(variance * (WEIGHTS**2).sum() / WEIGHTS.sum() ** 2)
    assert found.summary["floor_theory_db"] == pytest.approx(textbook_db, abs=0.1)
    assert found.summary["floor_db"] == pytest.approx(textbook_db, abs=0.5)
    assert found.arrays["channel_share"] == pytest.approx(WEIGHTS**2 / (WEIGHTS**2).sum())


def test_the_closed_form_holds_behind_a_feed_with_large_errors(line):
    errors = {"gain_sigma": 2, "phase_sigma": 30, "failure_rate": 0.2, "failed_elements": [2]}
    project = line.with_values(
        {"tolerance": errors, "feed.type": "corps", "element.type": "cardioid"}
    )
    found = tolerance(project, Settings.of(np.zeros(11)), trials=600, workers=1).summary
    assert found["floor_db"] == pytest.approx(found["floor_theory_db"], abs=0.2)


def test_yield_under_failures_is_binomial(line):
    # Ten of twelve equal elements are 1.58 dB down, and nine are 2.50 dB down.
    goal = {"cut_phi": 0, "max_level_loss": 2}
    project = line.with_values(NO_ERRORS | {"goal": goal, "tolerance.failure_rate": 0.15})
    found = tolerance(project, UNIFORM, trials=500, workers=1).summary
    low, high = found["yield_interval"]
    assert low < binom.cdf(2, 12, 0.15) < high
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.736 * 0.264 / 500), rel=0.1)
    assert found["single_failures_tolerated"] == 12


def test_elements_are_ranked_by_the_sidelobes_without_them(line):
    found = tolerance(line.with_values(NO_ERRORS), TAPERED, trials=2, workers=1)
    expected = np.array([sll_db(WEIGHTS * (np.arange(12) != lost)) for lost in range(12)])
    assert found.arrays["if_failed_sll_db"] == pytest.approx(expected, abs=0.01)
    listed = [each["element"] for each in found.summary["elements"]]
    assert expected[listed] == pytest.approx(np.sort(expected)[::-1][:10], abs=0.01)
    assert found.arrays["sll_db"] == pytest.approx(sll_db(WEIGHTS), abs=0.01)
    assert found.summary["floor_db"] is None


def test_a_directivity_limit_counts_the_dead_elements(line):
    goal = {"cut_phi": 0, "min_directivity": 10.2}
    project = line.with_values(NO_ERRORS | {"goal": goal, "tolerance.failed_elements": [0, 5]})
    found = tolerance(project, UNIFORM, trials=2, workers=1)
    assert found.arrays["directivity_dbi"] == pytest.approx(10.0, abs=1e-3)
    assert (found.summary["nominal_met"], found.summary["yield"]) == (True, 0.0)


def test_arrays_with_every_element_dead_fail_and_the_summary_stays_json(line):
    project = line.with_values({"tolerance.failure_rate": 0.95})
    found = tolerance(project, TAPERED, trials=20, workers=1).summary
    assert json.loads(json.dumps(found, allow_nan=False))["yield"] == 0


def test_the_workers_and_the_trial_count_do_not_change_a_trial(line, cluster):
    alone = tolerance(line, TAPERED, trials=300, workers=1)
    spread = tolerance(line, TAPERED, trials=300, scheduler=cluster.scheduler_address)
    assert spread.summary == alone.summary
    assert np.array_equal(spread.arrays["sll_db"], alone.arrays["sll_db"])
    fewer = tolerance(line, TAPERED, trials=10, workers=1).arrays["sll_db"]
    assert fewer == pytest.approx(alone.arrays["sll_db"][:10], abs=1e-6)


def test_the_command_takes_codes_from_a_run_a_table_or_its_own_search(line_file, capsys):
    result = optimize(line_file, out="run.h5")
    result.export(codes="codes.csv")
    command = ["tolerance", line_file, "--trials", "20", "--workers", "1"]
    for codes in (["--codes", "run.h5"], ["--codes", "codes.csv"], []):
        assert main([*command, *codes, "--json"]) == 0
        figures = json.loads(capsys.readouterr().out)["patterns"][0]["figures"]
        assert figures["sll_db"]["nominal"] == pytest.approx(result.sll_db, abs=1e-3)
    assert main([*command, "--codes", "run.h5", "--save", "trials.csv"]) == 0
    assert "Yield" in capsys.readouterr().out
    assert len(Path("trials.csv").read_text().splitlines()) == 21
    assert main([*command, "--codes", "run.h5", "--set", "array.spacing=0.6 lambda"]) == 2
    assert "not the geometry" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "codes", "message"),
    [
        ({"tolerance.failed_elements": [12]}, TAPERED, "from 0 to 11"),
        ({"tolerance.failure_rate": 5}, TAPERED, "failure_rate"),
        ({}, Settings.of(np.zeros((2, 12))), "hold 2 beams"),
        ({}, Settings.of(np.full(12, 40)), "from 0 to 31"),
    ],
)
def test_bad_input_is_refused(line, values, codes, message):
    with pytest.raises(InputError, match=message):
        tolerance(line.with_values(values), codes)
