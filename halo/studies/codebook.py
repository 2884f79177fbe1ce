"""`halo codebook`: codes for every direction of a scan and every frequency."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from calibration.twin import Twin
from drivers.backend import Backend
from drivers.control import Control, Notice
from drivers.errors import InputError
from halo.jobs.session import execute
from halo.project import Project, ProjectLike, load
from halo.runs.coverage import covered
from halo.runs.layout import through_json
from halo.runs.naming import run_path
from halo.studies.codebook_files import Codebook, check_suffix
from halo.studies.entries import find_entries
from halo.studies.executors import Pool
from halo.studies.known import known_array, recorded_twin
from halo.studies.outputs import check_free
from halo.studies.scan import Scan, plan_scan
from sim_backends.array.model import LinearModel

BENCHES = ("bench", "virtual-bench")
MISFIT_DB = 3.0
PathName = str | PathLike[str]


def codebook(
    project: ProjectLike,
    *,
    theta: Iterable[float] | str | None = None,
    phi: Iterable[float] | str | None = None,
    verify: int | None = None,
    backend: str | Backend | None = None,
    seed: int | None = None,
    save: PathName | Iterable[PathName] = (),
    out: PathName | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    control: Control | None = None,
) -> Codebook:
    """Find codes for each direction on the best model at hand, then measure `verify` of them.

    `theta` and `phi` are angles, or a range such as "-60:60:5"; an argument left out takes the
    value in [codebook]. The model is the twin of the project's recording, or else the array with
    its calibration. On a bench with neither, a twin is measured first and recorded beside `out`.
    The files in `save` are written before the verification, which is recorded in `out`.
    """
    control = control or Control()
    given = {"theta": theta, "phi": phi, "verify": verify}
    project = load(project).with_values(
        through_json({f"codebook.{key}": _listed(v) for key, v in given.items() if v is not None})
    )
    seed = project.spec.seed if seed is None else seed
    backend = backend or project.spec.backend
    name = backend if isinstance(backend, str) else backend.capabilities.name
    live = name in BENCHES if isinstance(backend, str) else not backend.capabilities.deterministic
    recorded = project.spec.replay.run is not None or name == "replay"
    calibrated = recorded or project.spec.calibration.file is not None
    files = [Path(path) for path in ([save] if isinstance(save, str | PathLike) else save)]
    run = run_path(project, "codebook", backend, out)
    twin_run = run.with_stem(f"{run.stem}-twin") if run and live and not calibrated else None
    for path in files:
        check_suffix(path)
        if run is not None and path.resolve() == run.resolve():
            raise InputError(f"{path} cannot be both the run file and a codebook")
    check_free([*files, run, twin_run], overwrite)
    job = partial(
        execute, "codebook", backend=backend, seed=seed, overwrite=overwrite, control=control
    )

    with TemporaryDirectory(prefix="halo-") as scratch:
        with Pool(control, executor, workers, scheduler) as pool:
            model: LinearModel
            model, home = known_array(project, backend, seed, control)
            # Before anything is measured, since a direction may not suit the goal.
            scan = plan_scan(project, home)
            spent = None
            if live and not calibrated:
                kept = twin_run or Path(scratch, "twin.h5")
                learnt = job(project, {}, out=kept).summary
                spent = {key: learnt[key] for key in ("cuts", "readings")}
                spent["run"] = twin_run and str(twin_run)
                project, recorded = project.with_values({"replay.run": str(kept.resolve())}), True
            if recorded:
                model = _twin(project, scan, control)
            book = find_entries(project, model, scan, seed, live or calibrated, pool, control)
        book = replace(book, summary=book.summary | {"twin": spent, "verification": None})
        for path in files:
            book.save(path)

        if calibrated and not live:
            control.emit(Notice("calibrated codes can be verified only with --backend bench"))
        elif sample := _sample(book, project):
            checked: dict[str, Any] = job(project, {"sample": sample}, out=run).summary
            checked["run"] = run and str(run)
            met = book.summary["met"] and checked["met"] is not False
            book = replace(book, summary=book.summary | {"met": met, "verification": checked})
            for path in files:
                book.save(path)
            if calibrated and not recorded and _far_above_prediction(checked["entries"]):
                control.warn(
                    "measured sidelobes are well above the prediction. A calibration holds no "
                    "coupling: leave it out to measure a twin, or add --recording"
                )
    return book


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else value


def _twin(project: Project, scan: Scan, control: Control) -> Twin:
    twin = recorded_twin(project, control)
    if outside := np.count_nonzero(~covered(twin.directions, scan.directions)):
        control.warn(
            f"{outside} beams lie outside the directions that the twin was measured in; "
            "their patterns rest on the drawn array"
        )
    return twin


def _far_above_prediction(entries: list[dict[str, Any]]) -> bool:
    return any(entry["sll_db"] > entry["predicted_sll_db"] + MISFIT_DB for entry in entries)


def _sample(book: Codebook, project: Project) -> list[dict[str, Any]]:
    """Entries spread evenly through the book, the first and last among them, with their codes."""
    entries = book.summary["entries"]
    count = min(project.spec.codebook.verify, len(entries))
    places = np.linspace(0, len(entries) - 1, count) if count != 1 else [len(entries) // 2]
    sample = []
    for number in np.rint(places).astype(int).tolist():
        entry = entries[number]
        settings = book.settings[entry["beams"]]
        own = project.frequencies_hz.index(entry["frequencies_hz"][0])
        sample.append(
            {
                "entry": number,
                "theta_deg": entry["theta_deg"],
                "phi_deg": entry["phi_deg"],
                "frequency": own if project.spec.codebook.per_frequency else None,
                "codes": [settings.phase, settings.atten, settings.on],
            }
        )
    return sample
