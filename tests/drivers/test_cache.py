import pytest

from drivers.cache import cache_entry, filling
from drivers.errors import HaloError


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("HALO_CACHE", str(tmp_path / "cache"))
    return cache_entry("test", {"a": 1, "b": [2.5]})


def test_only_the_keys_contents_name_the_entry(entry):
    assert cache_entry("test", {"b": [2.5], "a": 1}) == entry
    assert cache_entry("test", {"a": 1, "b": [2.6]}) != entry


def test_an_interrupted_write_leaves_nothing(entry):
    with pytest.raises(KeyboardInterrupt), filling(entry) as folder:
        (folder / "half").touch()
        raise KeyboardInterrupt
    assert not list(entry.parent.iterdir())


def test_the_first_of_two_writers_wins(entry):
    with filling(entry) as slow:
        (slow / "result").write_text("slow")
        with filling(entry) as quick:
            (quick / "result").write_text("quick")
    assert (entry / "result").read_text() == "quick"
    assert list(entry.parent.iterdir()) == [entry]


def test_an_unwritable_cache_names_the_fix(entry, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(HaloError, match="set HALO_CACHE"), filling(entry):
        pass
