"""The import as a whole: read, check against the project, and write a run file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from drivers.backend import Capabilities
from drivers.control import Control, Progress
from drivers.errors import InputError
from drivers.files.columns import words
from drivers.files.table import UnitMissing
from halo.jobs.imports.assemble import Points, batches, settle
from halo.jobs.imports.drives import Drives
from halo.jobs.imports.records import Options, Records
from halo.jobs.imports.sources import expand, read_source
from halo.project import Project
from halo.project.project import ProjectLike, load
from halo.project.values import plain
from halo.results.measurement import ImportResult
from halo.results.summaries import ImportSummary
from halo.runs import write_run

PathName = str | PathLike[str]
MOST_NAMED = 8


def import_measurements(
    project: ProjectLike,
    files: PathName | Sequence[PathName],
    out: PathName,
    *,
    settings: PathName | None = None,
    units: Sequence[str] = (),
    columns: Sequence[str] = (),
    theta_deg: float | None = None,
    phi_deg: float | None = None,
    first_channel: int | None = None,
    others: Literal["off", "zero"] | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> ImportResult:
    """Turn measurements that you already have into a run file.

    Parameters
    ----------
    project : Project, str, path or dict
        The array that was measured.
    files : str, path or a sequence of them
        Tables, Touchstone or MATLAB files, or folders of them.
    out : str or path
        The run file to write.
    settings : str or path, optional
        A table with the codes of each setting that the files name.
    units : sequence of str
        "deg" or "rad", and "db" or "lin", for titles without one.
    columns : sequence of str
        Titles for a table's columns, or names for a MATLAB array's axes.
    theta_deg, phi_deg : float, optional
        An angle that stayed fixed.
    first_channel : {0, 1}, optional
        What the files call the first channel.
    others : {"off", "zero"}, optional
        Whether the other channels were off, or at code 0, while one was stepped.
    overwrite, control
        As for `optimize`.

    Returns
    -------
    ImportResult
    """
    loaded = load(project)
    control = control or Control()
    fixed = plain([theta_deg, phi_deg, first_channel])
    options = Options(_units(units), tuple(columns), fixed[0], fixed[1], fixed[2], others)
    _check(options)
    named = [files] if isinstance(files, str | PathLike) else files
    table = None if settings is None else Path(settings)
    paths = expand([Path(name) for name in named], table)
    if not paths:
        raise InputError("name at least one file to import")
    if Path(out).resolve() in {path.resolve() for path in (*paths, *filter(None, [table]))}:
        raise InputError(f"{out} is being imported: choose another name for the run file")
    drives = Drives(loaded.model().channels, options)
    notes: list[str] = []
    try:
        if table is not None:
            drives.read_settings(table)
        records: list[Records] = []
        for number, path in enumerate(paths, 1):
            control.checkpoint()
            records += read_source(path, drives, loaded.frequencies_hz)
            control.emit(Progress("reading files", number, len(paths)))
    except UnitMissing as error:
        option = "" if "_hz" in str(error) else ", or give --units"
        raise InputError(f"{error}{option}") from None
    every = settle(records, drives, loaded, notes)
    points = every[~np.isnan(every.values)]
    if not points.values.any():
        raise InputError(f"{paths[0]}: every reading is missing or zero")
    readings = list(batches(points, drives.settings(), len(loaded.frequencies_hz)))
    capabilities = _capabilities(points, drives, loaded, paths[0])
    used = drives.settings()[np.unique(points.drive)]
    silent = np.flatnonzero(~used.on.any(axis=0))
    if len(silent):
        listed = ", ".join(map(str, silent[:MOST_NAMED])) + " and more" * (len(silent) > MOST_NAMED)
        notes.append(f"no reading has channel {listed} on (counting from 0)")
    stops = np.concatenate([(~np.isnan(b.values)).any(axis=(1, 3)).sum(axis=1) for b in readings])
    directions = np.unique(points.angles())
    summary = ImportSummary(
        files=len({each.source for each in records}),
        values=len(points.values),
        missing=len(every.values) - len(points.values),
        complex=capabilities.complex_readings,
        settings=len(used),
        cuts=int((stops > 1).sum()),
        readings=int((stops == 1).sum()),
        directions=len(directions),
        theta_deg=(float(directions.real.min()), float(directions.real.max())),
        phi_deg=(float(directions.imag.min()), float(directions.imag.max())),
        frequencies_hz=list(loaded.frequencies_hz),
        warnings=list(dict.fromkeys(notes)),
    )
    result = ImportResult(summary, {}, Path(out))
    given = {"files": [str(path) for path in paths], "settings": table and str(table)}
    control.checkpoint()
    write_run(
        Path(out),
        readings,
        capabilities,
        project=loaded,
        options=given | asdict(options),
        outcome=result.outcome,
        overwrite=overwrite,
    )
    for text in result.record.warnings:
        control.warn(text)
    return result


def _units(units: Sequence[str]) -> tuple[str, ...]:
    given = words(units if isinstance(units, str) else " ".join(units))
    found = {"db" if unit in ("dbm", "dbi") else unit for unit in given}
    if found - {"deg", "rad", "db", "lin"} or {"deg", "rad"} <= found or {"db", "lin"} <= found:
        raise InputError("--units takes deg or rad, and db or lin, as in --units deg,db")
    return tuple(sorted(found))


def _check(options: Options) -> None:
    if options.others not in (None, "off", "zero"):
        raise InputError("--others must be off or zero")
    if options.first_channel not in (None, 0, 1):
        raise InputError("--first-channel must be 0 or 1")
    if not all(math.isfinite(angle or 0) for angle in (options.theta_deg, options.phi_deg)):
        raise InputError("--theta and --phi must be angles in degrees")


def _capabilities(points: Points, drives: Drives, project: Project, path: Path) -> Capabilities:
    channels = drives.channels
    polarised = points.polarisation >= 0
    if polarised.any() and not (polarised.all() and project.model().polarisations == 2):
        raise InputError(
            f"{path}: E_theta and E_phi need a project with polarised elements, and every reading "
            "must say which it is; otherwise keep the co-polar values under a plain title"
        )
    fixed = not (np.ptp(points.theta_deg) or np.ptp(points.phi_deg))
    return Capabilities(
        "import",
        channels.count,
        channels.phase_states,
        channels.atten_states,
        project.frequencies_hz,
        polarisations=2 if polarised.any() else 1,
        complex_readings=bool(np.iscomplexobj(points.values)),
        can_switch_off=not drives.settings().on.all(),
        fixed_direction=(float(points.theta_deg[0]), float(points.phi_deg[0])) if fixed else None,
        costly=True,
        deterministic=False,
        kind="import",
    )
