"""A solver's embedded patterns inside a run file, so that a replay needs no licence."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from drivers.arrays import Numbers
from halo.runs.inputs import EMBED_BYTES_COSTLY
from halo.runs.reader import read_arrays, read_file
from sim_backends.array.model import ArrayModel
from sim_backends.array.tabulated import PatternGrid, TabulatedRadiators

if TYPE_CHECKING:
    from halo.project import Project

GROUP = "export"
GRID_PARTS = ("theta_deg", "phi_deg", "values")


def export_arrays(model: ArrayModel) -> dict[str, Numbers] | None:
    """None for patterns that are not tables, or are too large to keep."""
    radiators = model.radiators
    if not isinstance(radiators, TabulatedRadiators):
        return None
    arrays: dict[str, Numbers] = {"positions_m": radiators.positions_m}
    for number, grid in enumerate(radiators.grids):
        arrays |= {f"{number}/{part}": getattr(grid, part) for part in GRID_PARTS}
    if model.s_matrix is not None:
        arrays["s_matrix"] = model.s_matrix
    return arrays if sum(array.nbytes for array in arrays.values()) <= EMBED_BYTES_COSTLY else None


def stored_export(path: Path, project: Project) -> ArrayModel | None:
    arrays = read_file(path, lambda file: read_arrays(file[GROUP]) if GROUP in file else None)
    if arrays is None:
        return None
    grids = [
        PatternGrid(
            arrays[f"{number}/theta_deg"],
            arrays[f"{number}/phi_deg"],
            arrays[f"{number}/values"],
            path.name,
        )
        for number in range(len(project.frequencies_hz))
    ]
    radiators = TabulatedRadiators(arrays["positions_m"], project.frequencies_hz, grids)
    return project.assemble(radiators, arrays.get("s_matrix"))
