import pytest

from halo.jobs.recorded import JOBS
from tests.halo.runs import benches


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A four-element line, with the tests' own job available as `climb`."""
    monkeypatch.setitem(JOBS, "climb", benches.Climb.model_validate)
    return benches.line_project(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run.h5"
