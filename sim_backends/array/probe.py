"""An array as a one-port probe in a chamber sees it: one polarisation, at a finite range."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Complexes, Floats, wavenumber
from drivers.directions import Directions, angle_steps
from sim_backends.array.model import ArrayModel
from sim_backends.array.polarisation import Component, project
from sim_backends.array.radiators import Radiators

# A cut in a principal plane cannot tell y from phi; the earlier name wins the tie.
_CANDIDATES: tuple[Component, ...] = ("x", "y", "theta", "phi", "rhcp", "lhcp")
_SURVEY_STEP_DEG = 15.0


def survey_directions(model: ArrayModel, known: Directions | None = None) -> Directions:
    """A coarse sphere, or the `known` directions (else boresight) of a partly known pattern."""
    if not model.radiators.covers_sphere:
        return Directions.of(0.0, 0.0) if known is None else known
    theta = angle_steps(0.0, 180.0, _SURVEY_STEP_DEG)
    return Directions.of(theta[:, None], np.arange(0.0, 360.0, _SURVEY_STEP_DEG))


def co_polar(model: ArrayModel, known: Directions | None = None) -> ArrayModel:
    """The model reduced to the one component that carries most of its elements' power."""
    if model.polarisations == 1:
        return model
    directions = survey_directions(model, known)
    patterns = np.moveaxis(model.radiators.patterns(model.frequencies_hz[0], directions), -1, 0)
    power = np.array(
        [(np.abs(project(patterns, name, directions)) ** 2).sum() for name in _CANDIDATES]
    )
    return replace(model, component=_CANDIDATES[int(np.argmax(power > 0.999 * power.max()))])


def range_factor(
    positions_m: Floats, frequency_hz: float, directions: Directions, range_m: float
) -> Complexes:
    """(D, N): each element's spherical wave at the probe over its far-field plane wave."""
    along = directions.unit() @ positions_m.T
    distance = np.sqrt(range_m**2 - 2 * range_m * along + (positions_m**2).sum(axis=-1))
    excess = distance - range_m + along
    factor: Complexes = range_m / distance * np.exp(-1j * wavenumber(frequency_hz) * excess)
    return factor


@dataclass(frozen=True, eq=False)
class AtRange(Radiators):
    """Radiators seen from `range_m`, which must still be in the far field of one element."""

    positions_m: Floats
    far: Radiators
    range_m: float

    @property
    def polarisations(self) -> int:
        return self.far.polarisations

    @property
    def covers_sphere(self) -> bool:
        return self.far.covers_sphere

    def patterns(self, frequency_hz: float, directions: Directions) -> Complexes:
        factor = range_factor(self.positions_m, frequency_hz, directions, self.range_m)
        return self.far.patterns(frequency_hz, directions) * factor[:, None, :]


def at_range(model: ArrayModel, range_m: float | None) -> ArrayModel:
    """The model seen from a probe `range_m` from the origin; None is the far field."""
    if range_m is None:
        return model
    return replace(model, radiators=AtRange(model.positions_m, model.radiators, range_m))
