"""A table whose gain rises with its code keeps those numbers wherever codes cross to the user."""

import csv

import numpy as np
import pytest

import halo
from drivers.backend import Settings
from halo.cli import main
from halo.jobs.common.beams import beam_settings
from halo.project.bench import in_hardware_numbering

GAIN_DB = np.arange(16) - 10.0
PROJECT = """frequency = "3 GHz"
[array]
layout = "linear"
elements = 6
spacing = "0.5 lambda"
[channels]
phase_bits = 4
atten_table = "vga.csv"
[search]
effort = 0.1
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{code},{gain}\n" for code, gain in enumerate(GAIN_DB))
    (tmp_path / "vga.csv").write_text(f"Gain Code,Gain (dB)\n{rows}")
    (tmp_path / "p.toml").write_text(PROJECT)
    return halo.load("p.toml")


def test_exported_codes_give_the_taper_on_the_hardware_and_load_again(project, tmp_path):
    result = halo.optimize(project, out="run.h5")
    assert main(["export", "run.h5", "--codes", "codes.csv"]) == 0
    rows = list(csv.DictReader((tmp_path / "codes.csv").read_text().splitlines()))
    codes = np.array([int(row["atten_code"]) for row in rows])
    assert codes[2] > codes[0]
    taper_db = 20 * np.log10(abs(result.excitations[0]))
    assert GAIN_DB[codes] - GAIN_DB[15] == pytest.approx(taper_db)
    assert (beam_settings(project, "codes.csv", None).atten == result.settings.atten).all()


def test_the_wire_and_a_measure_function_get_the_hardware_codes(project):
    settings = Settings.of(0, [0, 1, 2, 3, 4, 15])
    sent = in_hardware_numbering(project, settings)
    assert np.ravel(sent.values["atten"]).tolist()[:6] == [15, 14, 13, 12, 11, 0]
    seen = []

    def measure(phase, atten, theta_deg, phi_deg):
        seen.append(atten.tolist())
        return 1j

    halo.measure(project, codes=settings, theta_deg=[0], backend=measure)
    assert seen[-1] == [15, 14, 13, 12, 11, 0]


def test_an_import_reads_gain_codes(project, tmp_path):
    (tmp_path / "log.csv").write_text("channel,gain_code,power_db\n0,15,0\n0,5,-10\n")
    halo.import_measurements(project, "log.csv", "log.h5", others="off")
    (batch,) = halo.open_run("log.h5").readings
    weights = project.model().channels.weights(batch.settings)
    assert abs(weights[:, 0]) ** 2 == pytest.approx(batch.values.ravel())
