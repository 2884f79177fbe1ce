import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.backend import Capabilities, Readings, Settings
from drivers.directions import Directions
from drivers.errors import InputError
from halo.runs import Outcome, list_runs, open_run, write_run


def random_batch(rng, capabilities, count, directions, label="batch"):
    def codes(states):
        shape = (count, capabilities.channels)
        return rng.integers(states, size=shape) if states else rng.normal(size=shape)

    shape = (count, len(capabilities.frequencies_hz), directions, capabilities.polarisations)
    values = rng.normal(size=shape) + (
        1j * rng.normal(size=shape) if capabilities.complex_readings else 0
    )
    time_s = rng.random((count, directions))
    missing = rng.random((count, directions)) < 0.2
    time_s[missing] = np.nan
    return Readings(
        Settings.of(codes(capabilities.phase_states), codes(capabilities.atten_states), codes(2)),
        Directions.of(rng.normal(size=directions), rng.normal(size=directions)),
        np.where(missing[:, None, :, None], np.nan, values),
        time_s,
        (rng.random(missing.shape) < 0.5) & ~missing,
        label,
    )


ABLE = Capabilities("import", 4, 32, 1, (28e9,), fixed_direction=(0.0, 0.0))


@pytest.fixture
def small_run(tmp_path):
    path = tmp_path / "run.h5"
    write_run(path, [random_batch(np.random.default_rng(0), ABLE, 8, 5)], ABLE)
    return path


@given(
    channels=st.integers(1, 5),
    states=st.tuples(*[st.sampled_from([0, 1, 32, 256, 257, 65536])] * 2),
    frequencies=st.integers(1, 3),
    polarisations=st.integers(1, 2),
    is_complex=st.booleans(),
    shapes=st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), max_size=4),
    label=st.text(),
)
def test_readings_come_back_bit_for_bit(
    tmp_path_factory, channels, states, frequencies, polarisations, is_complex, shapes, label
):
    hertz = tuple(1e9 * (n + 1) for n in range(frequencies))
    capabilities = Capabilities("import", channels, *states, hertz, polarisations, is_complex)
    rng = np.random.default_rng(1)
    batches = [random_batch(rng, capabilities, *shape, label) for shape in shapes]
    path = tmp_path_factory.mktemp("runs") / "run.h5"
    write_run(path, batches, capabilities)
    run = open_run(path)
    assert vars(run.capabilities) == vars(capabilities)
    for stored, batch in zip(run.readings, batches, strict=True):
        assert stored.label == label
        np.testing.assert_equal(vars(stored.settings), vars(batch.settings))
        np.testing.assert_equal(vars(stored.directions), vars(batch.directions))
        for name in ("values", "time_s", "predicted"):
            np.testing.assert_array_equal(getattr(stored, name), getattr(batch, name))


def test_outcome_round_trips(tmp_path):
    arrays = {
        "codes": np.arange(9000).reshape(3, -1),
        "beam/field": np.array([1 + 2j]),
        "names": np.array(["Σ", "difference"]),
        "scalar": np.array(2.5),
        "empty": np.zeros((0, 3)),
        "on": np.array([True, False]),
    }
    write_run(tmp_path / "r.h5", [], ABLE, outcome=Outcome({"sll_db": np.float64(-23.5)}, arrays))
    outcome = open_run(tmp_path / "r.h5").outcome
    assert outcome.summary == {"sll_db": -23.5}
    np.testing.assert_equal(outcome.arrays, arrays)


def test_small_run_is_small_and_leaves_nothing_beside_it(small_run):
    assert small_run.stat().st_size < 20_000
    assert [path.name for path in small_run.parent.iterdir()] == ["run.h5"]


def test_existing_file_is_replaced_only_when_asked(small_run):
    before = small_run.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        write_run(small_run, [], ABLE)
    assert small_run.read_bytes() == before
    write_run(small_run, [], ABLE, overwrite=True)
    assert open_run(small_run).points == 0


def test_failed_overwrite_keeps_the_old_run(small_run):
    before = small_run.read_bytes()
    with pytest.raises(TypeError):
        write_run(small_run, [], ABLE, outcome=Outcome({"x": object()}), overwrite=True)
    assert small_run.read_bytes() == before


def test_bad_destinations_are_named(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        write_run(tmp_path / "absent" / "run.h5", [], ABLE)
    with pytest.raises(InputError, match="is not a file"):
        write_run(tmp_path, [], ABLE, overwrite=True)


def test_other_files_are_refused_by_cause(small_run, tmp_path):
    other = tmp_path / "other.h5"
    with pytest.raises(InputError, match=r"cannot read .*other\.h5"):
        open_run(other)
    for content in (b"", b"frequency = 1\n"):
        other.write_bytes(content)
        with pytest.raises(InputError, match="not a halo run file"):
            open_run(other)
    h5py.File(other, "w").close()
    with pytest.raises(InputError, match="not a halo run file"):
        open_run(other)
    other.write_bytes(small_run.read_bytes()[:-100])
    with pytest.raises(InputError, match="not copied whole"):
        open_run(other)
    with h5py.File(small_run, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"format 2 .* upgrade halo"):
        open_run(small_run)


def test_capabilities_added_by_a_later_release_are_ignored(small_run):
    with h5py.File(small_run, "r+") as file:
        file["capabilities"][()] = json.dumps(json.loads(file["capabilities"][()]) | {"new": 1})
    assert open_run(small_run).capabilities.fixed_direction == (0.0, 0.0)


def test_listing_is_newest_first_and_skips_other_files(small_run, tmp_path):
    write_run(tmp_path / "later.H5", [], ABLE, outcome=Outcome({"met": True}))
    with h5py.File(small_run, "r+") as file:
        file.attrs["started"] = "2020-01-01T00:00:00+00:00"
    (tmp_path / "notes.h5").write_text("not HDF5")
    (tmp_path / "folder.h5").mkdir()
    later, first = list_runs(tmp_path)
    assert (later.path.name, later.summary, later.status) == ("later.H5", {"met": True}, "finished")
    assert first.points == np.isfinite(open_run(small_run).readings[0].time_s).sum()
