"""A finished optimisation, from memory or from its run file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from drivers.arrays import Complexes, Floats, Numbers
from drivers.backend import Settings
from drivers.errors import InputError
from drivers.files.write import write_csv
from halo.runs import open_run

ELEMENT_COLUMNS = ("beam", "element", "x_m", "y_m", "z_m", "re", "im")
CODE_COLUMNS = ("beam", "channel", "phase_code", "atten_code")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    summary: dict[str, Any]
    """What `halo optimize --json` prints."""
    arrays: dict[str, Numbers]
    """The datasets of the run file's result, by name."""
    path: Path | None = None
    """The run file, if one was written."""

    def __repr__(self) -> str:
        return f"<Result {self.summary['project']}: sll_db={self.sll_db}, met={self.met}>"

    @property
    def sll_db(self) -> float | None:
        """The worst beam's, at the first frequency. None for an omnidirectional pattern."""
        level: float | None = self.summary["sll_db"]
        return level

    @property
    def met(self) -> bool:
        return bool(self.summary["met"])

    @property
    def settings(self) -> Settings:
        """One row for each beam."""
        return Settings.of(self.arrays["phase_code"], self.arrays["atten_code"], self.arrays["on"])

    @property
    def excitations(self) -> Complexes:
        """(beams, elements) after the feed, at the first frequency."""
        return self.arrays["excitation"]

    @property
    def positions_m(self) -> Floats:
        return self.arrays["positions_m"]

    def export(
        self,
        *,
        elements: str | PathLike[str] | None = None,
        codes: str | PathLike[str] | None = None,
    ) -> None:
        """Write the CSV files of `halo export`. They replace earlier files, but never a run."""
        targets = [Path(path) for path in (elements, codes) if path is not None]
        for target in targets:
            if target.is_file() and h5py.is_hdf5(target):
                raise InputError(f"{target} holds measurements: name a .csv file to write")
        if len({target.resolve() for target in targets}) < len(targets):
            raise InputError("the elements and the codes each need a file of their own")
        if elements is not None:
            write_csv(Path(elements), ELEMENT_COLUMNS, self._element_rows())
        if codes is not None:
            write_csv(Path(codes), CODE_COLUMNS, self._code_rows())

    def _element_rows(self) -> Iterator[tuple[float, ...]]:
        for (beam, element), value in np.ndenumerate(self.excitations):
            x, y, z = self.positions_m[element].tolist()
            yield beam, element, x, y, z, float(value.real), float(value.imag)

    def _code_rows(self) -> Iterator[tuple[float, ...]]:
        settings = self.settings
        for beam, channel in np.argwhere(settings.on).tolist():
            pair = (float(codes[beam, channel]) for codes in (settings.phase, settings.atten))
            yield beam, channel, *(int(code) if code.is_integer() else code for code in pair)


def load_result(path: str | PathLike[str]) -> Result:
    """The result stored in a run file by `halo optimize`."""
    run = open_run(Path(path))
    if run.command != "optimize":
        raise InputError(f"{path} was made by halo {run.command}; codes come from halo optimize")
    if run.outcome is None:
        raise InputError(f"{path} has no result, as the run is {run.status}: halo resume {path}")
    return Result(run.outcome.summary, run.outcome.arrays, Path(path))
