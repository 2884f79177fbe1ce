import os
from pathlib import Path

# Workers run side by side, so threaded BLAS would only make them fight for cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("halo", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("halo")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the third-party data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep solver results out of the user's own cache."""
    os.environ["HALO_CACHE"] = str(tmp_path_factory.mktemp("cache"))
