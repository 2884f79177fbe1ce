import shutil

import pytest
from matplotlib.image import imread

from halo.cli import main


@pytest.fixture
def run(line, tmp_path, monkeypatch):
    from halo.jobs.measure import measure

    monkeypatch.chdir(tmp_path)
    measure(line(), out="run.h5")
    return tmp_path / "run.h5"


@pytest.mark.parametrize("kind", ["png", "svg"])
def test_the_command_saves_plots_and_can_be_repeated(kind, run, tmp_path):
    arguments = ["report", "run.h5", "--plots", "new/plots", "--format", kind]
    assert main(arguments) == 0
    first = (tmp_path / "run.html").read_bytes()
    assert main(arguments) == 0
    assert (tmp_path / "run.html").read_bytes() == first
    (plot,) = (tmp_path / "new" / "plots").glob(f"run-*.{kind}")
    assert imread(plot).shape[1] == 1440 if kind == "png" else "<svg" in plot.read_text("utf-8")


def test_another_file_is_replaced_only_when_asked(run, tmp_path, capsys):
    notes = tmp_path / "notes.html"
    notes.write_text("my notes on halo report")
    assert main(["report", "run.h5", "--out", "notes.html"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert notes.read_text() == "my notes on halo report"
    assert main(["report", "run.h5", "--out", "notes.html", "--overwrite"]) == 0
    assert notes.read_text("utf-8").startswith("<!doctype html>")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run.dat --out run.dat --overwrite", "is the run file itself"),
        ("run.h5 --out plot.png", "--plots FOLDER"),
        ("run.h5 --out missing/report.html", "there is no folder"),
        ("run.h5 --plots run.dat", "cannot make the folder"),
        ("run.h5 --plots here --format gif", "choose png or svg"),
        ("run.h5 --format svg", "add --plots"),
        ("absent.h5", "cannot read absent.h5"),
    ],
)
def test_bad_arguments_get_one_line_and_change_nothing(arguments, message, run, tmp_path, capsys):
    shutil.copy(run, "run.dat")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["report", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
