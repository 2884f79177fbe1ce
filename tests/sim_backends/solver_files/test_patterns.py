import json
import shutil

import numpy as np
import pytest

from drivers.arrays import total_power
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.elements import FREE_SPACE_OHM, Dipole
from sim_backends.array.radiators import IdenticalElements
from sim_backends.solver_files import read_element, read_patterns

FREQUENCY = 3e8
THETA, PHI = np.arange(0, 181, 10.0), np.arange(0, 361, 10.0)
POSITIONS = np.array([[-0.9, 0.2, 0.0], [1.3, 0.0, 0.1]])
DIPOLE = Dipole(0.5, "x")
CUT = Directions.of(np.linspace(-180, 180, 101), 35)


def rows(position, watts, theta_fastest):
    """theta, phi and the parts of rE, for a dipole that far from the phase reference."""
    grid = (
        Directions.of(THETA, PHI[:, None]) if theta_fastest else Directions.of(THETA[:, None], PHI)
    )
    field = IdenticalElements(np.array([position], float), DIPOLE).patterns(FREQUENCY, grid)[..., 0]
    volts = np.ascontiguousarray(field * np.sqrt(FREE_SPACE_OHM * watts / (2 * np.pi)))
    return np.column_stack([grid.theta_deg, grid.phi_deg, volts.view(float)]), total_power(field)


def text(table):
    return "".join(" ".join(f"{value:.9e}" for value in row) + "\n" for row in table)


def ffd(watts=1.0):
    body = text(rows([0, 0, 0], watts, False)[0][:, 2:])
    return f"0 180 19\n0 360 37\nFrequencies 2\nFrequency 3.0e8\n{body}Frequency 4.0e8\n{body}"


def ffs(position, origin=(0, 0, 0), z_axis="0 0 1", powers="0.5\n0.5\n0.5"):
    table = rows(np.subtract(position, origin), 0.5, True)[0][:, [1, 0, 2, 3, 4, 5]]
    block = (
        "// >> Total #phi samples, total #theta samples\n37 19\n\n"
        "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi): \n"
    )
    return (
        "// CST Farfield Source File\n \n// Version:\n3.0 \n\n// Data Type\nFarfield \n\n"
        f"// #Frequencies\n2 \n\n// Position\n{text([origin])}\n// zAxis\n{z_axis}\n\n"
        "// xAxis\n1 0 0\n\n// Radiated/Accepted/Stimulated Power , Frequency \n"
        f"1\n1\n1\n2e8\n\n{powers}\n3e8\n\n{block}{text(table * [1, 1, 0, 0, 0, 0])}\n"
        f"{block}{text(table)}"
    )


def ffe(position, origin=(0, 0, 0)):
    table, gain = rows(np.subtract(position, origin), 0.007, True)
    body = text(np.column_stack([table, 10 * np.log10(gain + 1e-99)])).replace("e-", "E-0")
    return (
        "##File Type: Far field\n##File Format: 8\n** Exported\n\n#Request Name: FarField1\n"
        f"#Frequency:   3.00000000E+008\n#Coordinate System: Spherical\n#Origin: {origin}\n"
        "#No. of Theta Samples: 19\n#No. of Phi Samples: 37\n#Result Type: Gain\n"
        '#No. of Header Lines: 1\n#  "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" '
        f'"Im(Ephi)" "Gain(Total)"\n{body}\n'
    )


def export(folder, files, names=None):
    for name, content in files.items():
        (folder / name).write_text(content)
    listed = zip(names or files, POSITIONS, strict=True)
    lines = [f"A[1,{n}] {name} {text([at])}" for n, (name, at) in enumerate(listed)]
    (folder / "list.txt").write_text("Source Name File Name X Y Z\n" + "".join(lines))
    return folder / "list.txt"


def assert_two_dipoles(imported):
    expected = IdenticalElements(POSITIONS, DIPOLE).patterns(FREQUENCY, CUT)
    np.testing.assert_allclose(imported.radiators.patterns(FREQUENCY, CUT), expected, atol=3e-4)
    assert imported.warnings == ()


