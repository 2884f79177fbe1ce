"""From pyaedt's SolutionData to numbers in SI units on a known grid."""

from __future__ import annotations

from typing import Any

import numpy as np

from drivers.angle_grids import AngleGrid, Steps
from drivers.arrays import Complexes, Floats, Ints
from drivers.errors import InstrumentError

EXPRESSIONS = ("rETheta", "rEPhi")
SCALES = {
    **{"fV": 1e-15, "pV": 1e-12, "nV": 1e-9, "uV": 1e-6, "mV": 1e-3, "V": 1.0, "kV": 1e3},
    **{"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12},
    **{"deg": 1.0, "rad": 180 / np.pi},
}
SAME_ANGLE_DEG = 1e-3
SAME_FREQUENCY = 1e-6


def field_on_grid(data: Any, frequency_hz: float, grid: AngleGrid) -> Complexes | None:
    """(G, 2) in volts, or None if the answer lacks any of it.

    This reads the full tables: get_expression_data picks its rows by value, and takes the wrong
    ones when a design variable happens to equal an angle.
    """
    real, imaginary = data.full_matrix_real_imag
    sweeps = list(data.intrinsics)
    field = np.full((grid.phi.count, grid.theta.count, 2), np.nan, complex)
    for component, expression in enumerate(EXPRESSIONS):
        if expression not in real:
            return None
        table = real[expression]
        axes = {
            name: column * _scale(data.units_sweeps[name])
            for name, column in zip(sweeps, table.T[-1 - len(sweeps) : -1], strict=True)
        }
        theta, phi = _index(axes["Theta"], grid.theta), _index(axes["Phi"], grid.phi)
        used = (
            (theta >= 0) & (phi >= 0) & (np.abs(axes["Freq"] / frequency_hz - 1) < SAME_FREQUENCY)
        )
        values = (table[:, -1] + 1j * imaginary[expression][:, -1]) * _scale(
            data.units_data[expression]
        )
        field[phi[used], theta[used], component] = values[used]
    return field.reshape(-1, 2) if np.isfinite(field).all() else None


def _scale(unit: str) -> float:
    if unit not in SCALES:
        raise InstrumentError(f'HFSS answered in "{unit}": set its default units to V, GHz and deg')
    return SCALES[unit]


def _index(angles_deg: Floats, steps: Steps) -> Ints:
    """Each angle's place among the steps, or −1."""
    index = np.round((angles_deg - steps.start_deg) / (steps.step_deg or 1.0)).astype(int)
    index = np.clip(index, 0, steps.count - 1)
    return np.where(np.abs(steps.angles_deg()[index] - angles_deg) < SAME_ANGLE_DEG, index, -1)
