import numpy as np
import pytest

from drivers.errors import HaloWarning, InputError
from sim_backends.solver_files import read_positions, read_state_table


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("x_mm,y_mm\n0,5\n15,-5\n", ""),
        ("x,y,z\n0,0.5,0\n1.5,-0.5,0\n", "cm"),
        ("Element;X (λ);Y [m]\n2;1,5;-0,005\n1;0;0,005\n", ""),
    ],
)
def test_positions(saved, text, unit):
    layout = read_positions(saved(text), 0.01, unit)
    np.testing.assert_allclose(layout.positions_m, [[0, 0.005, 0], [0.015, -0.005, 0]])
    assert layout.rotations is None


def test_normals_turn_the_elements(saved):
    layout = read_positions(saved("x_m,y_m,nx,ny\n1,0,2,0\n0,1,0,1\n"), 1.0)
    np.testing.assert_allclose(layout.rotations[:, :, 2], [[1, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("x,y\n0,0\n1,1\n", "", "`x` needs its unit"),
        ("x_mm\n0\n1\n", "m", "is in mm, not in m"),
        ("x_mm,y_ft\n0,0\n1,1\n", "", "unit of column y_ft"),
        ("x_m,enabled\n0,1\n1,0\n", "", "`enabled` could be a switch"),
        ("x_m,rotation_deg\n0,0\n1,90\n", "", "`rotation_deg` could be the way each faces"),
        ("x_m,nx\n0,1\n1,0\n", "", "line 3: the normal is zero"),
        ("element,x_m\n1,0\n1,1\n", "", "line 3: element 1 is listed twice"),
    ],
)
def test_faulty_positions(saved, text, unit, message):
    with pytest.raises(InputError, match=message):
        read_positions(saved(text), 1.0, unit)


def test_the_measured_phase_shifter_covers_264_degrees_in_voltage_order(shared):
    found = read_state_table(shared / "data/measured/analog_shifter_5g8", [5.8e9], "phase")
    assert found.labels[:3] == ("V0", "V0.5", "V1")
    phase = np.degrees(np.unwrap(np.angle(found.table[0, 0])))
    assert len(phase) == 44
    assert (np.diff(phase) > 0).all()
    assert phase[-1] == pytest.approx(264, abs=1)


def test_the_measured_attenuator_starts_from_its_least_attenuation(shared):
    found = read_state_table(shared / "data/measured/hmc625b_attenuator", [2.4e9], "atten")
    assert found.labels == ("-16.5db", "-20.5db", "-25.5db", "-31.5db")
    table = found.table[0, 0]
    np.testing.assert_allclose(20 * np.log10(abs(table)), [0, -4.04, -8.92, -14.8], atol=0.02)
    np.testing.assert_allclose(np.angle(table, deg=True), [0, 0.2, 4.6, 6.9], atol=0.1)


def write_states(folder, names, gain=1.0):
    folder.mkdir(exist_ok=True)
    for code, name in enumerate(names):
        row = f"1 0 0 {gain} {10 * code} 0 0 0 0"
        (folder / f"{name}.s2p").write_text(f"# GHz S MA R 50\n{row}\n")


@pytest.mark.parametrize(
    "names",
    [
        ["V-1.5", "V0", "V10"],
        ["ps2-0", "ps2-2", "ps2-10"],
        ["0x09", "0x0A", "0x10"],
        ["0p5V", "1V", "10V"],
    ],
)
def test_state_names_are_ordered_by_their_number(tmp_path, names):
    write_states(tmp_path, names)
    assert list(read_state_table(tmp_path, [1e9], "phase").labels) == names


@pytest.mark.parametrize("stray", ["ref", "thru_2", "cable 1m"])
def test_a_stray_file_is_named_and_gets_no_code(tmp_path, stray):
    write_states(tmp_path, ["V0", "V1", "V3", stray])
    with pytest.warns(HaloWarning, match=rf"not used: `{stray}\.s2p`"):
        assert read_state_table(tmp_path, [1e9], "phase").labels == ("V0", "V1", "V3")


def test_a_file_that_could_be_a_state_is_not_passed_over(tmp_path):
    write_states(tmp_path, ["V0", "V1", "V2", "V2 (1)"])
    with pytest.raises(InputError, match="give no order"):
        read_state_table(tmp_path, [1e9], "phase")


@pytest.mark.parametrize("kind", ["phase", "atten"])
@pytest.mark.parametrize(
    ("header", "sign"),
    [
        ("Insertion Loss (dB),Phase Shift (deg),Bias (V)", 1),
        ("InsertionLoss_dB,PhaseShift_deg,Return Loss (dB)", 1),
        ("S21 (dB),Insertion Phase (°),Phase Error (°)", -1),
        ("S21 (dB),S21 (deg),S11 (dB)", -1),
        ("Path Gain (dB),Relative Phase (deg),VSWR", -1),
    ],
)
def test_both_halves_of_a_state_are_read_and_the_rest_is_named(saved, kind, header, sign):
    path = saved(f"State,{header}\n0,{2 * sign},0,20\n1,{8 * sign},90,25\n")
    with pytest.warns(HaloWarning) as caught:
        table = read_state_table(path, [1e9], kind).table
    np.testing.assert_allclose(table[0, 0], [1, 10 ** (-6 / 20) * 1j], atol=1e-12)
    assert str(caught[0].message).endswith(f"not used: `{header.split(',')[2]}`")


def test_an_attenuators_phase_error_is_its_phase(saved):
    path = saved("state,Insertion Loss (dB),Phase Error (deg)\n0,1,0\n1,21,90\n")
    np.testing.assert_allclose(
        read_state_table(path, [1e9], "atten").table, [[[1, 0.1j]]], atol=1e-9
    )


def test_states_in_a_block_for_each_channel(saved):
    blocks = (f"Channel {n}\nstate,phase_deg\n0,{n}\n1,{90 + n}\n" for n in (1, 2))
    table = read_state_table(saved("\n".join(blocks)), [1e9], "phase").table
    np.testing.assert_allclose(np.angle(table[0], deg=True), [[0, 90], [1, 91]], atol=1e-9)


def test_labels_order_the_positions_and_other_columns_are_named(saved):
    path = saved("element,x_mm,height_mm,note unused\nE10,15,2,\nE2,0,1,\nE1,-15,0,\n")
    with pytest.warns(HaloWarning, match=r"not used: `height_mm` \(positions"):
        positions_m = read_positions(path, 1.0).positions_m
    assert positions_m.tolist() == [[-0.015, 0, 0], [0, 0, 0], [0.015, 0, 0]]


def test_a_folder_for_each_channel(tmp_path):
    write_states(tmp_path / "ch2", ["s0", "s1"], 0.5)
    write_states(tmp_path / "ch10", ["s0", "s1"], 1.5)
    table = read_state_table(tmp_path, [1e9], "phase", channels=2).table
    np.testing.assert_allclose(abs(table), [[[0.5, 0.5], [1.5, 1.5]]])
    with pytest.raises(InputError, match="describes 2 channels, but the array has 4"):
        read_state_table(tmp_path, [1e9], "phase", channels=4)


def test_a_table_by_channel_and_frequency(saved):
    rows = [
        f"{f},{channel},{state},-3,{state * 10 * f + channel}"
        for state in (2, 0, 1)
        for channel in (1, 2)
        for f in (9, 11)
    ]
    path = saved("Freq (GHz),channel,code,gain_db,phase_deg\n" + "\n".join(rows))
    table = read_state_table(path, [9e9, 10e9], "phase").table
    phase = [[[0, 90, 180], [1, 91, 181]], [[0, 100, 200], [1, 101, 201]]]
    np.testing.assert_allclose(table, np.exp(1j * np.radians(phase)), atol=1e-12)


def test_attenuation_alone(saved):
    table = read_state_table(saved("state,attenuation_db\n0,2\n1,22\n"), [1e9], "atten").table
    np.testing.assert_allclose(table, [[[1, 0.1]]])


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("state,phase\n0,0\n1,3\n", "phase", "degrees or radians"),
        ("state,phase_deg\n0,0\n2,3\n", "phase", "no row for state 1"),
        ("state,phase_deg\n0,0\n1,3\n1,4\n", "phase", "line 4: state 1 is given twice"),
        ("state,phase_deg\n0,0\n1,\n", "phase", "needs a value for state 1"),
        ("state,a_db,b_db,shift phase_deg\n0,0,0,0\n1,1,2,9\n", "phase", "each state's magnitude"),
        ("state,a_db,lag phase_deg\n0,0,0\n1,-1,9\n", "atten", "each state's phase"),
        ("state,gain_db,phase_error_deg\n0,0,0\n1,0,2\n", "phase", "not each state's phase"),
        ("state,gain_db\n0,0\n1,-3\n", "phase", "needs one response"),
        ("state,gain_db\n0,-9\n1,0\n2,-9\n", "atten", "nor the last is the one with least"),
    ],
)
def test_faulty_state_tables(saved, text, kind, message):
    with pytest.raises(InputError, match=message):
        read_state_table(saved(text), [1e9], kind)
