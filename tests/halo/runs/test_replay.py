import json
import shutil

import h5py
import pytest

from drivers.errors import InputError, InstrumentError
from halo.cli import main
from halo.jobs.optimize import optimize
from halo.jobs.replay import replay
from halo.project import load, parse_project
from halo.runs import Outcome, inputs, open_run, write_run
from halo.runs.divergence import ROUNDING, outcome_difference
from tests.halo.runs.benches import SlowBench, climb, open_bench_with

POSITIONS = "x_m,y_m,z_m\n0,0,0\n0.015,0,0\n0.03,0,0\n{},0,0\n"


@pytest.fixture
def recorded(project, out, monkeypatch):
    open_bench_with(monkeypatch, lambda *_: pytest.fail("opened the bench"))
    return climb(project, backend=SlowBench(project, noise=0.01), out=out)


def test_noisy_bench_run_is_reproduced_with_no_bench(recorded, out, capsys):
    before = out.read_bytes()
    assert main(["replay", str(out), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["reproduced"] and printed["exact"] and printed["divergence"] is None
    assert printed["peak"] == recorded.summary["peak"]
    assert out.read_bytes() == before


def test_changed_reading_is_traced_to_the_first_batch_it_affects(recorded, out, capsys):
    first = open_run(out).readings[0]
    loser = int(first.power()[:, 0, 1].argmin())
    with h5py.File(out, "r+") as file:
        rows = file["readings"][:]
        rows["value"][(rows["setting"] == loser) & (rows["direction"] == 1)] = 100
        file["readings"][:] = rows
    assert main(["replay", str(out)]) == 1
    assert "diverges at batch 2 (step 1): setting 0, channel" in capsys.readouterr().err


def test_changed_result_is_named_with_the_software_that_changed(recorded, out):
    with h5py.File(out, "r+") as file:
        file["result/arrays/codes"][2] += 1
        file["versions"][()] = json.dumps({"numpy": "1.0"})
    found = replay(out)
    assert not found.reproduced and found.batches == 3
    assert found.divergence.startswith("result codes[2] is") and "numpy 1.0 →" in found.divergence


def test_rounding_is_told_from_a_difference():
    def outcome(level, calls=0):
        return Outcome({"beams": [{"db": level, "x": float("nan")}], "solver_calls": calls})

    assert outcome_difference(outcome(1.0), outcome(1.0, 5), 0.0) is None
    assert outcome_difference(outcome(1 + 1e-13), outcome(1.0), ROUNDING) is None
    assert outcome_difference(outcome(1 + 1e-13), outcome(1.0), 0.0)
    assert outcome_difference(outcome(1.1), outcome(1.0), ROUNDING).startswith(
        "summary.beams[0].db"
    )


def test_unfinished_run_replays_as_far_as_it_goes(project, out, capsys):
    with pytest.raises(InstrumentError):
        climb(project, backend=SlowBench(project, lasts=30), out=out)
    found = replay(out)
    assert (found.batches, found.divergence, found.reproduced) == (2, None, False)
    assert main(["replay", str(out)]) == 0
    assert "halo resume" in capsys.readouterr().out
    assert main(["follow", str(out)]) == 1
    assert "failed with 30 values" in capsys.readouterr().out


def test_imported_readings_have_no_job_to_rerun(project, out):
    write_run(out, [], SlowBench(project).capabilities, project=project)
    with pytest.raises(InputError, match="--backend replay"):
        replay(out)


def record_with_positions(folder, absolute=False):
    (folder / "data").mkdir(parents=True)
    (folder / "job").mkdir()
    table = folder / "data" / "positions.csv"
    table.write_text(POSITIONS.format(0.05))
    named = table.as_posix() if absolute else "../data/positions.csv"
    (folder / "job" / "p.toml").write_text(f'frequency = "10 GHz"\n[array]\npositions = "{named}"')
    climb(load(folder / "job" / "p.toml"), out=folder / "job" / "run.h5")
    return folder / "job" / "run.h5", table


@pytest.mark.parametrize("absolute", [False, True])
def test_replay_outlives_its_input_files(project, tmp_path, absolute):
    run, table = record_with_positions(tmp_path / "lab", absolute)
    table.write_text(POSITIONS.format(0.07))
    assert replay(run).exact
    moved = shutil.move(run, tmp_path / "moved.h5")
    shutil.rmtree(tmp_path / "lab")
    assert replay(moved).exact


@pytest.mark.parametrize("absolute", [False, True])
def test_input_too_large_to_store_is_found_by_checksum(project, tmp_path, monkeypatch, absolute):
    monkeypatch.setattr(inputs, "EMBED_BYTES", 0)
    record_with_positions(tmp_path / "lab", absolute)
    desk = (tmp_path / "lab").rename(tmp_path / "desk")
    assert replay(desk / "job" / "run.h5").exact
    (desk / "data" / "positions.csv").write_text(POSITIONS.format(0.07))
    with pytest.raises(InputError, match=r"positions\.csv, which has changed or gone"):
        replay(desk / "job" / "run.h5")
    (desk / "job" / "positions.csv").write_text(POSITIONS.format(0.05))
    assert replay(desk / "job" / "run.h5").exact


def test_export_whose_files_name_each_other_is_restored(project, tmp_path, shared, monkeypatch):
    monkeypatch.setattr(inputs, "EMBED_BYTES", 10**7)
    folder = shutil.copytree(shared / "data" / "hfss" / "patch_2x2", tmp_path / "export")
    (tmp_path / "p.toml").write_text('frequency = "21 GHz"\n[array]\npatterns = "export"')
    climb(load(tmp_path / "p.toml"), out=tmp_path / "run.h5")
    folder.rename(tmp_path / "gone")
    assert replay(tmp_path / "run.h5").exact


def test_hfss_run_replays_with_no_aedt_project_or_cache(out, tmp_path, monkeypatch):
    pytest.importorskip("ansys.aedt.core")
    from tests.drivers.hfss.fake_aedt import Aedt
    from tests.drivers.hfss.fake_designs import Line

    aedt = Aedt(monkeypatch, tmp_path, Line())
    values = {"hfss": {"project": aedt.path.name, "ports": list(aedt.design.names), "step": 6}}
    text = 'frequency = "10 GHz"\n[goal]\ncut_phi = 0\n[search]\neffort = 0.02'
    optimize(parse_project(text, "p.toml", aedt.path.parent, values), backend="hfss", out=out)
    aedt.path.unlink()
    monkeypatch.setattr("halo.backends.hfss.open_backend", lambda *_: pytest.fail("opened HFSS"))
    assert replay(out).exact
