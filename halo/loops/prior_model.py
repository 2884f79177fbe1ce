"""What the model and direct loops assume about a backend that hides its array."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibration.estimate import run_calibration
from calibration.procedure import Procedure, plan_calibration
from calibration.twin import Twin
from drivers.arrays import Floats, total_power
from drivers.backend import Capabilities
from halo.project import Project
from halo.project.calibrated import calibrated_model, probe_direction, probe_range_m, probed_model
from halo.session.session import Session
from halo.synthesis import steer
from sim_backends.array.model import ArrayModel, predict
from sim_backends.array.probe import at_range


def _scaled(model: ArrayModel, scale: Floats) -> ArrayModel:
    gain = model.channels.gain * scale[:, None]
    return replace(model, channels=replace(model.channels, gain=gain))


def alignment(project: Project, capabilities: Capabilities, seed: int) -> Procedure:
    """The quickest calibration: one gain and phase for each channel."""
    range_m = probe_range_m(project, capabilities)
    nominal, probe = probed_model(project, capabilities), probe_direction(project, capabilities)
    return plan_calibration(capabilities, nominal, probe, tables=False, range_m=range_m, seed=seed)


def prior_model(session: Session) -> ArrayModel | Twin:
    """The project's model with each channel's gain, in the units of the backend's readings.

    Without a calibration file the channels of a bench are aligned first, as any search on real
    hardware must begin. Anything else needs only its scale found.
    """
    if (recording := session.backend.recording) is not None:
        return recording.twin
    project, capabilities = session.project, session.capabilities
    model = probed_model(project, capabilities)
    if project.spec.calibration.file is None and not capabilities.deterministic:
        found = run_calibration(alignment(project, capabilities, session.seed), session.measure)
        for text in (*found.warnings, *(fault.text for fault in found.faults)):
            session.control.warn(text)
        return _scaled(found.apply(model), found.scale)
    model = calibrated_model(project, model)
    probe, goal = probe_direction(project, capabilities), project.goal
    aimed = replace(goal, beams=tuple(replace(beam, direction=probe) for beam in goal.beams))
    setting = steer(model, aimed)[0]
    read = session.measure(setting, probe, "level").power()[0, :, 0]
    expected = total_power(predict(at_range(model, session.range_m), setting, probe))[0, :, 0]
    return _scaled(model, np.sqrt(read / expected))
