"""The project as calibration sees it: its file, its probe, and the array from that probe."""

from __future__ import annotations

from calibration.probing import best_direction
from calibration.result import Calibration
from calibration.storage import load_calibration
from drivers.backend import Capabilities
from drivers.directions import Directions
from drivers.errors import InputError
from halo.goals.sampling import survey
from halo.project.project import Project
from sim_backends.array.model import ArrayModel
from sim_backends.array.probe import co_polar


def project_calibration(project: Project, model: ArrayModel | None = None) -> Calibration | None:
    """The file under [calibration], checked against the array; None if the project names none."""
    path = project.spec.calibration.file
    if path is None:
        return None
    if not path.exists():
        raise project.error(
            "calibration.file",
            f"there is no {path}: make it with `halo calibrate`, or remove the key",
        )
    model = model or project.model()
    try:
        return load_calibration(path, model)
    except InputError as error:
        raise project.error("calibration.file", str(error)) from None


def calibrated_model(project: Project, model: ArrayModel | None = None) -> ArrayModel:
    """The project's model, or the given one, with the calibration file applied."""
    model = model or project.model()
    calibration = project_calibration(project, model)
    return model if calibration is None else calibration.apply(model)


def probed_model(project: Project, capabilities: Capabilities) -> ArrayModel:
    """The nominal array in the polarisations that the backend reads."""
    model = project.model()
    if capabilities.polarisations == model.polarisations:
        return model
    return co_polar(model, survey(project.goal).directions)


def probe_range_m(project: Project, capabilities: Capabilities) -> float | None:
    if not capabilities.at_finite_range:
        return None
    return project.spec.bench.range_m(project.wavelength_m) or capabilities.range_m


def probe_direction(project: Project, capabilities: Capabilities) -> Directions:
    """Where readings at a single direction are taken."""
    given = project.spec.calibration.probe
    if capabilities.fixed_direction is None and given is None:
        return best_direction(probed_model(project, capabilities), survey(project.goal).directions)
    if capabilities.fixed_direction is not None and given not in (
        None,
        capabilities.fixed_direction,
    ):
        raise project.error(
            "calibration.probe",
            f"the probe is fixed at {capabilities.fixed_direction}: remove the key",
        )
    return Directions.of(*(given or capabilities.fixed_direction or ()))
