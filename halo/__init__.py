"""Calibrate a phased array and find the codes that give the pattern you want.

import halo

result = halo.optimize("ka-single-0", out="run.h5")
print(result.sll_db, result.met)
result.export(codes="codes.csv")
"""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from halo.version import __version__


def _refuse_shadows() -> None:
    """Our other three packages have names that a user's own modules may well have too."""
    home = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))  # noqa: PTH120
    for name in ("calibration", "drivers", "sim_backends"):
        spec = find_spec(name)
        if spec is None:
            continue
        found = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
        if os.path.realpath(found) != os.path.join(home, name, "__init__.py"):  # noqa: PTH118
            raise ImportError(f"{found} hides halo's own package {name!r}: rename or move it")


_refuse_shadows()

if TYPE_CHECKING:
    from drivers.backend import Backend, Block, Capabilities, Readings, Request, Settings
    from drivers.control import Control
    from drivers.directions import Directions
    from drivers.errors import HaloError, HaloWarning, InputError, InstrumentError, Stopped
    from halo.backends.function import FunctionBackend
    from halo.jobs.apply import apply
    from halo.jobs.calibrate import calibrate
    from halo.jobs.codebook.job import codebook
    from halo.jobs.doctor import doctor
    from halo.jobs.imports import import_measurements
    from halo.jobs.measure import measure
    from halo.jobs.optimize import optimize
    from halo.jobs.replay import replay
    from halo.jobs.resume import resume
    from halo.jobs.sweep import sweep
    from halo.jobs.tolerance.job import tolerance
    from halo.project import Project, load
    from halo.report import write_report
    from halo.results.result import Result, load_result
    from halo.runs import open_run

# Loaded on first use, so that `halo --help` does not wait for numpy.
_HOMES = {
    "drivers.backend": ("Backend", "Block", "Capabilities", "Readings", "Request", "Settings"),
    "drivers.control": ("Control",),
    "drivers.directions": ("Directions",),
    "drivers.errors": ("HaloError", "HaloWarning", "InputError", "InstrumentError", "Stopped"),
    "halo.backends.function": ("FunctionBackend",),
    "halo.jobs.apply": ("apply",),
    "halo.jobs.calibrate": ("calibrate",),
    "halo.jobs.codebook.job": ("codebook",),
    "halo.jobs.doctor": ("doctor",),
    "halo.jobs.imports": ("import_measurements",),
    "halo.jobs.measure": ("measure",),
    "halo.jobs.optimize": ("optimize",),
    "halo.jobs.replay": ("replay",),
    "halo.jobs.resume": ("resume",),
    "halo.jobs.sweep": ("sweep",),
    "halo.jobs.tolerance.job": ("tolerance",),
    "halo.project": ("Project", "load"),
    "halo.report": ("write_report",),
    "halo.results.result": ("Result", "load_result"),
    "halo.runs": ("open_run",),
}
__all__ = [
    "Backend",
    "Block",
    "Capabilities",
    "Control",
    "Directions",
    "FunctionBackend",
    "HaloError",
    "HaloWarning",
    "InputError",
    "InstrumentError",
    "Project",
    "Readings",
    "Request",
    "Result",
    "Settings",
    "Stopped",
    "__version__",
    "apply",
    "calibrate",
    "codebook",
    "doctor",
    "import_measurements",
    "load",
    "load_result",
    "measure",
    "open_run",
    "optimize",
    "replay",
    "resume",
    "sweep",
    "tolerance",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'halo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
