import json
import re
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from calibration.drift.step import REFERENCES, REPEATS, measure_step
from drivers.backend import Request
from drivers.errors import HaloError, InputError, InstrumentError, Stopped
from halo.cli import main
from halo.jobs.calibrate import calibrate
from halo.jobs.optimize import optimize
from halo.jobs.replay import replay
from halo.jobs.resume import resume
from halo.project import load
from halo.runs import open_run
from tests.halo.runs import benches
from tests.halo.runs.benches import POINTS, SlowBench, climb, open_bench_with, stop_after

NOISE = 1e-3


def break_off(project, out, lasts=17, options=None, **bench):
    with pytest.raises(InstrumentError):
        bench = SlowBench(project, lasts, **bench)
        climb(project, options or {}, backend=bench, out=out, overwrite=True)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(first=st.integers(0, POINTS - 1), more=st.lists(st.integers(0, 13), max_size=2))
def test_any_breaks_give_the_unbroken_result_with_no_reading_repeated(project, out, first, more):
    unbroken = climb(project, backend=SlowBench(project))
    break_off(project, out, first)
    later = [SlowBench(project, lasts) for lasts in (*more, np.inf)]
    for bench in later:
        with suppress(InstrumentError):
            outcome = resume(out, backend=bench)
    assert first + sum(len(bench.labels) for bench in later) == POINTS
    assert outcome.summary == unbroken.summary
    np.testing.assert_equal(outcome.arrays, unbroken.arrays)
    run = open_run(out)
    assert (run.status, run.points, len(run.progress)) == ("finished", POINTS, 3)
    assert [entry.text for entry in run.log].count("climbing") == 1
    assert run.error is None


def test_finished_run_is_left_untouched(project, out):
    outcome = climb(project, out=out)
    before = out.read_bytes()
    assert resume(out).summary == outcome.summary
    assert out.read_bytes() == before


def test_what_a_user_added_to_the_file_survives(project, out):
    break_off(project, out)
    with h5py.File(out, "a") as file:
        file["notes"] = "chamber 2"
        file.attrs["operator"] = "day shift"
    resume(out, backend=SlowBench(project))
    with h5py.File(out) as file:
        assert (file["notes"][()], file.attrs["operator"]) == (b"chamber 2", "day shift")


def test_steady_bench_is_checked_and_left_uncorrected(project, out):
    break_off(project, out, noise=NOISE)
    bench = SlowBench(project, noise=NOISE, clock_s=9e4)
    resume(out, backend=bench)
    checks = bench.labels.count("drift check")
    assert bench.labels[0] == "drift check" and 0 < checks <= REFERENCES * REPEATS
    assert len(bench.labels) - checks == POINTS - 17
    run = open_run(out)
    assert any(entry.text.startswith("no drift") for entry in run.log)
    assert len(run.references) == 1 and len(run.readings) == 3
    times = np.sort(np.concatenate([batch.time_s.ravel() for batch in run.readings]))
    np.testing.assert_array_equal(times, np.arange(1, POINTS + 1))
    assert replay(out).exact


@pytest.mark.parametrize("power", [False, True])
def test_a_remade_connection_is_divided_out(project, out, power):
    break_off(project, out, noise=NOISE, power=power)
    gain = 0.9 * np.exp(0.7j)
    resume(out, backend=SlowBench(project, gain=gain, noise=NOISE, power=power, clock_s=50))
    run = open_run(out)
    for batch in run.readings:
        truth = SlowBench(project).field(Request(batch.settings, batch.directions))
        read, truth = (np.sqrt(batch.values), np.abs(truth)) if power else (batch.values, truth)
        np.testing.assert_allclose(read, truth, atol=8 * NOISE)
    said = r"-0\.9\d dB since" if power else r"-0\.9\d dB and \+40\.\d°"
    assert any(re.search(said, entry.text) and entry.level == "warning" for entry in run.log)


def test_a_dead_link_stops_the_resume_until_accepted(project, out):
    break_off(project, out, noise=NOISE)
    bench = SlowBench(project, gain=0.01, noise=NOISE, clock_s=50)
    with pytest.raises(HaloError, match=r"moved by -\d\d\.\d\d dB(.|\n)*--accept-drift"):
        resume(out, backend=bench)
    assert set(bench.labels) == {"drift check"}
    resume(out, backend=bench, accept_drift=True)
    assert open_run(out).status == "finished"


