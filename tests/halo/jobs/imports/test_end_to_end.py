"""From someone's spreadsheet to a calibration and codes, judged on the array that made it."""

import json

import numpy as np
import pytest

from drivers.arrays import to_db
from drivers.backend import Settings
from drivers.directions import Directions
from drivers.files.write import write_csv
from halo.cli import main
from halo.project import load
from halo.runs import open_run
from sim_backends.array.model import predict
from sim_backends.virtual.hidden import HiddenArray
from sim_backends.virtual.impairments import Impairments

COUNT = 8
PROJECT = f"""
frequency = "10 GHz"
[array]
layout = "linear"
elements = {COUNT}
spacing = "0.5 lambda"
[[beam]]
theta = 10
[goal]
cut_phi = 0
main_lobe_half_width = 23
max_level_loss = "6 dB"
[search]
effort = 0.05
"""
# Nothing measured at code 0 alone can reveal the errors of other states.
IDEAL_STATES = Impairments(state_sigma_deg=0, state_sigma_db=0, phase_per_db_deg=0)


@pytest.fixture
def halo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "array.toml").write_text(PROJECT)

    def run(command, *arguments):
        assert main([command, "array.toml", *arguments, "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return run


def hidden(impairments=None):
    return HiddenArray(load("array.toml").model(), 3, impairments)


def measure(array, settings, theta_deg, rng):
    field = predict(array.truth, settings, Directions.of(theta_deg, 0))[:, 0, :, 0]
    noise = rng.normal(size=(*field.shape, 2)) @ [1, 1j] * array.noise_rms / np.sqrt(2)
    return (field + noise) * 0.003 * np.exp(0.7j)  # The path loss is unknown to the import.


def true_sll_db(array, path):
    arrays = open_run(path).outcome.arrays
    codes = Settings.of(arrays["phase_code"], arrays["atten_code"], arrays["on"])
    theta = np.linspace(-90, 90, 1801)
    level = to_db(abs(predict(array.truth, codes, Directions.of(theta, 0))[0, 0, :, 0]) ** 2)
    assert theta[level.argmax()] == pytest.approx(10, abs=1)
    return level[abs(theta - 10) >= 23].max() - level.max()


def test_element_patterns_with_holes_and_unequal_grids_give_working_codes(halo):
    array, rng, rows = hidden(IDEAL_STATES), np.random.default_rng(0), []
    for element in range(COUNT):
        theta = np.linspace(-90, 90, 61 + 10 * element)
        (field,) = measure(array, Settings.of(0, 0, np.arange(COUNT) == element), theta, rng)
        level = np.where(rng.random(len(theta)) < 0.05, None, to_db(abs(field) ** 2))
        rows += zip(
            [element + 1] * len(theta), theta, level, np.angle(field, deg=True), strict=True
        )
    write_csv("patterns.csv", ["Element", "Theta (°)", "S21 (dB)", "Phase (°)"], rows)
    assert halo("import", "patterns.csv", "--out", "data.h5")["cuts"] == COUNT

    summary = halo("optimize", "--recording", "data.h5", "--out", "best.h5")
    assert true_sll_db(array, "best.h5") < -26  # The search allows for states that it never saw.
    assert summary["source"] == "predicted"


def test_clean_patterns_need_not_match_the_projects_element(halo):
    rng, theta = np.random.default_rng(0), np.linspace(-90, 90, 91)
    sine, cosine = np.sin(np.radians(theta)), np.cos(np.radians(theta))
    rows = []
    for element in range(COUNT):
        turns = rng.random() + (element - (COUNT - 1) / 2) * sine / 2
        field = (cosine + 0.05) * np.exp(2j * np.pi * turns) + rng.normal(0, 0.003, len(theta))
        rows += zip([element] * len(theta), theta, field.real, field.imag, strict=True)
    write_csv("patterns.csv", ["element", "theta_deg", "re", "im"], rows)
    halo("import", "patterns.csv", "--out", "data.h5")
    halo("calibrate", "--recording", "data.h5", "--out", "fit.h5")
    assert open_run("fit.h5").outcome.arrays["gain_interval_db"].max() < 0.2


def test_the_doctor_opens_a_recording(halo, capsys):
    rows = [(element, theta, 1, 0) for element in range(COUNT) for theta in range(-60, 61, 10)]
    write_csv("patterns.csv", ["element", "theta_deg", "re", "im"], rows)
    halo("import", "patterns.csv", "--out", "data.h5")
    flags = ["--backend", "replay", "--set", "replay.run=data.h5"]
    assert main(["doctor", "array.toml", *flags]) == 2
    assert "[goal] span" in capsys.readouterr().err
    assert halo("doctor", *flags, "--set", "goal.span=[-60, 60]")["ok"]


@pytest.mark.slow
def test_cuts_of_known_settings_give_working_codes(halo):
    array, rng = hidden(), np.random.default_rng(0)
    count = 128  # Each phase state of each channel then appears about four times.
    settings = Settings.of(rng.integers(0, 32, (count, COUNT)), rng.integers(0, 20, (count, COUNT)))
    theta = np.arange(-90, 91, 3)
    field = measure(array, settings, theta, rng)
    titles = [f"{control}{channel}" for control in "pa" for channel in range(COUNT)]
    write_csv(
        "codes.csv", ["setting", *titles], np.c_[range(count), settings.phase, settings.atten]
    )
    write_csv(
        "cuts.csv",
        ["theta_deg", *(f"setting{n}_{part}" for part in ("re", "im") for n in range(count))],
        np.c_[theta, field.real.T, field.imag.T],
    )
    halo("import", "cuts.csv", "--settings", "codes.csv", "--out", "data.h5")

    summary = halo("optimize", "--recording", "data.h5", "--out", "best.h5")
    assert true_sll_db(array, "best.h5") < -27
    assert summary["sll_db"] == pytest.approx(true_sll_db(array, "best.h5"), abs=2)


def test_a_log_of_power_readings_gives_the_channel_gains(halo):
    array, rng = hidden(IDEAL_STATES), np.random.default_rng(0)
    settings = Settings.of(rng.integers(0, 32, (400, COUNT)))
    power_dbm = to_db(abs(measure(array, settings, 0, rng)) ** 2)
    titles = [f"phase_{channel + 1}" for channel in range(COUNT)]
    write_csv("log.csv", [*titles, "Power (dBm)"], np.c_[settings.phase, power_dbm])
    halo("import", "log.csv", "--theta", "0", "--phi", "0", "--out", "data.h5")

    halo("calibrate", "--recording", "data.h5", "--out", "cal.h5")
    each = predict(array.truth, Settings.of(0, 0, np.eye(COUNT)), Directions.of(0, 0)).ravel()
    ratio = open_run("cal.h5").outcome.arrays["gain"][0] / each
    assert abs(ratio / ratio.mean() - 1).max() < 0.03


def test_the_command_says_what_it_read_and_assumed(halo, capsys):
    write_csv(
        "a.csv", ["element", "re", "im"], [(n, 1, None if n == 2 else 0) for n in range(COUNT)]
    )
    assert main(["import", "array.toml", "a.csv", "--out", "data.h5"]) == 0
    text, warned = capsys.readouterr()
    assert "7 complex, and 1 empty" in text
    assert "taken to be at theta 0°" in warned
    assert main(["import", "array.toml", "a.csv", "--out", "data.h5"]) == 2
    assert "data.h5" in capsys.readouterr().err
