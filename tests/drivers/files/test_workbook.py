import zipfile

import pytest
from openpyxl import Workbook

from drivers.errors import InputError
from drivers.files.table import read_table


@pytest.fixture
def book(tmp_path):
    def save(*rows):
        made = Workbook()
        for row in rows:
            made.active.append(row)
        made.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


def test_numbers_and_numbers_typed_as_text(book):
    found = read_table(
        book(['The 2" array'], [], ["x\n(mm)", "y"], [1.125, "1,5"], [-2, " 3 "]), ["x"]
    )
    x, y = found.columns
    assert (x.unit, [*found.numbers(x), *found.numbers(y)]) == ("mm", [1.125, -2, 1.5, 3])


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1+1", "cell A3 has never been calculated"), ("#DIV/0!", "row 3: `#DIV/0!` under `x`")],
)
def test_a_cell_without_a_value_is_named(book, cell, message):
    with pytest.raises(InputError, match=message):
        found = read_table(book(["x", "y"], [1, 2], [cell, 3]), ["x"])
        found.numbers(found.columns[0], missing=True)


def test_damaged_foreign_and_swollen_archives(book):
    path = book(["x"], [1])
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_table(path, ["x"])
    for name, size, message in (
        ("content.xml", 1, "not an .xlsx"),
        ("xl/workbook.xml", 61_000_000, "the limit"),
    ):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(name, bytes(size))
        with pytest.raises(InputError, match=message):
            read_table(path, ["x"])
