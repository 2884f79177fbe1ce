"""Where the elements sit and which way they face. Planar layouts are centred on the origin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.arrays import Floats


@dataclass(frozen=True, eq=False)
class Layout:
    positions_m: Floats
    """(N, 3)"""
    rotations: Floats | None = None
    """(N, 3, 3) element axes as columns; None faces +z."""
    ring_sizes: tuple[int, ...] = ()
    """Elements in each ring, in numbering order, for layouts made of rings."""


def lattice(columns: int, rows: int, dx_m: float, dy_m: float, odd_shift_m: float = 0.0) -> Layout:
    """Rows along x, numbered row by row. One row is a line; shifted odd rows make triangles."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    positions = np.stack([column * dx_m + row % 2 * odd_shift_m, row * dy_m, 0.0 * row], axis=-1)
    return Layout(positions - positions.mean(axis=0))


def rings(sizes: Sequence[int], radii_m: Sequence[float]) -> Layout:
    """Concentric rings in the xy plane, each starting on +x, innermost first."""
    angle = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    radius = np.repeat(radii_m, sizes)
    positions = np.stack([radius * np.cos(angle), radius * np.sin(angle), 0.0 * angle], axis=-1)
    return Layout(positions, ring_sizes=tuple(sizes))


def cylinder(
    columns: int, radius_m: float, rows: int = 1, dz_m: float = 0.0, start_deg: float = 0.0
) -> Layout:
    """Rings about the z axis, facing outward, with each element's y axis along z."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    angle = np.radians(start_deg) + 2 * np.pi * column / columns
    normals = np.stack([np.cos(angle), np.sin(angle), 0.0 * angle], axis=-1)
    positions = radius_m * normals
    positions[:, 2] = (row - (rows - 1) / 2) * dz_m
    return Layout(positions, facing(normals), (columns,) * rows)


def with_second_ports(layout: Layout) -> Layout:
    """Each element followed by a copy of itself, turned by 90° about its own z axis."""
    count = len(layout.positions_m)
    frames = np.tile(np.eye(3), (count, 1, 1)) if layout.rotations is None else layout.rotations
    turned = frames @ np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    return Layout(
        layout.positions_m.repeat(2, axis=0),
        np.stack([frames, turned], axis=1).reshape(-1, 3, 3),
        tuple(2 * size for size in layout.ring_sizes),
    )


def facing(normals: Floats) -> Floats:
    """(N, 3, 3) frames whose z axis is the normal and whose y axis leans towards global z.

    An element that faces straight along z keeps the global y axis.
    """
    z = normals / np.linalg.norm(normals, axis=-1, keepdims=True)
    up = np.where(np.abs(z[:, 2:]) > 1 - 1e-9, [0.0, 1.0, 0.0], [0.0, 0.0, 1.0])
    x = np.cross(up, z)
    x /= np.linalg.norm(x, axis=-1, keepdims=True)
    return np.stack([x, np.cross(z, x), z], axis=-1)