@pytest.mark.parametrize(
    "name",
    [
        "horn_2x5/eep.txt",
        "patch_2x2/hfss_metadata.xml",
        "patch_2x2/pyaedt_antenna_metadata.json",
        "patch_4x16/exportelement.txt",
    ],
)
def test_real_exports_match_the_sums_of_pyaedt(shared, name):
    path = shared / "data/hfss" / name
    expected = json.loads((path.parent / "expected.json").read_text())
    frequency = expected["frequency_hz"]
    imported = read_patterns(path, [frequency])
    assert list(imported.names) == expected["elements"]
    assert imported.warnings == ()
    assert imported.radiators.covers_sphere
    to_volts = np.sqrt(FREE_SPACE_OHM * expected["element_incident_power_W"][0] / (2 * np.pi))
    for case in expected["cases"]:
        weights, points = np.array(case["weights"]) @ [1, 1j], case["points"]
        directions = Directions.of(*np.transpose([[p["theta_deg"], p["phi_deg"]] for p in points]))
        field = imported.radiators.radiate(frequency, directions, weights[None])[0]
        volts = np.array([[p["rETheta"], p["rEPhi"]] for p in points]) @ [1, 1j]
        np.testing.assert_allclose(field * to_volts, volts, atol=1e-9)
        gain = total_power(field) / np.sum(np.abs(weights) ** 2) * FREE_SPACE_OHM / 377
        np.testing.assert_allclose(gain, [p["realized_gain"] for p in points], rtol=1e-9)


def test_the_suspect_file_is_named_at_its_frequency_and_nothing_is_written(shared, tmp_path):
    folder = shutil.copytree(shared / "data/hfss/patch_2x2", tmp_path / "copy")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    imported = read_patterns(folder, [21e9, 26e9])
    (warning,) = imported.warnings
    assert "exportfield_0.ffd is suspect at 26 GHz" in warning
    assert len(imported.files) == 6
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
    with pytest.raises(InputError, match=r"22 GHz; it has 21 GHz, 23.5 GHz, 26 GHz, 28.5 GHz, 31"):
        read_patterns(folder, [22e9])


def test_chosen_sources_bring_their_part_of_the_s_matrix(shared):
    whole = read_patterns(shared / "data/hfss/patch_2x2", [21e9])
    part = read_patterns(shared / "data/hfss/patch_2x2", [21e9], whole.names[::-2])
    s_matrix = whole.s_matrix([21e9])
    np.testing.assert_array_equal(part.s_matrix([21e9]), s_matrix[:, ::-2, ::-2])
    # The metadata's accepted power is an independent statement of what the ports reflect.
    assert 1 - np.sum(np.abs(s_matrix[0, :, 0]) ** 2) == pytest.approx(0.1877, abs=2e-4)


def test_a_single_cut_serves_its_own_plane_at_any_frequency(shared):
    path = shared / "data/hfss/single_cut/test.ffd"
    element = read_element(path, [7e9])
    volts = np.loadtxt(path, skiprows=2).view(complex)[:-1]
    field = element.field(7e9, Directions.of(np.arange(-180, 180, 2), 0))
    np.testing.assert_allclose(field * np.sqrt(FREE_SPACE_OHM / (2 * np.pi)), volts, atol=1e-9)
    assert not read_patterns(path, [7e9]).radiators.covers_sphere
    with pytest.raises(InputError, match="phi 90°"):
        element.field(7e9, Directions.of(10, 90))


