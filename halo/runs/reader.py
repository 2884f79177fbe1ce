"""Opening, listing and following run files, live or not."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from drivers.arrays import Numbers
from drivers.backend import Capabilities, Readings, Settings
from drivers.control import Control, Progress
from drivers.directions import Directions
from drivers.errors import InputError
from drivers.files import limits
from halo.runs.inputs import read_stored_project
from halo.runs.layout import FORMAT, FORMAT_VERSION, JOURNALS, row_checks
from halo.runs.lock import is_live
from halo.runs.releases import kind_in_first_release
from halo.runs.run import LogEntry, Outcome, Run, RunInfo

ATTEMPTS_WHILE_LIVE = 5
DAMAGE = (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError, AttributeError)
RUN_ENDINGS = (".h5", ".hdf5")

T = TypeVar("T")


def open_run(path: str | Path) -> Run:
    """Read a run file whole. It may be finished, broken off, or still being written.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Run
        With `command`, `status`, `summary`, `readings`, `log` and the rest of docs/run-files.md.
    """
    path = Path(path)
    live = is_live(path)
    return read_file(path, lambda file: _run(file, path, live))


def list_runs(folder: str | Path) -> list[RunInfo]:
    """The runs in a folder, newest first. Other HDF5 files are passed over."""
    found = []
    for path in Path(folder).glob("*"):
        if path.suffix.lower() in RUN_ENDINGS:
            with suppress(InputError):
                found.append(run_info(path))
    return sorted(found, key=lambda info: info.started, reverse=True)


def run_info(path: Path) -> RunInfo:
    live = is_live(path)
    return read_file(path, lambda file: _info(file, path, live))


def follow_run(
    path: str | Path, interval_s: float = 0.5, control: Control | None = None
) -> Iterator[Run]:
    """The run now, and again whenever it has changed, until it is no longer being written."""
    path, control = Path(path), control or Control()
    seen = None
    while True:
        state = is_live(path), read_file(path, _extent)
        if state != seen:
            seen = state
            run = open_run(path)
            yield run
            if run.status != "running":
                return
        control.sleep(interval_s)


def _extent(file: h5py.File) -> list[object]:
    return [file["status"][0], *(len(file[name]) for name in ("readings", *JOURNALS))]


def read_file(path: Path, read: Callable[[h5py.File], T]) -> T:
    """`read` of an open run file, with anything wrong with the file told as an InputError."""
    attempt = 0
    while True:
        try:
            stream = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            # Given a stream, HDF5 takes no lock and shares no cache with an earlier opening.
            with stream, h5py.File(stream, "r") as file:
                _check_format(file, path)
                return read(file)
        except DAMAGE as error:
            attempt += 1
            # A table may have moved between our reading the end address and its header.
            if attempt < ATTEMPTS_WHILE_LIVE and is_live(path):
                continue
            if "signature not found" in str(error):
                raise _not_a_run(path) from error
            raise InputError(
                f"{path} is damaged or was not copied whole; copy it again ({error})"
            ) from error


def _not_a_run(path: Path) -> InputError:
    return InputError(f"{path} is not a halo run file; name a file that --out wrote")


def _check_format(file: h5py.File, path: Path) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise _not_a_run(path)
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} is in run format {version} and this halo reads up to {FORMAT_VERSION}; "
            "upgrade halo"
        )


def _info(file: h5py.File, path: Path, live: bool) -> RunInfo:
    status: Any = "finished" if "result" in file else file["status"][0].decode()
    return RunInfo(
        path=path,
        command=file.attrs["command"],
        project_name=file.attrs["project_name"],
        backend=file.attrs["backend"],
        seed=int(file.attrs["seed"]),
        started=datetime.fromisoformat(file.attrs["started"]),
        status="interrupted" if status == "running" and not live else status,
        summary=json.loads(file["result/summary"][()]) if "result" in file else {},
        points=len(file["readings"]),
    )


def sound_tables(file: h5py.File) -> dict[str, Numbers]:
    """The tables that grow, less any tail that a power cut kept from reaching the disk."""
    tables = {name: file[name][:] for name in ("readings", *JOURNALS, "settings", "directions")}
    if file["status"][0] != b"running":
        return tables
    for name, rows in tables.items():
        if name in JOURNALS:
            tables[name] = rows[: rows.tobytes().partition(b"\0")[0].rfind(b"\n") + 1]
        else:
            tables[name] = _until(rows, rows["check"] != row_checks(rows))
    length = settings = 0
    for line in tables["requests"].tobytes().splitlines(keepends=True):
        request = json.loads(line)
        if any(request[name][1] > len(tables[name]) for name in ("settings", "directions")):
            break
        length, settings = length + len(line), request["settings"][1]
    tables["requests"] = tables["requests"][:length]
    tables["readings"] = _until(tables["readings"], tables["readings"]["setting"] >= settings)
    return tables


def damaged_rows(file: h5py.File) -> int:
    """How many stored readings, settings and directions fail their own checksum."""
    tables = sound_tables(file)
    rows = (tables[name] for name in ("readings", "settings", "directions"))
    return sum(int((each["check"] != row_checks(each)).sum()) for each in rows if len(each))


def _until(rows: Numbers, bad: Numbers) -> Numbers:
    return rows[: int(bad.argmax())] if bad.any() else rows


def journal(table: Numbers) -> list[dict[str, Any]]:
    return [json.loads(line) for line in table.tobytes().splitlines()]


def _run(file: h5py.File, path: Path, live: bool) -> Run:
    info = _info(file, path, live)
    tables = sound_tables(file)
    requests = journal(tables["requests"])
    log = [
        LogEntry(
            datetime.fromisoformat(line.pop("time")), line.pop("level"), line.pop("text"), line
        )
        for line in journal(tables["log"])
    ]
    batches = list(zip(requests, _batches(requests, tables, path), strict=True))
    outcome = None
    if "result" in file:
        outcome = Outcome(info.summary, read_arrays(file["result/arrays"]))
    return Run(
        **vars(replace(info, points=len(tables["readings"]))),
        options=json.loads(file["options"][()]),
        versions=json.loads(file["versions"][()]),
        instruments=_latest(log, "instruments") or {},
        capabilities=_capabilities(json.loads(file["capabilities"][()])),
        readings=[batch for request, batch in batches if not request.get("reference")],
        references=[batch for request, batch in batches if request.get("reference")],
        progress=[
            Progress(step["stage"], step["done"], step["total"], step["best"])
            for step in journal(tables["progress"])
        ],
        log=log,
        error=_latest(log, "traceback") if info.status == "failed" else None,
        outcome=outcome,
        stored_project=read_stored_project(file),
    )


def _latest(log: list[LogEntry], key: str) -> Any:
    return next((entry.details[key] for entry in reversed(log) if key in entry.details), None)


def _capabilities(stored: dict[str, Any]) -> Capabilities:
    known = {field.name for field in fields(Capabilities)}
    values: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in stored.items()
        if key in known
    }
    values.setdefault("kind", kind_in_first_release(values["name"]))
    return Capabilities(**values)


def read_arrays(group: h5py.Group) -> dict[str, Numbers]:
    """Every dataset under a group, by its path there."""
    arrays = {}

    def take(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            text = h5py.check_string_dtype(item.dtype)
            arrays[name] = np.asarray(item.asstr()[()], str) if text else np.asarray(item[()])

    group.visititems(take)
    return arrays


def _batches(
    requests: list[dict[str, Any]], tables: dict[str, Numbers], path: Path
) -> Iterator[Readings]:
    rows = tables["readings"]
    order = np.argsort(rows["setting"], kind="stable")
    edges = np.searchsorted(rows["setting"][order], [request["settings"] for request in requests])
    frequencies, polarisations = rows["value"].shape[1:]
    for request, (first, last) in zip(requests, edges, strict=True):
        codes = tables["settings"][slice(*request["settings"])]
        angles = tables["directions"][slice(*request["directions"])]
        shape = (len(codes), frequencies, len(angles), polarisations)
        limits.VALUES.check(int(np.prod(shape)), f"{path}: batch {request['label']!r}")
        values = np.full(shape, np.nan, rows["value"].dtype)
        time_s = np.full((len(codes), len(angles)), np.nan)
        predicted = np.zeros(time_s.shape, bool)
        read = rows.take(order[first:last])
        setting = read["setting"] - request["settings"][0]
        direction = read["direction"] - request["directions"][0]
        values[setting, :, direction] = read["value"]
        time_s[setting, direction] = read["time_s"]
        predicted[setting, direction] = read["predicted"]
        yield Readings(
            Settings.of(codes["phase"], codes["atten"], codes["on"]),
            Directions.of(angles["theta_deg"], angles["phi_deg"]),
            values,
            time_s,
            predicted,
            request["label"],
        )
