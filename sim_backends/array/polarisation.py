"""Named field components, and projection onto them."""

from typing import Literal

import numpy as np

from drivers.arrays import Complexes
from drivers.directions import Directions

Component = Literal["total", "theta", "phi", "x", "y", "rhcp", "lhcp"]
CIRCULAR = ("rhcp", "lhcp")
_PAIRS: dict[Component, Component] = {"theta": "phi", "x": "y", "rhcp": "lhcp"}
CROSS = _PAIRS | {second: first for first, second in _PAIRS.items()}
"""The component orthogonal to each."""


def component_vector(component: Component, directions: Directions) -> Complexes:
    """(D, 2) unit vector of a component on (theta-hat, phi-hat).

    x and y follow Ludwig's third definition (Ludwig 1973); the circular pair is built on them.
    """
    phi = np.radians(directions.phi_deg)
    x = np.stack([np.cos(phi), -np.sin(phi)], axis=-1).astype(complex)
    y = np.stack([np.sin(phi), np.cos(phi)], axis=-1).astype(complex)
    vectors = {
        "theta": np.broadcast_to([1 + 0j, 0j], x.shape),
        "phi": np.broadcast_to([0j, 1 + 0j], x.shape),
        "x": x,
        "y": y,
        "rhcp": (x - 1j * y) / np.sqrt(2),
        "lhcp": (x + 1j * y) / np.sqrt(2),
    }
    vector: Complexes = vectors[component]
    return vector


def project(field: Complexes, component: Component, directions: Directions) -> Complexes:
    """(..., D, 2) to (..., D, 1). A scalar field, or "total", passes unchanged."""
    if component == "total" or field.shape[-1] == 1:
        return field
    projected: Complexes = (field * component_vector(component, directions).conj()).sum(
        axis=-1, keepdims=True
    )
    return projected
