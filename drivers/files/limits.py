"""The sizes that halo accepts. Each is checked before anything that large is allocated."""

from dataclasses import dataclass

from drivers.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str
    fix: str

    def check(self, count: float, where: object) -> None:
        """Refuse a count above the limit. `where` is the file or key that asks for it."""
        if count > self.most:
            shown = f"{count:,.0f}" if count < 1e15 else "far more than that"
            raise InputError(
                f"{where}: the limit is {self.most:,} {self.unit} and this needs {shown}; "
                f"{self.fix}"
            )


ELEMENTS = Limit(65_536, "elements or channels", "model a part of the array")
PORTS = Limit(4_096, "coupled ports", "model a part of the array, or leave coupling out")
STATES = Limit(65_536, "states of one control", "keep the states that you use")
DIRECTIONS = Limit(10_000_000, "directions", "use a coarser angle step")
VALUES = Limit(250_000_000, "values in memory", "use fewer directions or frequencies")
GENERATION = Limit(16_000_000, "codes in a generation", "use a smaller population")
FILE_BYTES = Limit(2_000_000_000, "bytes in a file", "export fewer frequencies or angles")
TABLE_BYTES = Limit(250_000_000, "bytes in a table", "split it, or keep fewer frequencies")
FILES = Limit(200_000, "files in one import", "name the folder that holds the measurements")
SHEET_BYTES = Limit(60_000_000, "bytes in an unpacked workbook", "save the sheet as CSV")
SHEET_CELLS = Limit(5_000_000, "cells in a workbook", "save the sheet as CSV")
ROWS = Limit(20_000_000, "lines in a table", "split it, or keep fewer frequencies")
COLUMNS = Limit(200_000, "columns in a table", "write a row for each reading")
SETTINGS_BYTES = Limit(10_000_000, "bytes in a settings file", "check that this is the right file")