@pytest.mark.parametrize(
    "files",
    [
        {"a.ffd": ffd(), "b.FFD": ffd().replace(" ", ";").replace(".", ",").lower()},
        {"a.ffd": ffd().replace(" ", ", "), "b.ffd": ffd().replace("\n", "\r\n\r\n")},
        {"a.ffs": ffs(POSITIONS[0]), "b.ffs": ffs(POSITIONS[1], (0.3, 0.1, -2))},
        {"a.ffe": ffe(POSITIONS[0]), "b.ffe": ffe(POSITIONS[1], (1.0, 0.5, 0.25))},
    ],
    ids=["ffd-semicolons", "ffd-commas", "ffs", "ffe"],
)
def test_each_format_keeps_its_phase_reference_and_power(tmp_path, files):
    assert_two_dipoles(read_patterns(export(tmp_path, files), [FREQUENCY]))


def test_one_file_for_several_elements(tmp_path):
    lone = export(tmp_path, {"a.ffs": ffs([0, 0, 0])}, ["a", "a"])
    assert_two_dipoles(read_patterns(lone, [FREQUENCY]))
    both = export(tmp_path, {"b.ffe": ffe(POSITIONS[0]) + ffe(POSITIONS[1])}, ["b", "b"])
    assert_two_dipoles(read_patterns(both, [FREQUENCY]))
    with pytest.raises(InputError, match="holds 2 patterns"):
        read_element(tmp_path / "b.ffe", [FREQUENCY])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.ffd", ffd()),
        ("a.ffd", ffd(0.01)),
        ("a.ffs", ffs([1, 2, 3], (1, 2, 3))),
        ("a.ffs", ffs([0, 0, 0], powers="-1\n-1\n-1")),
        ("a.ffe", ffe([0, 0, 0])),
    ],
    ids=["ffd", "ffd-terminal", "ffs", "ffs-no-power", "ffe"],
)
def test_one_pattern_as_an_element(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    field = read_element(tmp_path / name, [FREQUENCY]).field(FREQUENCY, CUT)
    np.testing.assert_allclose(field, DIPOLE.field(FREQUENCY, CUT), atol=3e-4)


def test_doubtful_power_and_phase_reference_are_warned_of(tmp_path):
    path = export(tmp_path, {"a.ffd": ffd(0.01), "b.ffd": ffd(0.01)})
    assert "radiate 0.01 W" in read_patterns(path, [FREQUENCY]).warnings[0]
    assert_two_dipoles(read_patterns(path, [FREQUENCY], incident_w=0.01))
    path = export(tmp_path, {"a.ffs": ffs([0, 0, 0]), "b.ffs": ffs([0, 0, 0])})
    assert "look phase-referenced" in read_patterns(path, [FREQUENCY]).warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b.ffd", ffd()[:3000], r"b\.ffd, line 50: .*cut short"),
        ("b.ffd", ffd().replace("19", "20", 1), "line 707: the data ends after 703 of 740 rows"),
        ("b.ffd", ffd().replace("e+00", "e+0x", 1), "line 5: .* is not a row of numbers"),
        ("b.ffd", "0 180 99999\n0 360 99999\n", "the limit is 10,000,000 directions"),
        ("b.ffd", "0 180 2\n0 0 1\n1 0 0 0\n1 0 0 0\n", r"other angles than a\.ffd"),
        ("b.ffd", "", "not an HFSS far-field file"),
        ("b.ffs", ffs([0, 0, 0])[:-3000], r"b\.ffs, line \d+: .*cut short"),
        ("b.ffs", ffs([0, 0, 0], z_axis="0 1 0"), "rotated axes"),
        ("b.ffe", ffe([0, 0, 0])[:3000], r"b\.ffe, line \d+: .*cut short"),
        ("b.ffe", ffe([0, 0, 0]).replace("Spherical", "Cartesian"), "not in spherical"),
    ],
    ids=range(10),
)
def test_faults_are_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read_patterns(export(tmp_path, {"a.ffd": ffd(), name: content}), [FREQUENCY])


def test_a_damaged_list_does_not_lose_an_element(tmp_path):
    path = export(tmp_path, {"a.ffd": ffd(), "b.ffd": ffd()})
    path.write_text(path.read_text()[:-40])
    with pytest.raises(InputError, match=r"list\.txt, line 3"):
        read_patterns(path, [FREQUENCY])
