"""What is known of an array before anything is measured, for studies that run on a model."""

from __future__ import annotations

from contextlib import closing
from typing import cast
from weakref import WeakKeyDictionary

from calibration.twin import Twin
from drivers.backend import Backend
from drivers.control import Control
from halo.backends import OpenModel, Solver, check_backend_name, open_backend
from halo.backends.replay import Recording
from halo.goals.goal import Goal
from halo.project import Project
from halo.project.calibrated import calibrated_model
from sim_backends.array.model import ArrayModel

SOLVERS = ("nec", "hfss")
_TWINS: WeakKeyDictionary[Project, Twin] = WeakKeyDictionary()
"""A fit takes seconds, and both the search and the verification need it."""


def known_array(
    project: Project, backend: str | Backend, seed: int, control: Control
) -> tuple[ArrayModel, Goal]:
    """The backend's model, or else the project's, with its calibration; and the goal on it."""
    variables = project.spec.variables
    if variables.ring_gap or variables.spacing or variables.row_spacing:
        control.warn("the geometry stays as [array] draws it; only `halo optimize` moves elements")
    if isinstance(backend, OpenModel):
        array = backend.model
    elif isinstance(backend, Solver):
        array = backend.export_model()
    elif isinstance(backend, str) and check_backend_name(backend) in SOLVERS:
        with closing(open_backend(backend, project, seed, control)) as solver:
            array = cast(Solver, solver).export_model()
    else:
        array = project.model(coupled=backend == "coupled")
    return calibrated_model(project, array), project.goal_on(array)


def recorded_twin(project: Project, control: Control) -> Twin:
    """The twin fitted to the run that [replay] names."""
    if project not in _TWINS:
        with closing(open_backend("replay", project, 0, control)) as recording:
            _TWINS[project] = cast(Recording, recording).twin
    return _TWINS[project]
