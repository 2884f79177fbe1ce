"""Solver results on disk: one folder for each solve, named by everything that affects it."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from drivers.errors import HaloError

CACHE_VERSION = 1


def cache_root() -> Path:
    """$HALO_CACHE, or the folder where this system keeps a user's caches."""
    if chosen := os.environ.get("HALO_CACHE"):
        return Path(chosen).expanduser().absolute()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        base = Path.home() / "Library" / "Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "halo"


def cache_entry(kind: str, key: Mapping[str, Any]) -> Path:
    """The folder for a key of plain JSON values. It exists only once it is complete."""
    digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
    return cache_root() / f"{kind}-v{CACHE_VERSION}" / digest[:20]


@contextmanager
def filling(entry: Path) -> Iterator[Path]:
    """A scratch folder that becomes `entry` in one step if the block ends without an error."""
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix="partial-", dir=entry.parent))
        try:
            yield scratch
            try:
                scratch.rename(entry)
            except OSError:
                # Another process that finished the same solve first has done our work.
                if not entry.is_dir():
                    raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise HaloError(
            f"cannot write the solver cache {entry.parent}: {error.strerror or error}. "
            "Free some space, or set HALO_CACHE to another folder."
        ) from error
