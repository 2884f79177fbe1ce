import os

import numpy as np
import pytest

from drivers.control import Control, Progress, Readout
from drivers.errors import InputError, InstrumentError, Stopped
from halo.jobs.resume import resume
from halo.runs import open_run
from tests.halo.runs import benches
from tests.halo.runs.benches import POINTS, SlowBench, climb, open_bench_with, stop_after


def test_run_file_holds_the_whole_story(project, out):
    bench = SlowBench(project)
    changed = project.with_values({"beam.0.theta": 10})
    outcome = climb(changed, {"pair": (1, 2)}, backend=bench, seed=7, out=out)
    run = open_run(out)
    assert (run.command, run.seed, run.status, run.backend) == ("climb", 7, "finished", "bench")
    assert run.options == {"pair": [1, 2]}
    assert run.project.spec == changed.spec
    assert run.versions["numpy"] == np.__version__
    assert run.instruments == {"receiver": "test bench"}
    assert [batch.label for batch in run.readings] == ["step 0", "step 1", "step 2"]
    np.testing.assert_array_equal([b.values for b in run.readings], outcome.arrays["trail"])
    assert [(step.stage, step.done) for step in run.progress] == [("climb", n) for n in (1, 2, 3)]
    assert ("warning", "climbing") in [(entry.level, entry.text) for entry in run.log]
    assert run.summary == outcome.summary and run.summary["cuts"] == 12
    assert not bench.closed


def test_a_reading_is_in_the_file_before_anyone_hears_of_it(project, out):
    stored, counted = [], []

    def listen(event):
        if isinstance(event, Readout):
            stored.append(open_run(out).points)
        elif isinstance(event, Progress) and event.stage == "step 0":
            counted.append((event.done, event.total))

    climb(project, backend=SlowBench(project), out=out, control=Control(listen))
    assert stored == list(range(1, POINTS + 1))
    assert counted == [(done, 12) for done in range(1, 13)]


def test_nothing_is_written_without_a_name(project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert climb(project).summary["cuts"] == 12
    assert not list(tmp_path.iterdir())


def test_failure_is_stored_and_a_named_backend_closed(project, out, monkeypatch):
    bench = SlowBench(project, lasts=5)
    open_bench_with(monkeypatch, lambda *_: bench)
    with pytest.raises(InstrumentError, match="5 values are stored; to carry on: halo resume"):
        climb(project, backend="bench", out=out)
    run = open_run(out)
    assert (run.status, run.points, run.outcome) == ("failed", 5, None)
    assert "InstrumentError: the receiver does not answer" in run.error
    assert bench.closed


def test_stop_and_ctrl_c_are_not_failures(project, out):
    with pytest.raises(Stopped):
        climb(project, backend=SlowBench(project), out=out, control=stop_after(5))
    assert (open_run(out).status, open_run(out).points) == ("stopped", 5)

    def interrupt(event):
        if isinstance(event, Readout):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resume(out, backend=SlowBench(project), control=Control(interrupt))
    assert (open_run(out).status, open_run(out).points) == ("stopped", 6)


def test_bad_input_leaves_no_file_and_spares_the_one_to_be_overwritten(project, out, tmp_path):
    bad = {"save": str(tmp_path / "absent" / "codes.txt")}
    with pytest.raises(InputError, match="folder that exists"):
        climb(project, bad, out=out)
    assert not list(tmp_path.iterdir())
    out.write_bytes(b"yesterday")
    with pytest.raises(InputError, match="folder that exists"):
        climb(project, bad, out=out, overwrite=True)
    assert list(tmp_path.iterdir()) == [out] and out.read_bytes() == b"yesterday"


def test_bad_input_after_a_reading_keeps_the_file(project, out, monkeypatch):
    whole = benches.Climb.__call__

    def late(job, session):
        whole(job, session)
        raise InputError("late")

    monkeypatch.setattr(benches.Climb, "__call__", late)
    with pytest.raises(InputError):
        climb(project, out=out)
    assert open_run(out).points == POINTS


def test_second_writer_never_reaches_the_instruments(project, out, monkeypatch):
    open_bench_with(monkeypatch, lambda *_: pytest.fail("opened the bench"))
    refused = []

    def intrude(event):
        if isinstance(event, Readout) and not refused:
            with pytest.raises(InputError, match="still going"):
                climb(project, out=out, overwrite=True)
            with pytest.raises(InputError, match="still going"):
                resume(out)
            refused.append(True)

    climb(project, backend=SlowBench(project), out=out, control=Control(intrude))
    assert refused and open_run(out).points == POINTS
    with pytest.raises(InputError, match="already exists"):
        climb(project, out=out)


@pytest.mark.skipif(os.name != "posix", reason="Windows refuses to delete an open file")
def test_run_deleted_while_live_comes_back_whole(project, out):
    control = Control(lambda event: out.unlink(missing_ok=True))
    climb(project, backend=SlowBench(project), out=out, control=control)
    assert open_run(out).points == POINTS


def test_only_storable_seeds_are_taken(project):
    with pytest.raises(InputError, match="seed"):
        climb(project, seed=2**64)
