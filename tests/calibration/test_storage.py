import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.storage import load_calibration, save_calibration
from drivers.errors import InputError
from halo.results.calibration import calibration_figures
from tests.calibration.rigs import Rig, line

FIXTURE = Path(__file__).parents[1] / "fixtures" / "calibration-v1.json"
ARRAY = line(4, 4, 2, frequencies=(10e9, 11e9))


def test_a_file_of_version_1_opens_for_ever():
    found = load_calibration(FIXTURE, ARRAY)
    assert (found.method, found.frequencies_hz) == ("orthogonal", (10e9, 11e9))
    assert [(fault.kind, fault.channel) for fault in found.faults] == [("dead", 2)]
    true = Rig(ARRAY, dead_channels=(2,), coupling_db=None).truth.channels.table(1)
    ours = found.apply(ARRAY).channels.table(1) * found.scale[1]
    np.testing.assert_allclose(ours, true, atol=0.05)


def test_saving_loses_nothing(tmp_path):
    found = Rig(ARRAY, reversed_channels=(1,)).calibrate()
    save_calibration(found, tmp_path / "a.json")
    again = load_calibration(tmp_path / "a.json")
    assert calibration_figures(again) == calibration_figures(found)
    assert again.arrays().keys() == found.arrays().keys()
    for name, value in found.arrays().items():
        np.testing.assert_array_equal(again.arrays()[name], value)


def test_a_project_may_use_some_of_the_frequencies():
    found = load_calibration(FIXTURE, replace(ARRAY, frequencies_hz=(11e9,)))
    np.testing.assert_array_equal(found.phase_table, load_calibration(FIXTURE).phase_table[1:])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (line(5, 4, 2), "another array: it has 4 channels and the project 5"),
        (line(4, 8, 2), "4 phase states and the project 8"),
        (line(4, 4, 2, frequencies=(12e9,)), "no data at 12 GHz; it has 10 GHz, 11 GHz"),
        (
            replace(ARRAY, radiators=replace(ARRAY.radiators, positions_m=ARRAY.positions_m * 2)),
            "another array: its element 0 is 27 mm",
        ),
    ],
)
def test_a_file_for_another_array_or_frequency_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        load_calibration(FIXTURE, model)


def test_a_missing_foreign_newer_or_truncated_file_is_named(tmp_path):
    path, text = tmp_path / "a.json", FIXTURE.read_text()
    with pytest.raises(InputError, match=r"a\.json: no such file"):
        load_calibration(path)
    for content, message in (
        ("[1]", "not a calibration file"),
        (text.replace('"version": 1', '"version": 2'), "update halo"),
        (text[: len(text) // 2], r"line \d+: .* cut short"),
    ):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            load_calibration(path)


@pytest.mark.parametrize("key", ["gain", "gain_sigma", "source", "phase_table", "faults", "scale"])
@pytest.mark.parametrize("value", ["text", [[1, 2], [3]], [float("nan")] * 2, {}])
def test_a_damaged_key_is_named(tmp_path, key, value):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | {key: value}))
    with pytest.raises(InputError, match=f"`{key}` is missing or damaged"):
        load_calibration(tmp_path / "a.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "a.json").write_bytes(FIXTURE.read_text().replace("\n", "\r\n").encode(encoding))
    assert calibration_figures(load_calibration(tmp_path / "a.json")) == calibration_figures(
        load_calibration(FIXTURE)
    )


def test_terminal_codes_in_a_file_do_not_reach_the_screen(tmp_path):
    (tmp_path / "a.json").write_text(FIXTURE.read_text().replace("is dead", r"is \u001b[2Jdead"))
    assert load_calibration(tmp_path / "a.json").faults[0].text.isprintable()
