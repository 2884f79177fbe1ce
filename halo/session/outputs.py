"""Checks on a job's output files, made before its work starts."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from drivers.errors import InputError


def check_free(paths: Iterable[Path | None], overwrite: bool) -> None:
    for path in filter(None, paths):
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise InputError(f"cannot write {path}; name a file in a folder that exists")
        if path.is_file() and not overwrite:
            raise InputError(f"{path} already exists; name another file or pass --overwrite")
