"""From files, folders and lists of files to records."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.table import read_table
from halo.jobs.imports.drives import Drives, setting_name
from halo.jobs.imports.labels import read_label
from halo.jobs.imports.records import Coordinates, Records
from halo.jobs.imports.tables import HEADER_WORDS, Reader, named_drive
from sim_backends.solver_files.touchstone import TOUCHSTONE_SUFFIX, read_touchstone

DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".mat")
_NOTES = ("readme", "license", "licence", "notes", "sources")


def expand(paths: Sequence[Path], leave_out: Path | None) -> list[Path]:
    """Files as they are named, and the data files in and below each folder."""
    files: list[Path] = []
    for path in paths:
        if path.is_dir():
            found = [file for file in sorted(path.rglob("*")) if _is_data(file)]
        elif not path.exists() and any(mark in path.name for mark in "*?"):
            found = sorted(path.parent.glob(path.name))  # Windows shells leave this to us.
        else:
            found = [path]
        if not found:
            raise InputError(f"{path} holds no CSV, text, Touchstone or MATLAB files")
        files += found
    distinct = {file.resolve(): file for file in files}
    if leave_out is not None and len(distinct) > 1:
        distinct.pop(leave_out.resolve(), None)
    return list(distinct.values())


def _is_data(path: Path) -> bool:
    known = path.suffix.lower() in DATA_SUFFIXES or TOUCHSTONE_SUFFIX.fullmatch(path.suffix)
    return bool(known) and path.is_file() and not path.name.lower().startswith((".", *_NOTES))


def read_source(
    path: Path, drives: Drives, frequencies_hz: Sequence[float], listed: Coordinates | None = None
) -> Iterator[Records]:
    """`listed` is what a list of files says of this one, and then its name is not looked at."""
    if TOUCHSTONE_SUFFIX.fullmatch(path.suffix):
        given = _from_name(path, drives, {}) if listed is None else listed
        yield _from_touchstone(path, given, drives.channels.count, frequencies_hz)
        return
    if path.suffix.lower() == ".mat":
        from halo.jobs.imports.matlab import read_matlab

        table = read_matlab(path, drives)
    else:
        table = read_table(path, HEADER_WORDS, drives.options.columns)
    reader = Reader(table, drives)
    column = reader.take("file", "filename", "file_name")
    # A log may note a file beside each reading; a list of files has no readings of its own.
    if column is None or listed is not None or reader.has_values():
        yield from reader.records(_from_name(path, drives, reader.at) if listed is None else listed)
        return
    for row, name in enumerate(table.texts(column)):
        if not name:
            raise table.error(row, "the file's name is missing")
        at: Coordinates = {key: np.asarray(value)[row] for key, value in reader.at.items()}
        yield from read_source(path.parent / name.replace("\\", "/"), drives, frequencies_hz, at)


def _from_name(path: Path, drives: Drives, known: Coordinates) -> Coordinates:
    """What the names of the file and its folder say, apart from what is `known` already."""
    has_angle = bool(known.keys() & {"theta", "angle"})
    unit = drives.options.angle_unit
    label: dict[str, float] = {}
    for name in (path.resolve().parent.name, path.stem):
        # A name that the table overrules must not be refused for lacking a unit.
        overruled = has_angle and ("phi" in known or "phi" not in name.lower())
        found = read_label(name, str(path), unit or "deg" * overruled, codes=name == path.stem)
        label |= found.at
    if has_angle:
        label = {name: value for name, value in label.items() if name not in ("theta", "angle")}
    # "beam1" or "phase2" in a name may mean anything, unless there is something for it to set.
    if not drives.named:
        label.pop("setting", None)
    if "channel" not in label:
        label = {name: value for name, value in label.items() if name not in ("phase", "atten")}
    if "drive" in known:
        return {
            name: label[name] for name in label.keys() - {"setting", "channel", "phase", "atten"}
        }
    if setting_name(path.stem) in drives.named:
        label.pop("setting", None)
        return {**label, "drive": drives.lookup(path.stem, str(path))}
    return named_drive(label, drives, str(path))


def _from_touchstone(
    path: Path, given: Coordinates, channels: int, frequencies_hz: Sequence[float]
) -> Records:
    """S21 of a two-port, or every channel's transmission to a probe on the last port."""
    network = read_touchstone(path)
    # As measured: small analysers leave S12 and S22 at zero, which would spoil a renormalisation.
    s = network.at(frequencies_hz, reference_ohm=None)
    if network.ports == 2:
        return Records(str(path), s[:, 1, 0], given | {"frequency": np.array(frequencies_hz)})
    if network.ports != channels + 1:
        raise InputError(
            f"{path} has {network.ports} ports: a reading is the S21 of a two-port, or comes from "
            f"{channels + 1} ports of which the last is the probe"
        )
    at: Coordinates = {
        "frequency": np.repeat(frequencies_hz, channels),
        "port": np.tile(np.arange(channels), len(frequencies_hz)),
    }
    return Records(str(path), s[:, -1, :-1].ravel(), given | at)
