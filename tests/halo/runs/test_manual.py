"""The documented ways to read a run, the kill test, and the permanent format-1 fixture."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from drivers.backend import Request, collect
from drivers.control import Control
from halo.backends.replay import open_backend
from halo.cli import main
from halo.results.result import load_result
from halo.runs import open_run

ROOT = Path(__file__).resolve().parents[3]
FIXTURE = ROOT / "tests" / "fixtures" / "run-v1.h5"
MANUAL = (ROOT / "docs" / "run-files.md").read_text("utf-8")


@pytest.fixture
def snippets(tmp_path, monkeypatch):
    """The variables that each Python example in the manual leaves, run on the fixture."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURE, "run.h5")
    found = []
    for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
        Path("snippet.py").write_text(code, "utf-8")
        found.append(runpy.run_path("snippet.py"))
    return found


def test_plain_h5py_example_agrees_with_the_reader(snippets):
    ours, plain = snippets
    assert "halo" not in plain and plain["summary"] == ours["run"].summary
    batch = ours["run"].readings[-1]
    rows = (plain["codes"] == batch.settings.phase[0]).all(axis=1)
    rows &= plain["theta_deg"] == batch.directions.theta_deg[0]
    assert batch.values[0, 0, 0, 0] in plain["value"][rows]


def test_manual_names_everything_in_a_file():
    with h5py.File(FIXTURE) as file:
        names = [*file.attrs, *file, *file["project"], *file["readings"].dtype.names]
    assert [name for name in names if not re.search(rf"[`/]{name}[`/]", MANUAL)] == []


def test_format_1_fixture_opens(tmp_path, monkeypatch, capsys):
    """A twin loop on the virtual bench, stopped and resumed once. Never regenerate it."""
    monkeypatch.chdir(tmp_path)
    path = shutil.copy(FIXTURE, "run.h5")
    run = open_run(path)
    assert (run.command, run.backend, run.status, run.seed) == (
        "optimize",
        "virtual-bench",
        "finished",
        1,
    )
    assert (run.points, len(run.readings), len(run.references)) == (1048, 7, 1)
    assert run.readings[0].values[0, 0, 0, 0] == -0.000555606901680619 + 0.003238269733450231j
    assert run.instruments["receiver"]["dialect"] == "pna" and run.progress
    # The positions come from a file that exists only inside the run.
    np.testing.assert_allclose(np.diff(run.project.model().positions_m[:, 0]), [0.015] * 3)
    result = load_result(path)
    assert result.sll_db == -38.7589 and result.settings.phase.tolist() == [[4, 28, 26, 25]]
    assert main(["resume", path]) == 0 and "-38.76 dB" in capsys.readouterr().out
    assert main(["export", path, "--codes", "codes.csv"]) == 0
    assert main(["report", path, "--out", "report.html"]) == 0

    project = run.project.with_values({"replay.run": str(FIXTURE)})
    cuts = run.readings[3]
    backend = open_backend(project, 0, Control())
    answer = collect(backend, Request(cuts.settings, cuts.directions))
    np.testing.assert_array_equal(answer.values, cuts.values)


@pytest.mark.slow
def test_a_few_real_kills_lose_nothing(tmp_path):
    command = [sys.executable, ROOT / "scripts" / "kill_test.py", "--kills=2", "--folder", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("2 kills") == 2
