import pickle

import numpy as np
import pytest
from skrf.network import renormalize_s

from drivers.errors import InputError
from sim_backends.solver_files import read_touchstone

TWO_PORT = "! amplifier\n# GHz S RI R 50\n1 0.1 0 2.5 0 0.03 0 0.4 0\n2 0.1 0 0 2.5 0.03 0 0.4 0\n"


@pytest.fixture
def network(tmp_path):
    def read(text, name="a.s2p"):
        (tmp_path / name).write_text(text)
        return read_touchstone(tmp_path / name)

    return read


def test_every_shared_file_loads_or_is_refused_for_a_named_cause(shared):
    paths = [p for p in (shared / "data/touchstone").iterdir() if p.suffix not in (".md", ".txt")]
    assert len(paths) == 15
    refused = {}
    for path in paths:
        try:
            found = read_touchstone(path)
            s = found.at(found.frequencies_hz)
        except InputError as error:
            refused[path.name] = str(error)
            continue
        expected = renormalize_s(found.s, found.port_ohm, 50, "power", found.waves)
        np.testing.assert_allclose(s, expected, atol=1e-6)
    assert refused.keys() == {"comments.s3p", "test_multiport.s16p"}
    assert "no network data" in refused["comments.s3p"]
    assert "port 1 carries no power" in refused["test_multiport.s16p"]


@pytest.mark.parametrize(
    ("name", "ohm"),
    [("ex_6.ts", [50, 75, 0.01, 0.01]), ("ansys_modal_data.s2p", [51 + 1j, 52 + 2j])],
)
def test_port_impedances_are_read(shared, name, ohm):
    assert read_touchstone(shared / "data/touchstone" / name).port_ohm[0].tolist() == ohm


def test_a_75_ohm_load_reflects_a_fifth_at_50(network):
    load = network("# MHz S RI R 75\n100 0 0\n", "a.s1p")
    assert load.at([1e8])[0, 0, 0] == pytest.approx(0.2)
    assert load.at([1e8], None)[0, 0, 0] == 0


@pytest.mark.parametrize("waves", ["power", "pseudo", "traveling"])
def test_each_wave_definition_at_complex_impedances(network, waves):
    found = network(
        f"! S-parameter uses the {waves} definition\n# GHz S RI\n"
        "1 0.1 0.2 0.5 0 0.3 0 0.4 -0.1\n! Port Impedance 30 10 80 -20\n"
    )
    expected = renormalize_s(found.s, found.port_ohm, 50, "power", waves)
    np.testing.assert_allclose(found.at([1e9]), expected, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        TWO_PORT,
        TWO_PORT.replace(".", ",").replace("\n", "\r\n"),
        "Bench 3\n" + TWO_PORT.replace("GHz S RI R 50", "s r 50 ri ghz"),
        "! Port impedance is 50 ohm\n! Gamma test\n" + TWO_PORT + "1 0.5 0 0 0.2\n",
        "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        "[Network Data]\n1 0.1 0 0.03 0\n2.5 0 0.4 0\n2 0.1 0 0.03 0 0 2.5 0.4 0\n[End]\n",
    ],
)
def test_dialects_and_interpolation_that_keeps_the_magnitude(network, text):
    expected = [[0.1, 0.03], [2.5 * np.exp(0.25j * np.pi), 0.4]]
    np.testing.assert_allclose(network(text).at([1.5e9])[0], expected)


def test_half_a_two_port_matrix(network):
    found = network(
        "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Matrix Format] Lower\n1 .1 0 .2 0 .3 0\n"
    )
    assert found.at([1e9])[0].tolist() == [[0.1, 0.2], [0.2, 0.3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO_PORT[:-8], "line 4: the file is cut short"),
        (TWO_PORT[:-2] + "1e-", "line 4: .*cut short"),
        (TWO_PORT.replace(" 0\n2", "\n2"), "line 4: .*do not fit a 2-port"),
        (TWO_PORT.replace("# GHz S RI R 50", ""), "no option line"),
        (TWO_PORT.replace(" S ", " Y "), "Y-parameters"),
        ("[Version] 2.0\n[Number of Frequencies] 3\n" + TWO_PORT, "2 of its 3 frequencies"),
        (TWO_PORT, "no data at 3 GHz; it has 1 GHz, 2 GHz"),
    ],
)
def test_faults_are_named(network, text, message):
    with pytest.raises(InputError, match=message):
        network(text).at([3e9])


def test_a_pickle_is_not_loaded(tmp_path):
    (tmp_path / "a.s2p").write_bytes(pickle.dumps({"s": 1}))
    with pytest.raises(InputError, match="not a text file"):
        read_touchstone(tmp_path / "a.s2p")
