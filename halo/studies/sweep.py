"""`halo sweep`: one optimisation for each combination of project values, and for each seed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from drivers.control import Control, Notice, Progress
from drivers.errors import HaloError, InputError, InstrumentError, Stopped
from drivers.files.write import write_csv
from halo.backends import check_backend_name
from halo.jobs.optimize import optimize, plan_of
from halo.project import Project, ProjectLike, load
from halo.project.ranges import POINTS, expand_range
from halo.results.verdict import DIGITS, HEADLINE
from halo.runs.layout import through_json
from halo.runs.run import Outcome
from halo.studies.executors import Pool
from halo.studies.outputs import check_free

ONE_AT_A_TIME = ("bench", "hfss")
"""There is one chamber, and one licence."""
FIGURES = (*HEADLINE, "true_sll_db", "bound_db", "cuts", "readings", "evaluations")
Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Run:
    project: Project
    values: dict[str, Any]
    backend: str
    method: str | None
    loop: str | None
    seed: int
    out: Path | None


def sweep(
    project: ProjectLike,
    over: Mapping[str, Iterable[Any] | str] | None = None,
    *,
    seeds: int | Iterable[int] = 1,
    backend: str | None = None,
    method: str | None = None,
    loop: str | None = None,
    save: str | PathLike[str] | None = None,
    runs: str | PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    control: Control | None = None,
) -> Outcome:
    """Optimise at every combination of the values in `over`, such as {"beam.0.theta": "0:60:10"}.

    `seeds` lists them, or counts them from the project's own. `save` is a CSV file with a row for
    each run, written even if the sweep is stopped; `runs` is a folder for their run files. A run
    that fails is reported in its row and the others go on. The arrays are (*keys, seeds) grids of
    each figure, NaN where a run failed.
    """
    control, project = control or Control(), load(project)
    axes = {key: _values(project, key, values) for key, values in (over or {}).items()}
    for key, given in (("backend", backend), ("search.method", method), ("search.loop", loop)):
        if key in axes and given is not None:
            raise InputError(f"{key} is swept, so it cannot also be given as {given!r}")
    plan = _plan(project, axes, seeds, backend, method, loop, runs)
    serial = any(run.backend in ONE_AT_A_TIME for run in plan)
    if serial and (executor or scheduler or (workers or 1) > 1):
        raise InputError("runs on the bench or in HFSS go one at a time: leave out the workers")
    table = None if save is None else Path(save)
    pool = Pool(control, executor, workers, scheduler)
    check_free([table], overwrite)
    if runs is not None:
        _make_folder(Path(runs))
        check_free((run.out for run in plan), overwrite)

    done: dict[int, Row] = {}
    said: set[str] = set()
    try:
        with pool:
            control.emit(Progress("sweep", 0, len(plan)))
            arriving = _in_turn(plan, control) if serial else pool.completed(_optimise, plan)
            for number, row in arriving:
                done[number] = row
                for text in [text for text in row["warnings"] if text not in said]:
                    control.warn(text)
                said.update(row["warnings"])
                control.emit(Progress("sweep", len(done), len(plan)))
    finally:
        rows = [done[number] for number in sorted(done)]
        if table is not None and any(row["figures"] for row in rows):
            _write(table, rows)
    if all(row["error"] for row in rows):
        raise (InputError if rows[0]["bad_input"] else HaloError)(rows[0]["error"])
    return _outcome(project, axes, rows)


def _values(project: Project, key: str, values: Iterable[Any] | str) -> list[Any]:
    try:
        listed = (expand_range(values) or [values]) if isinstance(values, str) else list(values)
    except ValueError as error:
        raise project.error(key, str(error)) from None
    if not listed:
        raise project.error(key, "has no values to sweep over")
    plain: list[Any] = through_json({key: listed})[key]
    return plain


def _plan(
    project: Project,
    axes: dict[str, list[Any]],
    seeds: int | Iterable[int],
    backend: str | None,
    method: str | None,
    loop: str | None,
    folder: str | PathLike[str] | None,
) -> list[_Run]:
    """Every run, with its project parsed, so that a bad key is found before the first starts."""
    listed = None if isinstance(seeds, int) else [int(seed) for seed in seeds]
    count = seeds if isinstance(seeds, int) else len(listed or ())
    if count < 1:
        raise InputError("a sweep needs at least one seed")
    POINTS.check(count * math.prod(map(len, axes.values())), f"{project.name}: sweep")
    plan: list[_Run] = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        point = project.with_values(values)
        plan_of(point, method, loop)
        name = check_backend_name(backend or point.spec.backend)
        for seed in listed or range(point.spec.seed, point.spec.seed + count):
            out = None if folder is None else Path(folder).absolute() / f"run-{len(plan):04d}.h5"
            plan.append(_Run(point, values, name, method, loop, seed, out))
    return plan


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def _in_turn(plan: list[_Run], control: Control) -> Iterator[tuple[int, Row]]:
    """With the operator's own control, which can pause the bench and answer its prompts."""
    for number, run in enumerate(plan):
        yield number, _optimise(run, control)


