import os
import shutil

import pytest


@pytest.fixture(autouse=True)
def nec2c_and_a_cold_cache(tmp_path, monkeypatch):
    if shutil.which("nec2c") is None and not os.environ.get("CI"):
        pytest.skip("nec2c is not installed")
    monkeypatch.setenv("HALO_CACHE", str(tmp_path / "cache"))
