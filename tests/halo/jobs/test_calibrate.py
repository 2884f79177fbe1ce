import json

import numpy as np
import pytest

from calibration.storage import load_calibration
from halo.cli import main
from halo.jobs.replay import replay
from halo.runs import open_run

PROJECT = """
frequency = "10 GHz"
backend = "virtual-bench"
[array]
layout = "linear"
elements = 4
spacing = "0.5 lambda"
[channels]
phase_bits = 3
atten_bits = 1
atten_step = "3 dB"
[goal]
cut_phi = 0
[virtual_bench]
dead_channels = [2]
"""


@pytest.fixture
def halo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PROJECT)

    def run(line, status=0):
        assert main(line.split()) == status
        said = capsys.readouterr()
        return json.loads(said.out) if "--json" in line else said.out + said.err

    return run


@pytest.mark.parametrize(
    ("receiver", "method"),
    [("", "orthogonal"), ("--set bench.receiver.dialect=power-sensor", "four-state")],
)
def test_over_the_wires_it_spends_what_the_dry_run_said_and_replays(halo, receiver, method):
    plan = halo(f"calibrate p.toml {receiver} --dry-run --json")
    done = halo(f"calibrate p.toml {receiver} --out r.h5 --json")
    assert plan["method"] == done["method"] == method
    assert (plan["cuts"], plan["readings"]) == (done["cuts"], done["readings"])
    assert [(fault["kind"], fault["channel"]) for fault in done["faults"]] == [("dead", 2)]
    stored = open_run("r.h5").outcome.arrays["gain"]
    np.testing.assert_array_equal(load_calibration("r.cal.json").gain, stored)
    assert replay("r.h5").divergence is None


def test_a_recording_is_calibrated_again_at_the_desk(halo):
    assert "channel 2 is dead" in halo("calibrate p.toml --out r.h5")
    assert "fitted to the recording" in halo("calibrate p.toml --recording r.h5 --out s.h5")
    first, second = (load_calibration(f"{name}.cal.json") for name in "rs")
    np.testing.assert_allclose(second.gain, first.gain, atol=0.01)


def test_the_projects_file_is_written_once_and_refused_for_another_frequency(halo):
    named = "p.toml --set calibration.file=c.json"
    halo(f"calibrate {named}")
    assert "--overwrite" in halo(f"calibrate {named}", 2)
    halo(f"calibrate {named} --overwrite --method single")
    assert load_calibration("c.json").method == "single"
    assert "no data at 11 GHz" in halo(f"optimize {named} --set frequency=11GHz", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method ortogonal", 'did you mean "orthogonal"'),
        ("--method single --set bench.receiver.dialect=power-sensor", "reads only power"),
        ("--set bench.positioner.type=none --set calibration.check_cables=true", "positioner"),
        ("--save r.h5 --out r.h5", "both the run file and the calibration file"),
        ("--save nowhere/c.json", "a folder that exists"),
    ],
)
def test_bad_input_is_explained_before_anything_is_measured(halo, tmp_path, arguments, message):
    assert message in halo(f"calibrate p.toml {arguments}", 2)
    assert not list(tmp_path.glob("*.h5"))