def test_references_in_the_noise_prove_nothing_and_it_says_so(project, out):
    break_off(project, out, noise=2.0)
    resume(out, backend=SlowBench(project, noise=2.0, clock_s=50))
    assert any("too near the noise" in entry.text for entry in open_run(out).log)


def test_a_change_that_is_not_one_gain_is_not_correctable():
    before = np.array([4, 3j, -2, 3 + 1j]).reshape(4, 1, 1, 1)
    now = np.tile(before * np.array([1, 1.3, 1, 0.8]).reshape(4, 1, 1, 1), (REPEATS, 1, 1, 1))
    drift = measure_step(before, now)
    assert drift.moved and not drift.correctable


@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_noise_is_rarely_taken_for_drift(noise):
    rng = np.random.default_rng(0)

    def read(count):
        return 1 + noise * rng.normal(size=(count, 1, 1, 2)).view(complex)

    alarms = sum(measure_step(read(4), read(4 * REPEATS)).moved for _ in range(500))
    assert alarms <= 2


def test_another_receiver_or_job_is_refused_without_harm(project, out, monkeypatch):
    break_off(project, out)
    with pytest.raises(InputError, match="complex_readings = True"):
        resume(out, backend=SlowBench(project, power=True))
    with pytest.raises(InputError, match=r"beam\.0\.theta cannot change"):
        resume(out, backend=SlowBench(project), changes={"beam.0.theta": 5})
    bench = SlowBench(project)
    with monkeypatch.context() as patch, pytest.raises(HaloError, match=r"batch 1 .* direction 2"):
        patch.setattr(benches, "CUT", benches.Directions.of([-20, 0, 25], 0))
        resume(out, backend=bench)
    assert not bench.labels and open_run(out).points == 17
    assert resume(out, backend=bench).summary["cuts"] == 12


def test_a_renumbered_port_is_used_and_remembered(project, out, monkeypatch):
    break_off(project.with_values({"bench.abfm.port": "COM5"}), out)
    ports = []

    def open_backend(project, seed, control):
        ports.append(project.spec.bench.abfm.port)
        return SlowBench(project, lasts=10)

    open_bench_with(monkeypatch, open_backend)
    assert main(["resume", str(out), "--set", "bench.abfm.port=COM6"]) == 1
    assert main(["resume", str(out)]) == 0
    assert ports == ["COM6", "COM6"]


def test_output_goes_where_it_was_meant_to_and_destroys_nothing(
    project, out, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    break_off(project, out, options={"save": "codes.txt"})
    (tmp_path / "codes.txt").write_text("written since")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    outcome = resume(out, backend=SlowBench(project))
    assert (tmp_path / "codes.txt").read_text() == str(outcome.arrays["codes"])
    assert (tmp_path / "codes.txt.1.bak").read_text() == "written since"


def test_direct_search_resumes_to_the_codes_of_an_unbroken_one(out, capsys):
    project = load("ka-single-0").with_values({"search.population": 12, "search.generations": 8})
    unbroken = optimize(project, method="pso", loop="direct", seed=3)
    with pytest.raises(Stopped):
        optimize(project, method="pso", loop="direct", seed=3, out=out, control=stop_after(4))
    assert main(["resume", str(out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == unbroken.summary | {"run": str(out)}
    np.testing.assert_equal(open_run(out).outcome.arrays, unbroken.arrays)


def test_calibration_on_the_wired_virtual_bench_resumes(project, out, tmp_path):
    saved = tmp_path / "array.cal.h5"
    project = project.with_values({"calibration.tables": False, "calibration.check_cables": False})
    unbroken = calibrate(project, backend="virtual-bench")
    with pytest.raises(Stopped):
        calibrate(project, backend="virtual-bench", save=saved, out=out, control=stop_after(40))
    outcome = resume(out)
    assert saved.is_file() and open_run(out).references
    assert outcome.summary["readings"] == unbroken.summary["readings"]
    np.testing.assert_allclose(outcome.arrays["gain"], unbroken.arrays["gain"], atol=0.05)
    written = saved.stat().st_mtime_ns
    assert replay(out).exact and saved.stat().st_mtime_ns == written
