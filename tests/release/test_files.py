"""What release 0.1.0 stored opens whole."""

import json

import h5py
import numpy as np
import pytest

import halo
from calibration.storage import load_calibration
from drivers.abfm.profile import load_profile
from halo.cli import main
from tests.release import probes
from tests.release.conftest import FILES

RUNS = {
    "twin.h5": ("optimize", "finished", 1247),
    "twin-broken-off.h5": ("optimize", "stopped", 949),
    "calibrate.h5": ("calibrate", "finished", 694),
    "measure.h5": ("measure", "finished", 62),
    "codebook.h5": ("codebook", "finished", 163),
    "import.h5": ("import", "finished", 210),
}
PHASES_DEG = [0, 40, -75, 120, 10, -160]
"""Those with which patterns.csv was made."""


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_with_every_reading_and_gives_a_report(stored, name):
    run = halo.open_run(name)
    assert (run.command, run.status, run.points) == RUNS[name]
    with h5py.File(name) as file:
        raw = file["readings"]["value"].ravel()
        summary = json.loads(file["result/summary"][()]) if "result" in file else {}
    values = np.concatenate([batch.values.ravel() for batch in run.readings])
    np.testing.assert_array_equal(np.sort(values[np.isfinite(values)]), np.sort(raw))
    assert run.summary == summary
    assert run.project.spec.title == "Six X-band patches"
    assert "Six X-band patches" in halo.write_report(name).read_text("utf-8")


@pytest.mark.parametrize("name", ["twin.h5", "calibrate.h5", "measure.h5", "codebook.h5"])
def test_a_stored_result_comes_back_unchanged(stored, name):
    assert halo.resume(name).summary == halo.open_run(name).summary


def test_a_broken_run_resumes_and_keeps_its_readings(stored):
    before = halo.open_run("twin-broken-off.h5")
    result = halo.resume("twin-broken-off.h5")
    assert result.summary["met"] and result.summary["true_sll_db"] < -20
    after = halo.open_run("twin-broken-off.h5")
    for old, new in zip(before.readings, after.readings, strict=False):
        was_read = np.isfinite(old.values)
        np.testing.assert_array_equal(new.values[was_read], old.values[was_read])


def test_a_calibration_with_tables_loads_and_corrects_the_model(stored):
    found = load_calibration(stored / "calibration.json", halo.load("line.toml").model())
    arrays = halo.open_run("calibrate.h5").outcome.arrays
    for name in ("gain", "phase_table", "atten_table"):
        np.testing.assert_allclose(getattr(found, name), arrays[name], atol=1e-5)
    assert probes.json_of("optimize line.toml --calibration calibration.json")["met"]


def test_an_import_serves_as_a_recording(stored):
    gain = halo.calibrate(
        halo.load("line.toml").with_values({"replay.run": "import.h5"}), backend="replay"
    ).arrays["gain"][0]
    np.testing.assert_allclose(np.angle(gain / gain[0], deg=True), PHASES_DEG, atol=0.2)


def test_a_codebook_still_loads_as_codes(stored):
    book = json.loads((stored / "codebook.json").read_text())
    assert (book["format"], book["version"]) == ("halo-codebook", 1)
    halo.measure("line.toml", codes="codebook.csv", beam=1, out="beam.h5")
    sent = halo.open_run("beam.h5").readings[0].settings
    assert sent.phase[0].tolist() == book["phase_code"][1]
    assert sent.atten[0].tolist() == book["atten_code"][1]


def test_a_wire_profile_still_drives_a_bench(stored):
    assert load_profile(stored / "profile.toml", {}).baud == 9600
    use = ["--backend", "virtual-bench", "--set", "bench.abfm.profile=profile.toml"]
    assert main(["measure", "line.toml", *use, "--theta", "10"]) == 0


def test_no_file_names_the_computer_that_wrote_it():
    for path in FILES.glob("*.h5"):
        stored = halo.open_run(path).stored_project
        assert stored.base == "." and not any("/" in each.absolute for each in stored.inputs)
