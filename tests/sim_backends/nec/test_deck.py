import numpy as np
import pytest

from drivers.angle_grids import cover
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.layouts import cylinder, lattice
from sim_backends.nec.deck import read_deck
from sim_backends.nec.dipoles import Dipoles, dipole_array
from sim_backends.nec.embedded import embedded_patterns
from sim_backends.nec.solver import Case, Nec2c

HZ = 3e8
PAIR = """CM two dipoles, in millimetres
CE
GW 1 11 -250 -235 0 -250 235 0 1
GW 2 11 250 -235 0 250 235 0 1
GS 0 0 0.001
GE 0
FR 0 1 0 0 146 0
EX 0 1 6 0 1 0
EX 0 2 6 0 0.3 0.2
RP 0 1 361 1000 90 0 0 1
EN
"""
RING = "GW 1 11 0.6 0 -0.235 0.6 0 0.235 0.001\nGR 1 3\n{}GE 0\n"
THREE = "EX 0 1 6 0 1 0\nEX 0 2 6 0 1 0\nEX 0 3 6 0 1 0\n"
RAISED = "GW 1 9 0 -0.24 0.6 0 0.24 0.6 0.001\nGW 2 9 0.5 0 0.3 0.5 0 0.78 0.001\n"
TWO = "EX 0 1 5 0 1 0\nEX 0 2 5 0 1 0\n"
UPWARD = Directions.of(np.array([0, 13.3, -41.7, 77.7, 88.2])[:, None], [7, 131, 290])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "array.nec").write_bytes(text.encode(encoding))
        return read_deck(tmp_path / "array.nec", Nec2c(), 1.0, 50.0)

    return read


@pytest.mark.parametrize(
    ("text", "layout", "order"),
    [
        (PAIR, lattice(2, 1, 0.5, 1), 1),
        (RING.format("") + "KH 0 0 0 0 9\n" + THREE, cylinder(3, 0.6), 3),
    ],
)
def test_a_deck_gives_what_the_same_generated_array_gives(read, text, layout, order):
    structure = read(text)
    assert structure.order == order
    assert structure.positions_m == pytest.approx(layout.positions_m, abs=1e-4)
    patterns, s_matrix = embedded_patterns(Nec2c(), structure, (HZ,))
    expected, s_expected = embedded_patterns(
        Nec2c(), dipole_array(layout, Dipoles(0.47, 1e-3)), (HZ,)
    )
    assert s_matrix == pytest.approx(s_expected, abs=1e-4)
    assert patterns.patterns(HZ, UPWARD) == pytest.approx(expected.patterns(HZ, UPWARD), abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        RAISED + "GE 1\nGN 1\n" + TWO,
        RAISED + "GE 1\nGN 0 0 0 0 13 0.005\n" + TWO,
        RAISED + "SP 0 0 1.5 0 0.5 0 180 0.02\nGE 0\nLD 5 0 0 0 1e5\n" + TWO,
        RING.format("GM 0 0 20 0 0 0.4 0 0\n") + THREE,
        RING.format("") + "TL 1 3 2 3 100 0.3\n" + THREE,
    ],
    ids=["perfect ground", "real ground", "patch and loss", "tilted ring", "line on one side"],
)
def test_exported_patterns_match_a_fresh_solve(read, text):
    structure = read(text)
    patterns, s_matrix = embedded_patterns(Nec2c(), structure, (HZ,))
    waves = np.array([[1, 0.5j, -0.7]])[:, : len(structure.ports)]
    grids = cover(UPWARD)
    (solved,) = Nec2c().solve(structure, [Case(HZ, waves, grids.grids)])
    assert patterns.radiate(HZ, UPWARD, waves) == pytest.approx(
        grids.gather(solved.field), abs=1e-3
    )
    assert waves @ s_matrix[0].T == pytest.approx(solved.reflected, abs=2e-4)


def test_the_users_load_on_a_port_is_in_series_with_it(read):
    single = "GW 1 11 0 0 -0.24 0 0 0.24 0.001\nGE 0\n{}EX 0 1 6 0 1 0\n"
    bare, loaded = (
        embedded_patterns(Nec2c(), read(single.format(load)), (HZ,))[1].item()
        for load in ("", "LD 4 1 6 6 10 -30\n")
    )
    added = 50 * ((1 + loaded) / (1 - loaded) - (1 + bare) / (1 - bare))
    assert added == pytest.approx(10 - 30j, abs=0.02)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PAIR.replace("\n", "\r\n"), "utf-16"),
        (PAIR.replace(" ", "\t").lower(), "utf-8-sig"),
        (PAIR.replace(" ", ",").replace("\n", " ' Länge\n\n"), "cp1252"),
    ],
)
def test_decks_as_people_save_them(read, text, encoding):
    assert read(text, encoding).cards() == read(PAIR).cards()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIR.replace("0.001", "0,001"), "line 5: .* decimal commas"),
        (PAIR.replace("CE", "CE\nSY a=1"), "line 3: SY is 4nec2's"),
        (PAIR.replace("235 0 1\nGS", "len 0 1\nGS"), "line 4: .* plain numbers"),
        (PAIR.replace("EX 0 2 6", "EX 0 2 12"), "line 9: there is no segment 12 with tag 2"),
        (PAIR.replace("EX 0 2", "EX 1 2"), "line 9: a port must be a voltage source"),
        (PAIR.replace("GE 0\n", ""), "line 6: FR is out of place"),
        (PAIR.replace("EN", "LD 4 1 1 1 5 0"), "line 11: LD changes the model after a run"),
        (PAIR.replace("GE 0", "GE 0\nWG"), "line 7: `WG` is not a card"),
        (PAIR.replace("GE 0", "GE 0\nTL 1 6 2 2 50"), "line 7: this TL ends on a source"),
        (PAIR.replace("235 0 1\nGS", "235 0 0\nGS"), "check the geometry cards"),
        (PAIR.replace("EX", "CM"), "one EX 0 card for each element"),
        (RING.format("") + "EX 0 1 6 0 1 0\n", "each copy needs the same EX cards"),
        ("", "needs wires"),
    ],
)
def test_a_bad_deck_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=f"array.nec.*{message}"):
        read(text)
