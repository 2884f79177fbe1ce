"""The array factor: a direct sum, or a non-uniform FFT where that is faster."""

import numpy as np

from drivers.arrays import Complexes, Floats

CHUNK_VALUES = 1 << 20


def array_factor(k_positions: Floats, unit: Floats, drive: Complexes) -> Complexes:
    """(S, D): Σ drive·exp(+j û·kr) for (N, 3) positions in radians and (D, 3) directions."""
    rows = max(1, CHUNK_VALUES // len(k_positions))
    return np.concatenate(
        [
            drive @ np.exp(1j * (k_positions @ unit[start : start + rows].T))
            for start in range(0, len(unit), rows)
        ],
        axis=1,
    )
