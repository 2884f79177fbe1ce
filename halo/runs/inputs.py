"""The project inside a run file, and the files that it reads.

Every input is stored by checksum, and by content as far as a size budget allows, so that a run
still means the same after it has been moved or its calibration file has been redone.
"""

from __future__ import annotations

import atexit
import hashlib
import json
import os
import shutil
import tempfile
import zlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from drivers.errors import InputError
from halo.runs.layout import to_json

if TYPE_CHECKING:
    from halo.project import Project

EMBED_BYTES = 1_000_000
EMBED_BYTES_COSTLY = 64_000_000
"""A run that cannot cheaply be repeated is worth a larger file."""


@dataclass(frozen=True, eq=False)
class StoredInput:
    path: str
    """From the project's folder, with forward slashes."""
    absolute: str
    size: int
    sha256: str
    packed: bytes | None
    """The contents, zlib-compressed."""


@dataclass(frozen=True, eq=False)
class StoredProject:
    text: str
    name: str
    overrides: dict[str, Any]
    base: str
    base_from_run: str
    inputs: tuple[StoredInput, ...]


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _relative(path: Path, start: Path) -> str:
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:  # on another Windows drive
        return path.as_posix()


def _affordable(files: list[Path], budget: int) -> set[Path]:
    """Smallest first. Like files in one folder go together, as half an export is of no use."""
    sets: defaultdict[tuple[Path, str], dict[Path, int]] = defaultdict(dict)
    for path in files:
        sets[path.parent, path.suffix][path] = path.stat().st_size
    kept: set[Path] = set()
    for sizes in sorted(sets.values(), key=lambda sizes: sum(sizes.values())):
        budget -= sum(sizes.values())
        if budget >= 0:
            kept |= sizes.keys()
    return kept


def store_project(file: h5py.File, project: Project, run_path: Path, costly: bool) -> None:
    group = file.create_group("project")
    base = project.base.absolute()
    # AEDT rewrites its project at every save, and a copy would lack the solutions beside it.
    files = [path.absolute() for path in project.input_files() if path != project.spec.hfss.project]
    kept = _affordable(files, EMBED_BYTES_COSTLY if costly else EMBED_BYTES)
    inputs = []
    for index, path in enumerate(files):
        names = {"path": _relative(path, base), "absolute": path.as_posix()}
        inputs.append(names | {"size": path.stat().st_size, "sha256": _digest(path)})
        if path in kept:
            group[f"inputs/{index}"] = np.frombuffer(zlib.compress(path.read_bytes(), 1), np.uint8)
    group["text"] = project.text
    group["source"] = to_json(
        {
            "name": project.name,
            "overrides": project.overrides,
            "base": base.as_posix(),
            "base_from_run": _relative(base, run_path.parent),
            "inputs": inputs,
        }
    )


def read_stored_project(file: h5py.File) -> StoredProject | None:
    if "project" not in file:
        return None
    group = file["project"]
    source = json.loads(group["source"][()])
    inputs = tuple(
        StoredInput(
            item["path"],
            item["absolute"],
            item["size"],
            item["sha256"],
            group[f"inputs/{index}"][:].tobytes() if f"inputs/{index}" in group else None,
        )
        for index, item in enumerate(source["inputs"])
    )
    return StoredProject(
        group["text"][()].decode(),
        source["name"],
        source["overrides"],
        source["base"],
        source["base_from_run"],
        inputs,
    )


def restore_project(stored: StoredProject, run_path: Path) -> Project:
    """The project on its own files where they are unchanged, else on copies of what they were."""
    from halo.project import parse_project

    folder = run_path.resolve().parent
    bases = [Path(os.path.normpath(folder / stored.base_from_run)), Path(stored.base), folder]
    base = next((base for base in bases if base.is_dir() and _holds(base, stored.inputs)), None)
    if base is not None:
        places = [base / item.path for item in stored.inputs]
    else:
        base, places = next(filter(Path.is_dir, bases)), _rebuild(stored.inputs, bases, run_path)
    moved: dict[Path, Path] = {}
    for item, place in zip(stored.inputs, places, strict=True):
        # The project may have named it either way, or named the folder that holds it.
        for named in (base / item.path, base / item.absolute):
            moved |= {named.resolve(): place, named.parent.resolve(): place.parent}
    return parse_project(stored.text, stored.name, base, stored.overrides, moved)


def _holds(base: Path, inputs: tuple[StoredInput, ...]) -> bool:
    return all(_digest(base / item.path) == item.sha256 for item in inputs)


def _rebuild(inputs: tuple[StoredInput, ...], bases: list[Path], run_path: Path) -> list[Path]:
    """Temporary copies of the inputs as they were, placed alike because some name others."""
    root = Path(tempfile.mkdtemp(prefix="halo-inputs-")).resolve()
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    depth = max(item.path.split("/").count("..") for item in inputs)
    places = []
    for item in inputs:
        place = root.joinpath(*["_"] * depth, item.path.replace(":", "").lstrip("/")).resolve()
        if not place.is_relative_to(root):
            raise InputError(f"{run_path} is damaged: {item.path!r} is not a usable file name")
        place.parent.mkdir(parents=True, exist_ok=True)
        place.write_bytes(_contents(item, bases, run_path))
        places.append(place)
    return places


def _contents(item: StoredInput, bases: list[Path], run_path: Path) -> bytes:
    if item.packed is not None:
        with suppress(zlib.error):
            contents = zlib.decompressobj().decompress(item.packed, item.size + 1)
            if hashlib.sha256(contents).hexdigest() == item.sha256:
                return contents
    beside_run = (bases[-1].joinpath(*item.path.split("/")[-parts:]) for parts in (1, 2))
    for path in (*(base / item.path for base in bases), *beside_run):
        if _digest(path) == item.sha256:
            return path.read_bytes()
    raise InputError(
        f"{run_path} was made from {item.absolute}, which has changed or gone and is not stored "
        f"in it; put the original at {os.path.normpath(bases[0] / item.path)} or beside the run"
    )
