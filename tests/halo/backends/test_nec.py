import subprocess
from contextlib import closing

import numpy as np
import pytest

import halo
from halo.backends.nec import diagnose, open_backend
from halo.project import parse_project
from tests.sim_backends.nec.conftest import nec2c_and_a_cold_cache  # noqa: F401

LINE = """
frequency = "300 MHz"
backend = "nec"
[array]
layout = "linear"
elements = 6
spacing = "0.5 m"
[element]
type = "dipole"
length = "0.47 m"
[[beam]]
theta = 15
phi = 0
[goal]
cut_phi = 0
max_sll = -20
[search]
effort = 0.1
"""


@pytest.fixture
def line(tmp_path):
    return parse_project(LINE, "line.toml", tmp_path)


def azimuth_cut_from_nec2c(folder, excitations):
    """The ring written out from its description and solved with no code of halo's: dB at 0.1°."""
    wavelength = 299.792458 / 1030
    radius, angles = 64 * 0.605 / (2 * np.pi), np.radians(2.8125 + np.array([0, -1.875, 0, 1.875]))
    wires = zip(
        [1, 0, 0, 0],
        [11, 18, 18, 18],
        radius - np.array([0, 0.25, 0.25, 0.25]),
        angles,
        strict=True,
    )
    cards = ["CE"]
    for tag, segments, r, angle in wires:
        xy, half = f"{r * np.cos(angle):.7f} {r * np.sin(angle):.7f}", 0.23 if tag else 0.375
        cards.append(f"GW {tag} {segments} {xy} {-half} {xy} {half} {0.0015 / wavelength:.7f}")
    cards += ["GR 1 64", f"GS 0 0 {wavelength}", "GE 0", "KH 0 0 0 0 99", "FR 0 1 0 0 1030 0"]
    cards += [f"LD 4 {n + 1} 6 6 50 0" for n in range(64)]
    cards += [f"EX 0 {n + 1} 6 0 {w.real:.7f} {w.imag:.7f}" for n, w in enumerate(excitations) if w]
    cards += ["RP 0 1 3600 1000 90 -135 0 0.1", "EN"]
    (folder / "ring.nec").write_text("\n".join(cards) + "\n")
    subprocess.run(["nec2c", "-iring.nec", "-oring.out"], cwd=folder, check=True, timeout=300)
    rows = (folder / "ring.out").read_text().split("RADIATION PATTERNS")[1].splitlines()[5:3605]
    field = np.array([float(row.split()[-4]) for row in rows])
    return 20 * np.log10(field / field.max())


@pytest.mark.slow
def test_the_l_band_ring_meets_the_papers_goal_in_two_solver_runs(tmp_path):
    project = halo.load("lband-nec")
    with closing(open_backend(project, 0, halo.Control())) as backend:
        result = halo.optimize(project, backend=backend)
    assert backend.solver_calls == 2
    assert result.met and result.summary["disagreement_db"] < 0.1

    level = azimuth_cut_from_nec2c(tmp_path, result.excitations[0])
    rising, falling = level[1800::-1], level[1800:]
    nulls = [np.flatnonzero(np.diff(side) > 0)[0] for side in (rising, falling)]
    sides = list(zip((rising, falling), nulls, strict=True))
    sll_db = max(side[null:].max() for side, null in sides)
    hpbw_deg = sum(np.interp(3, -side[:null], 0.1 * np.arange(null)) for side, null in sides)
    assert sll_db <= -25 and hpbw_deg <= 7.0
    assert sll_db == pytest.approx(result.sll_db, abs=0.05)


def test_a_deck_needs_no_array_table_and_does_as_well(line, tmp_path):
    wires = [
        f"GW {n + 1} 11 {x} -0.235 0 {x} 0.235 0 0.001"
        for n, x in enumerate(np.arange(6) / 2 - 1.25)
    ]
    sources = [f"EX 0 {n + 1} 6 0 1 0" for n in range(6)]
    (tmp_path / "line.nec").write_text("\n".join([*wires, "GE 0", "KH 0 0 0 0 99", *sources]))
    from_deck = halo.optimize(
        line.with_values({"array": None, "element": None, "nec.deck": "line.nec"})
    )
    drawn = halo.optimize(line.with_values({"coupling.wire_radius": "1 mm"}))
    assert from_deck.met and from_deck.positions_m == pytest.approx(drawn.positions_m, abs=1e-4)
    assert from_deck.sll_db == pytest.approx(drawn.sll_db, abs=1.0)


def test_the_direct_loop_solves_a_generation_in_one_run(line):
    project = line.with_values({"search.population": 15, "search.generations": 12})
    with closing(open_backend(project, 0, halo.Control())) as backend:
        result = halo.optimize(project, backend=backend, loop="direct", method="pso")
    assert result.summary["cuts"] == 181 and backend.solver_calls <= 14
    assert result.sll_db < result.summary["steered_sll_db"]


@pytest.mark.parametrize("reflector", ["plane", "rods"])
def test_a_reflector_adds_about_three_decibels(line, reflector):
    values = {"nec.reflector": reflector} | ({"nec.rods": 3} if reflector == "rods" else {})
    bare, backed = (halo.optimize(each).summary for each in (line, line.with_values(values)))
    assert 2 < backed["directivity_dbi"] - bare["directivity_dbi"] < 4.5


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nec.segments": 10}, "nec.segments: must be odd"),
        ({"nec.rods": 3}, "nec.rods: does not apply"),
        ({"nec.deck": "a.nec", "nec.reflector": "plane"}, "nec.reflector: does not apply"),
        ({"element.axis": "x", "element.length": "0.5 m"}, "nec: the dipole of element 0 touches"),
    ],
)
def test_errors_name_the_file_and_key(line, values, message):
    with pytest.raises(halo.InputError, match=f"line.toml: {message}"):
        open_backend(line.with_values(values), 0, halo.Control())


def test_dipoles_stand_in_for_other_elements_with_a_warning(line):
    events = []
    open_backend(line.with_values({"element": None}), 0, halo.Control(events.append))
    assert "stand in for the isotropic" in events[0].text


def test_the_doctor(line, monkeypatch):
    assert [each.status for each in diagnose(line, halo.Control())] == ["ok", "ok"]
    monkeypatch.setenv("HALO_NEC2C", "no-such-nec")
    (finding,) = diagnose(line, halo.Control())
    assert finding.status == "failed" and "install nec2c" in finding.text