def _optimise(run: _Run, control: Control | None = None) -> Row:
    heard: list[Notice] = []
    row: Row = {"values": run.values, "seed": run.seed, "met": False, "figures": {}}
    row |= {"run": None, "error": None, "bad_input": False}
    try:
        result = optimize(
            # A copy, so that the models that it builds are freed with this run.
            run.project.with_values({"seed": run.seed}),
            backend=run.backend,
            method=run.method,
            loop=run.loop,
            out=run.out,
            # The name was free when the sweep began: what is there was left by a dead worker.
            overwrite=run.out is not None,
            control=control
            or Control(lambda e: heard.append(e) if isinstance(e, Notice) else None),
        )
    except HaloError as error:
        if isinstance(error, Stopped) or (control and isinstance(error, InstrumentError)):
            raise
        row |= {"error": str(error), "bad_input": isinstance(error, InputError)}
    else:
        row |= {"met": result.met, "figures": _figures(result.summary)}
        row["run"] = None if result.path is None else str(result.path)
    return row | {"warnings": [notice.text for notice in heard if notice.level == "warning"]}


def _figures(summary: Mapping[str, Any]) -> dict[str, float]:
    """The run's headline figures, and each pattern's own where there are several."""
    found = {name: summary[name] for name in FIGURES if summary.get(name) is not None}
    patterns = [entry["figures"] for entry in summary["patterns"]]
    for name, worst in (("ripple_db", max), ("gain_dbi", min)):
        if values := [each[name] for each in patterns if name in each]:
            found[name] = worst(values)
    for number, each in enumerate(patterns if len(patterns) > 1 else ()):
        found |= {f"pattern{number}_{name}": value for name, value in each.items()}
    return found


def _names(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row["figures"]))


def _statistics(values: list[float]) -> dict[str, float]:
    found: dict[str, Any] = {
        "mean": np.mean(values),
        "std": np.std(values, ddof=len(values) > 1),
        "min": min(values),
        "median": np.median(values),
        "max": max(values),
    }
    return {name: round(float(value), DIGITS) for name, value in found.items()}


def _outcome(project: Project, axes: dict[str, list[Any]], rows: list[Row]) -> Outcome:
    shape = [len(values) for values in axes.values()]
    seeds = len(rows) // math.prod(shape)
    points = []
    for start in range(0, len(rows), seeds):
        own = rows[start : start + seeds]
        statistics = {
            name: _statistics([row["figures"][name] for row in own if name in row["figures"]])
            for name in _names(own)
        }
        met = sum(row["met"] for row in own)
        points.append(
            {"values": own[0]["values"], "runs": seeds, "met": met, "statistics": statistics}
        )
    summary = {
        "project": project.name,
        "over": axes,
        "seeds": seeds,
        "met": all(row["met"] for row in rows),
        "failed": sum(row["error"] is not None for row in rows),
        "points": points,
        "runs": [{key: row[key] for key in row if key != "bad_input"} for row in rows],
    }
    columns = {name: [row["figures"].get(name, np.nan) for row in rows] for name in _names(rows)}
    columns["met"] = [row["met"] for row in rows]
    return Outcome(summary, {name: np.reshape(c, (*shape, seeds)) for name, c in columns.items()})


def _write(path: Path, rows: list[Row]) -> None:
    names = _names(rows)
    write_csv(
        path,
        [*rows[0]["values"], "seed", "met", *names, "run", "error"],
        (
            [
                *(
                    value if isinstance(value, int | float) else str(value)
                    for value in row["values"].values()
                ),
                row["seed"],
                int(row["met"]),
                *map(row["figures"].get, names),
                row["run"],
                row["error"],
            ]
            for row in rows
        ),
    )
