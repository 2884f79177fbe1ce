"""Coherently radiating periodic structure (CORPS) feeds, after Arce et al. (2021)."""

import numpy as np

from drivers.arrays import Complexes

# The matched, isolated 3-port cell. Port 0 is the common port: driving it splits, and driving
# the other two combines, with their difference lost in the cell's resistor.
CELL = np.array([[0, 1j, 1j], [1j, 0, 0], [1j, 0, 0]]) / np.sqrt(2)
LINE = CELL[0, 1] / abs(CELL[0, 1])


def corps_layer(inputs: int, closed: bool) -> Complexes:
    """One layer: input m feeds outputs m and m + 1. A closed layer wraps round."""
    outputs = inputs if closed else inputs + 1
    index = np.arange(inputs)
    combine = np.full(outputs, CELL[0, 1])
    if not closed:
        # A corner has nothing to combine with and takes a line of the same delay.
        combine[[0, -1]] = LINE
    layer = np.zeros((outputs, inputs), complex)
    for port in (1, 2):
        target = (index + port - 1) % outputs
        layer[target, index] += combine[target] * CELL[port, 0]
    # The delay common to every path is dropped, as in the published transfer matrix.
    transfer: Complexes = layer / LINE**2
    return transfer


def corps(outputs: int, layers: int, closed: bool) -> Complexes:
    """(outputs, inputs). An open network has one input fewer for each layer."""
    transfer: Complexes = np.eye(outputs if closed else outputs - layers, dtype=complex)
    for _ in range(layers):
        transfer = corps_layer(len(transfer), closed) @ transfer
    return transfer
