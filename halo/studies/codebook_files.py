"""A codebook, and its three file formats."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from drivers.arrays import Numbers
from drivers.backend import CONTINUOUS, Settings
from drivers.errors import InputError
from drivers.files.write import write_atomic, write_csv
from halo.results.result import CODE_COLUMNS

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".json", ".h")
ROW_COLUMNS = ("entry", "theta_deg", "phi_deg", "frequency_hz")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a codebook is saved as .csv, .json or .h; change the ending")


@dataclass(frozen=True, eq=False, repr=False)
class Codebook:
    summary: dict[str, Any]
    """What `halo codebook --json` prints."""
    settings: Settings
    """One row for each beam of each entry, in order."""

    def __repr__(self) -> str:
        return f"<Codebook {self.summary['project']}: {len(self.summary['entries'])} entries>"

    def save(self, path: str | PathLike[str]) -> None:
        """Write a CSV file, a JSON file or a C header, by the name's ending."""
        path = Path(path)
        check_suffix(path)
        if path.suffix.lower() == ".csv":
            write_csv(path, (*CODE_COLUMNS, *ROW_COLUMNS), self._csv_rows())
        elif path.suffix.lower() == ".json":
            write_atomic(path, self._json())
        else:
            write_atomic(path, self._header(path.stem))

    def _rows(self) -> list[tuple[int, float, float, float]]:
        """`ROW_COLUMNS` of each row of settings. A set for all frequencies has the first."""
        return [
            (number, entry["theta_deg"], entry["phi_deg"], entry["frequencies_hz"][0])
            for number, entry in enumerate(self.summary["entries"])
            for _ in entry["beams"]
        ]

    def _codes(self, control: str) -> Numbers:
        values: Numbers = getattr(self.settings, control)
        return values if self.summary[f"{control}_states"] == CONTINUOUS else values.astype(int)

    def _csv_rows(self) -> Iterator[tuple[float, ...]]:
        rows, phase, atten = (
            self._rows(),
            self._codes("phase").tolist(),
            self._codes("atten").tolist(),
        )
        for beam, channel in np.argwhere(self.settings.on).tolist():
            yield beam, channel, phase[beam][channel], atten[beam][channel], *rows[beam]

    def _json(self) -> str:
        codes = {
            "phase_code": self._codes("phase").tolist(),
            "atten_code": self._codes("atten").tolist(),
            "on": self.settings.on.tolist(),
        }
        document = {"format": "halo-codebook", "version": FORMAT_VERSION, **self.summary, **codes}
        return json.dumps(document, allow_nan=False) + "\n"

    def _header(self, stem: str) -> str:
        # Only the file's own name, reduced to an identifier, reaches the C source.
        name = re.sub(r"[^a-z0-9]+", "_", stem.lower()).strip("_")
        name = name if name[:1].isalpha() else f"halo_{name}".rstrip("_")
        macro = name.upper()
        entry, theta, phi, frequency = np.array(self._rows()).T
        defines = {
            "FORMAT_VERSION": FORMAT_VERSION,
            "BEAMS": len(self.settings),
            "BEAMS_PER_ENTRY": int((entry == 0).sum()),
            "CHANNELS": self.settings.channels,
            "PHASE_STATES": self.summary["phase_states"],
            "ATTEN_STATES": self.summary["atten_states"],
            "CALIBRATED": int(self.summary["calibrated"]),
        }
        tables = {
            "theta_deg": theta,
            "phi_deg": phi,
            "frequency_hz": frequency,
            "phase": self._codes("phase"),
            "atten": self._codes("atten"),
            "on": self.settings.on.astype(int),
        }
        return "\n".join(
            [
                "/* A beam codebook written by halo. Channels count from 0, and codes are as halo",
                " * numbers them, before any mapping that a controller's wire format adds.",
                " * A control with 0 states is continuous, in degrees or dB. */",
                f"#ifndef {macro}_H\n#define {macro}_H\n\n#include <stdint.h>\n",
                *(f"#define {macro}_{key} {value}" for key, value in defines.items()),
                *(_c_table(f"{name}_{key}", macro, values) for key, values in tables.items()),
                f"\n#endif /* {macro}_H */\n",
            ]
        )


def _c_table(name: str, macro: str, values: Numbers) -> str:
    kind = "double" if values.dtype.kind == "f" else "uint8_t" if values.max() < 256 else "uint16_t"
    if values.ndim == 1:
        size, lines = f"[{macro}_BEAMS]", [", ".join(map(repr, values.tolist()))]
    else:
        size = f"[{macro}_BEAMS][{macro}_CHANNELS]"
        lines = [f"{{{', '.join(map(repr, row))}}}," for row in values.tolist()]
    wrap = textwrap.TextWrapper(100, " " * 4, " " * 4, break_on_hyphens=False).fill
    return "\n".join([f"\nstatic const {kind} {name}{size} = {{", *map(wrap, lines), "};"])
