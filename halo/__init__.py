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
    from drivers.errors import HaloError, InputError, InstrumentError, Stopped

# Loaded on first use, so that `halo --help` does not wait for numpy.
_HOMES = {
    "drivers.errors": ("HaloError", "InputError", "InstrumentError", "Stopped"),
    "drivers.control": ("Control",),
    "halo.project": ("Project", "load"),
    "halo.jobs.optimize": ("optimize",),
    "halo.results": ("Result", "load_result"),
}
__all__ = ["HaloError", "InputError", "InstrumentError", "Stopped"]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'halo' has no attribute {name!r}")
