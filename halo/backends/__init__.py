"""Backends by name, and what some of them can do beyond measuring."""

from __future__ import annotations

from importlib import import_module
from typing import Protocol, runtime_checkable

from drivers.backend import Backend
from drivers.control import Control
from drivers.errors import InputError
from halo.project import Project
from halo.project.schema import suggestion
from sim_backends.array.model import ArrayModel
from sim_backends.model_backend import ModelBackend

BACKENDS = ("analytic", "coupled", "nec", "hfss", "virtual-bench", "bench", "replay")


@runtime_checkable
class OpenModel(Protocol):
    """The backend is a model, so the search may use it directly."""

    model: ArrayModel


@runtime_checkable
class Solver(Protocol):
    """One export gives the embedded patterns, and superposition does the rest."""

    solver_calls: int

    def export_model(self) -> ArrayModel: ...


@runtime_checkable
class Simulated(Protocol):
    """Has a hidden array, which only the final report may look at."""

    @property
    def truth(self) -> ArrayModel: ...


def check_backend_name(name: str) -> str:
    if name not in BACKENDS:
        raise InputError(f"there is no backend {name!r}: {suggestion(name, BACKENDS)}")
    return name


def open_backend(name: str | None, project: Project, seed: int, control: Control) -> Backend:
    """None opens the project's own."""
    name = check_backend_name(name or project.spec.backend)
    if name in ("analytic", "coupled"):
        model = project.model(coupled=name == "coupled")
        if project.spec.calibration.file is not None:
            from halo.project.calibrated import calibrated_model

            model = calibrated_model(project, model)
        return ModelBackend(name, model)
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    backend: Backend = module.open_backend(project, seed, control)
    return backend
