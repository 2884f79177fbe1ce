import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from drivers.cache import cache_root
from drivers.control import Control
from drivers.errors import InstrumentError, Stopped
from sim_backends.array.layouts import lattice
from sim_backends.nec.dipoles import Dipoles, dipole_array
from sim_backends.nec.embedded import embedded_patterns
from sim_backends.nec.solver import Nec2c

DIPOLES = Dipoles(0.47, 1e-3)
PAIR = dipole_array(lattice(2, 1, 0.5, 1), DIPOLES)
SLOW = dipole_array(lattice(14, 14, 0.5, 0.6), DIPOLES)
HZ = (3e8,)


def test_a_second_export_comes_from_the_cache_bit_for_bit():
    solver = Nec2c()
    first, s_first = embedded_patterns(solver, PAIR, HZ)
    again, s_again = embedded_patterns(Nec2c(program="absent"), PAIR, HZ)
    assert solver.calls == 1
    assert np.array_equal(first.series[3e8], again.series[3e8])
    assert np.array_equal(s_first, s_again)


def test_whatever_changes_the_solve_misses_the_cache():
    solver = Nec2c()
    embedded_patterns(solver, PAIR, HZ)
    embedded_patterns(solver, PAIR, (3.0001e8,))
    embedded_patterns(solver, dipole_array(lattice(2, 1, 0.50001, 1), DIPOLES), HZ)
    for change in ({"radius_m": 2e-3}, {"segments": 9}, {"impedance_ohm": 75}, {"axis": "z"}):
        structure = dipole_array(lattice(2, 1, 0.5, 1), replace(DIPOLES, **change))
        embedded_patterns(solver, structure, HZ)
    assert solver.calls == 7


def test_a_damaged_entry_is_solved_again():
    solver = Nec2c()
    _, before = embedded_patterns(solver, PAIR, HZ)
    (stored,) = cache_root().rglob("*.npz")
    stored.write_bytes(stored.read_bytes()[:300])
    assert np.array_equal(embedded_patterns(solver, PAIR, HZ)[1], before)
    embedded_patterns(solver, PAIR, HZ)
    assert solver.calls == 2


@pytest.mark.parametrize("ending", ["deadline", "stop"])
def test_a_long_solve_is_ended_and_leaves_nothing(ending, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    solver = Nec2c(timeout_s=0.01 if ending == "deadline" else 600, control=Control())
    solver.control.stop()
    with pytest.raises(InstrumentError if ending == "deadline" else Stopped):
        embedded_patterns(solver, SLOW, HZ)
    assert started[0].returncode not in (None, 0)
    assert not list(cache_root().glob("*/*"))


def test_a_missing_program_is_named_with_the_fix():
    with pytest.raises(InstrumentError, match="apt install nec2c"):
        embedded_patterns(Nec2c(program="no-such-nec"), PAIR, HZ)


def test_nec2cs_own_complaint_is_passed_on():
    broken = replace(PAIR, loads=("LD 4 9 1 1 50 0",))
    with pytest.raises(InstrumentError, match="NO SEGMENT HAS AN ITAG"):
        embedded_patterns(Nec2c(), broken, HZ)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a script that runs as a program")
def test_output_cut_short_is_an_error_not_a_pattern(tmp_path):
    script = tmp_path / "full-disk"
    script.write_text(
        '#!/bin/sh\nnec2c "$@"\n'
        "head -c $(($(wc -c <out.txt) - 2000)) out.txt >cut\nmv cut out.txt\n"
    )
    script.chmod(0o755)
    with pytest.raises(InstrumentError, match="cut short"):
        embedded_patterns(Nec2c(program=str(script)), PAIR, HZ)
