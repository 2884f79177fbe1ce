"""What the model and direct loops assume about a backend that hides its array."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibration.procedure import Procedure, plan_calibration, run_calibration
from drivers.arrays import Floats, total_power
from drivers.backend import Capabilities
from drivers.directions import Directions
from halo.jobs.session import Session
from halo.project import Project
from halo.synthesis import steer
from sim_backends.array.model import ArrayModel, predict
from sim_backends.array.probe import co_polar


def _as_read(project: Project, able: Capabilities) -> ArrayModel:
    return co_polar(project.model()) if able.polarisations == 1 else project.model()


def _probe(project: Project, able: Capabilities) -> Directions:
    fixed = able.fixed_direction
    return project.goal.beams[0].direction if fixed is None else Directions.of(*fixed)


def _scaled(model: ArrayModel, scale: Floats) -> ArrayModel:
    gain = model.channels.gain * scale[:, None]
    return replace(model, channels=replace(model.channels, gain=gain))


def alignment(project: Project, able: Capabilities, seed: int) -> Procedure:
    """The quickest calibration: one gain and phase for each channel."""
    range_m = project.spec.bench.range_m(project.wavelength_m)
    nominal, probe = _as_read(project, able), _probe(project, able)
    return plan_calibration(able, nominal, probe, tables=False, range_m=range_m, seed=seed)


def measured_belief(session: Session) -> ArrayModel:
    """The project's model with each channel's gain, in the units of the backend's readings.

    Without a calibration file the channels of a bench are aligned first, as any search on real
    hardware must begin. A solver has no channel errors, and needs only its scale found.
    """
    project, able = session.project, session.capabilities
    model = _as_read(project, able)
    if project.calibration is None and not able.deterministic:
        found = run_calibration(alignment(project, able, session.seed), session.measure)
        for text in (*found.warnings, *(fault.text for fault in found.faults)):
            session.control.warn(text)
        return _scaled(found.apply(model), found.scale)
    model = project.calibrated(model)
    probe, goal = _probe(project, able), project.goal
    aimed = replace(goal, beams=tuple(replace(beam, direction=probe) for beam in goal.beams))
    setting = steer(model, aimed)[0]
    read = session.measure(setting, probe, "level").power()[0, :, 0]
    return _scaled(model, np.sqrt(read / total_power(predict(model, setting, probe))[0, :, 0]))
