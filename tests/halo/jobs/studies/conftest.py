import logging

import pytest

from drivers.control import Control, Notice
from halo.project import load


@pytest.fixture(scope="session")
def cluster():
    """A Dask scheduler and two worker processes on loopback."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    ) as running:
        yield running


LINE = """
frequency = "10 GHz"

[array]
layout = "linear"
elements = 12
spacing = "0.5 lambda"

[[beam]]
theta = 0

[goal]
cut_phi = 0
main_lobe_half_width = 14
max_sll = "-22 dB"

[search]
effort = 0.01
"""


@pytest.fixture
def line_file(tmp_path, monkeypatch):
    """A small line array in the current folder, with a brief search."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.toml").write_text(LINE)
    return "line.toml"


@pytest.fixture
def line(line_file):
    return load(line_file)


@pytest.fixture
def notices():
    """A control, with the texts of the notices that it heard as `texts`."""
    texts = []
    control = Control(lambda event: isinstance(event, Notice) and texts.append(event.text))
    control.texts = texts
    return control
