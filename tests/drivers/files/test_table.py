import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import InputError
from drivers.files.columns import parse_title
from drivers.files.numbers import parse_number, split_numbers
from drivers.files.table import read_table
from drivers.files.values import find_quantities, read_quantity


@pytest.fixture
def table(tmp_path):
    def read(text, expect=("x", "y"), titles=()):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", expect, titles)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "x_mm,y_mm\n1.5,-2\n1250,0.25",
        "X (mm);Y (mm)\n1,5;-2\n;\n1.250,0;0,25\n",
        "Array x, rev 2\n\nDate,today\n\nx [mm]\ty [mm]\n1.5\t−2\n1250\t.25\n",
        "# x/mm y/mm\n 1.5   -2\n# note\n1.25D+03  0.25\n",
        "x (mm)  y (mm)\n------  ------\n1,5  -2\n1250  0,25\n",
        'x_mm,y_mm\n"1,5",-2\n1250,"0,25"\n',
        "sep=;\nx;y;\nmm;mm;\n1.5;-2;\n1250;0.25;\n",
        "y in mm,note,x in mm\n-2,,1.5 mm\ny in mm,note,x in mm\n0.25,edge,1250\n",
        "x_mm,y_mm,n\nmm,mm,-\n１．５,-2,0\n1250,0.25,1\nTotal,-1.75,1\n",
        "```\nx_mm,y_mm\n1.5,-2\n1250,0.25\n```\n",
    ],
)
def test_dialects_give_the_same_table(table, text):
    found = table(text)
    x, y = found.require("x"), found.require("y")
    assert (x.unit, y.unit) == ("mm", "mm")
    assert [*found.numbers(x), *found.numbers(y)] == [1.5, 1250, -2, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n\nabc,4\n", "line 4: `abc` under `x` is not a number"),
        ("x,y\n1,2\n,4\n", "line 3: `x` has no value"),
        ("x,y\n1,2\n3,4\n1,5,2,5\n", "line 4: 4 cells.*semicolons"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: 4 cells.*semicolons"),
        ("x,y,z\n1,2,3\n4,5", "line 3: .*cut short"),
        ("x\ty\n1,250\t2\n", "line 2: .*could mean 1250 or 1.25"),
        ("x;y\n1.250;2,5\n", "line 2: .*could mean 1250 or 1.25"),
        ("x,y\ninf,2\n", "line 2: `x` is too large"),
        ("x,y\n1,2\n#DIV/0!,2\n", "line 3: `#DIV/0!` under `x` is not a number"),
        ("Run 1\nx,y\n1,2\noops\nRun 2\nx,y\n3,4\n", "line 4: `oops` under `x`"),
        ("x,y\n1,2\nx,z\n3,4\n", "holds 2 blocks, and the one at line 4"),
        ("x step [mm]: 10\ny step [mm]: 10\n\n1\t2\t3\n4\t5\t6\n", "no header row"),
        ("Element 1\nx,y\n1,2\nElemnt\nX, Y\n3,4\n", "line 6: .* lack `Element`"),
        ("x,X\n1,2\n", "could both be x"),
        ("1,2\n3,4\n", "no header row"),
        ("x,y\n", "no rows"),
        ("\n\n", "is empty"),
    ],
)
def test_faults_are_named(table, text, message):
    with pytest.raises(InputError, match=message):
        found = table(text)
        found.numbers(found.require("x"))


@pytest.mark.parametrize("last", ["7,-0.5", "7,-0.5\n\n", "7,−0.5"])
def test_a_long_table_reads_alike_with_and_without_oddities(table, last):
    found = table("Scan\nx,y\n" + "1,2\n" * 2000 + last)
    x, y = found.columns
    assert (found.texts(x)[-1], found.numbers(y)[-1]) == ("7", -0.5)
    with pytest.raises(InputError, match="line 2003"):
        found.integers(y)


def test_titles_can_be_given_for_a_file_without(table):
    found = table("Scan 7\n1 2\n3 4\n", titles=["y", "x"])
    assert found.numbers(found.require("x")).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("title", "name", "unit"),
    [("Theta [°]", "theta", "deg"), ("PhaseCode", "phase_code", ""), ("x/λ", "x", "lambda")],
)
def test_titles(title, name, unit):
    column = parse_title(0, title)
    assert (column.name, column.unit) == (name, unit)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_either_decimal_mark(value):
    assert parse_number(repr(value)) == value
    assert parse_number(repr(value).replace(".", ","), ",") == value
    assert split_numbers(f"{value!r}, {value!r}") == [value, value]
    assert split_numbers(f"{value!r};{value!r}".replace(".", ",")) == [value, value]


def value_of(table, header, row, units=()):
    found = table(f"x,{header}\n0,{row}\n")
    (quantity,) = find_quantities(found, found.columns)
    return read_quantity(found, quantity, units)[0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("re,im", "0,0.1"),
        ("I,Q", "0,0.1"),
        ("re(rE) [mV],im(rE) [mV]", "0,100"),
        ("S21 (dB),Phase (deg)", "-20,90"),
        ("dB(S21),ang_deg(S21)", "-20,90"),
        ("loss_db,phase_deg", "20,90"),
        ("magnitude_lin,phase_rad", f"0.1,{np.pi / 2}"),
        ("power_mW,phase_deg", "0.01,90"),
        ("s21", "0+0.1i"),
    ],
)
def test_forms_of_one_complex_value(table, header, row):
    assert value_of(table, header, row) == pytest.approx(0.1j)


def test_units_are_never_guessed(table):
    with pytest.raises(InputError, match="degrees or radians"):
        value_of(table, "gain_db,phase", "-20,90")
    with pytest.raises(InputError, match="dB or linear"):
        value_of(table, "magnitude,phase_deg", "-20,90")
    with pytest.raises(InputError, match="cannot be linear"):
        value_of(table, "magnitude,phase", "-20,90", ["lin", "deg"])
    assert value_of(table, "magnitude,phase", "-20,90", ["db", "deg"]) == pytest.approx(0.1j)
