"""Far-field directions. Theta runs from +z, phi from +x; negative theta means phi + 180°."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Directions:
    """D directions as two (D,) arrays."""

    theta_deg: Floats
    phi_deg: Floats

    @classmethod
    def of(cls, theta_deg: ArrayLike, phi_deg: ArrayLike) -> Directions:
        """Broadcast the two angles against each other and flatten them."""
        theta, phi = np.broadcast_arrays(np.asarray(theta_deg, float), np.asarray(phi_deg, float))
        return cls(theta.flatten(), phi.flatten())

    @classmethod
    def from_unit(cls, unit: Floats) -> Directions:
        """From (..., 3) vectors."""
        x, y, z = unit[..., 0], unit[..., 1], unit[..., 2]
        return cls.of(np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x)))

    @classmethod
    def from_az_el(cls, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Directions:
        """Azimuth swings from +z towards +x, and elevation then lifts towards +y."""
        azimuth, elevation = np.radians(
            np.broadcast_arrays(azimuth_deg, elevation_deg), dtype=float
        )
        flat = np.cos(elevation)
        unit = [flat * np.sin(azimuth), np.sin(elevation), flat * np.cos(azimuth)]
        return cls.from_unit(np.stack(unit, axis=-1))

    @classmethod
    def from_uv(cls, u: ArrayLike, v: ArrayLike) -> Directions:
        """From the direction cosines along x and y, in the front hemisphere."""
        x, y = np.array(np.broadcast_arrays(u, v), float)
        return cls.from_unit(np.stack([x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0.0))], axis=-1))

    @classmethod
    def join(cls, parts: Sequence[Directions]) -> Directions:
        return cls(
            np.concatenate([part.theta_deg for part in parts]),
            np.concatenate([part.phi_deg for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.theta_deg)

    def __getitem__(self, index: slice | Ints | Bools | list[int]) -> Directions:
        return Directions(self.theta_deg[index], self.phi_deg[index])

    def unit(self) -> Floats:
        """(D, 3) unit vectors."""
        theta, phi = np.radians(self.theta_deg), np.radians(self.phi_deg)
        radial = np.sin(theta)
        return np.stack([radial * np.cos(phi), radial * np.sin(phi), np.cos(theta)], axis=-1)

    def basis(self) -> Floats:
        """(D, 2, 3) theta-hat and phi-hat.

        The signed theta is used as it stands, so both stay smooth along a cut through the pole.
        """
        theta, phi = np.radians(self.theta_deg), np.radians(self.phi_deg)
        along = np.stack(
            [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], axis=-1
        )
        across = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], axis=-1)
        return np.stack([along, across], axis=1)


def angle_steps(start_deg: float, stop_deg: float, step_deg: float) -> Floats:
    """Evenly spaced angles that include both ends, no further apart than `step_deg`."""
    intervals = int(np.ceil(abs(stop_deg - start_deg) / step_deg - 1e-9))
    return np.linspace(start_deg, stop_deg, intervals + 1)
