"""Absolute gain by substitution: a horn of known gain was read in the array's place."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Floats
from drivers.backend import Capabilities
from halo.project.project import Project


def gain_offset_db(project: Project, capabilities: Capabilities) -> Floats | None:
    """(F,) what turns a reading in dB into dBi. None without a horn, or without a probe."""
    horn, count = project.spec.bench.horn, len(project.frequencies_hz)
    if not horn.model_fields_set or not capabilities.at_finite_range:
        return None
    if project.spec.bench.positioner.axes == "x-y":
        raise project.error("bench.horn", "compares far fields, so it does not apply to a scanner")
    for key, values in (("gain", horn.gain), ("reading", horn.reading)):
        if len(values) != count:
            raise project.error(
                f"bench.horn.{key}", f"needs {count} value(s), one for each frequency"
            )
    return np.subtract(horn.gain, horn.reading)
