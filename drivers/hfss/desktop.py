"""Reaching a project in AEDT without harm to it, or to a desktop that someone else started.

AEDT can save a project before it solves, whatever the script asks. So halo solves only in a copy,
and in a project that the user has open it does nothing but post-processing.
"""

from __future__ import annotations

import hashlib
import itertools
import logging
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from drivers.cache import cache_entry, filling
from drivers.errors import HaloError, InputError, InstrumentError
from drivers.files.text import check_file

PYAEDT_SETTINGS = {
    # Left as it is, any exception inside pyaedt releases every desktop.
    "release_on_exception": False,
    "enable_error_handler": False,
    "force_error_on_missing_project": True,
}


@contextmanager
def asking(what: str) -> Iterator[None]:
    """pyaedt raises anything from plain Exception up; give it one type and one line."""
    try:
        yield
    except HaloError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InstrumentError(f"HFSS could not {what}: {reason}") from error


def import_pyaedt() -> Any:
    try:
        import ansys.aedt.core as pyaedt
    except ImportError as error:
        raise InstrumentError(
            'the hfss backend needs pyaedt: pip install "halo-array[hfss]". Without AEDT, export '
            "the element patterns and name them as [array] patterns."
        ) from error
    return pyaedt


def installed_versions() -> list[str]:
    """Asked first, because a Desktop that fails to start prints errors when it is collected."""
    import_pyaedt()
    from ansys.aedt.core.internal.aedt_versions import aedt_versions

    with warnings.catch_warnings(action="ignore"):
        versions = list(aedt_versions.installed_versions)
    if not versions:
        raise InstrumentError(
            "AEDT was not found: install it, or set ANSYSEM_ROOT<version> to its folder. Without "
            "it, export the element patterns elsewhere and name them as [array] patterns."
        )
    return versions


def project_digest(project: Path) -> str:
    check_file(project)
    try:
        with project.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{project} cannot be read: {error.strerror}") from error


def is_locked(project: Path) -> bool:
    return project.with_suffix(".aedt.lock").exists()


def working_copy(project: Path) -> Path:
    """halo's own copy of the project and its solutions, kept for the next run."""
    key = {"file": project_digest(project), "name": project.name}
    for slot in itertools.count():
        entry = cache_entry("hfss-projects", key | {"slot": slot})
        # One desktop cannot hold two projects of the same name.
        name = f"{project.stem}_halo{entry.name[:4]}.aedt"
        # A locked copy may be in another run's hands, or in an AEDT that outlived a killed one.
        if not is_locked(entry / name):
            break
    if not (entry / name).is_file():
        shutil.rmtree(entry, ignore_errors=True)
        with filling(entry) as folder:
            shutil.copyfile(project, folder / name)
            if (results := project.with_suffix(".aedtresults")).is_dir():
                shutil.copytree(results, (folder / name).with_suffix(".aedtresults"))
    return entry / name


def open_desktop(stack: ExitStack, version: str | None, attach: bool) -> Any:
    """A desktop, which `stack` closes only if this call started it."""
    pyaedt = import_pyaedt()
    from ansys.aedt.core.internal.desktop_sessions import _desktop_sessions

    installed = installed_versions()
    for name, value in PYAEDT_SETTINGS.items():
        stack.callback(setattr, pyaedt.settings, name, getattr(pyaedt.settings, name))
        setattr(pyaedt.settings, name, value)
    # pyaedt logs to standard output, which belongs to --json, whatever its settings say by now.
    for handler in logging.getLogger("Global").handlers:
        if type(handler) is logging.StreamHandler:
            stack.callback(handler.setLevel, handler.level)
            handler.setLevel(logging.CRITICAL)
    # pyaedt hands back the desktop that the calling script already holds, which is not ours
    # even to disconnect from.
    borrowed = bool(_desktop_sessions)
    with asking("start"):
        if attach and not borrowed:
            version = _running_version([version] if version else installed)
        desktop = pyaedt.Desktop(
            version=version, non_graphical=not attach, new_desktop=not attach, close_on_exit=False
        )
    if not borrowed:
        ours = bool(desktop.launched_by_pyaedt)
        stack.callback(desktop.release_desktop, close_projects=ours, close_on_exit=ours)
    return desktop


def _running_version(versions: list[str]) -> str:
    """Left to itself, pyaedt seeks only the newest, and starts it if an older one is running."""
    from ansys.aedt.core.generic import general_methods

    running = [
        version
        for version in versions
        if general_methods.active_sessions(version, student_version=version.endswith("SV"))
    ]
    # A client and a full installation of one release share their processes.
    releases = sorted({version.removesuffix("CL") for version in running})
    if len(releases) > 1:
        raise InputError(f"[hfss] version: name one, as several are running: {listed(releases)}")
    if not releases and len(versions) > 1:
        raise InputError(
            "[hfss] attach: no AEDT is running. Open the project, name its `version`, "
            "or remove attach."
        )
    return (releases or versions)[0]


def open_design(desktop: Any, project: Path, design: str | None, attach: bool) -> Any:
    """pyaedt's Hfss object. Names are checked first, since it creates whatever is missing."""
    name = project.stem
    with asking(f"open {project}"):
        if not attach:
            if not desktop.load_project(str(project)):
                raise InstrumentError(f"AEDT could not open {project}: check [hfss] version")
        elif name not in desktop.project_list or not Path(desktop.project_path(name)).samefile(
            project.parent
        ):
            raise InputError(
                f"[hfss] attach: {project} is not open in AEDT. Open it, or remove attach."
            )
        design = choose("design", design, desktop.design_list(name))
        return import_pyaedt().Hfss(
            project=name, design=design, new_desktop=False, close_on_exit=False
        )


def choose(key: str, wanted: str | None, names: list[str]) -> str:
    """The name that a project key gives, or the only one there is."""
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted not in names:
        problem = "name one" if wanted is None else f'there is no "{wanted}"'
        raise InputError(f"[hfss] {key}: {problem}; HFSS has {listed(names)}")
    return str(wanted)


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + more if names else "none"
