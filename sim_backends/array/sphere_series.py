"""Far fields between their samples, without interpolation error.

Sources within a radius R radiate a field with almost no angular harmonics above kR (Bucci and
Franceschetti 1987). Continued through the poles, E_theta and E_phi are periodic in both angles,
so a grid a little finer than that limit fixes them everywhere as a double Fourier series.
"""

from __future__ import annotations

import math

import numpy as np

from drivers.angle_grids import AngleGrid, Steps
from drivers.arrays import Complexes, Floats

EXCESS_BANDWIDTH = 5.3
"""Harmonics beyond kR, as a multiple of its cube root, that leave an error near 1e-5."""
EVALUATION_ERROR = 1e-8


def half_turn_steps(radius_rad: float) -> int:
    """Steps in 180° that resolve sources within kR of the phase centre. Always even."""
    harmonics = radius_rad + EXCESS_BANDWIDTH * math.cbrt(radius_rad) + 3
    return 2 * math.ceil(harmonics / 2)


def sphere_grid(theta_steps: int, phi_steps: int) -> AngleGrid:
    """Pole to pole and once around, with that many steps in 180° of each angle."""
    return AngleGrid(
        Steps(0.0, 180.0 / theta_steps, theta_steps + 1),
        Steps(0.0, 180.0 / phi_steps, 2 * phi_steps),
    )


def series_of(samples: Complexes) -> Complexes:
    """(..., phi, theta) field components on a `sphere_grid` to coefficients in FFT order."""
    beyond_pole = -np.roll(samples[..., -2:0:-1], samples.shape[-2] // 2, axis=-2)
    return np.fft.fft2(np.concatenate([samples, beyond_pole], axis=-1), norm="forward")


def evaluate(series: Complexes, theta_deg: Floats, phi_deg: Floats) -> Complexes:
    """(..., phi, theta) coefficients to (..., D) values. Theta may be negative."""
    import finufft

    # One thread: a resumed run must see the same bits as an unbroken one.
    values: Complexes = finufft.nufft2d2(
        np.radians(phi_deg % 360.0),
        np.radians(theta_deg % 360.0),
        np.ascontiguousarray(series.reshape(-1, *series.shape[-2:]), dtype=complex),
        isign=1,
        eps=EVALUATION_ERROR,
        modeord=1,
        nthreads=1,
    )
    return values.reshape(*series.shape[:-2], len(theta_deg))
