"""A dipole at every place of a layout, with a reflector of rods or a ground plane."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from drivers.arrays import Floats, Ints
from drivers.errors import InputError
from sim_backends.array.elements import Axis
from sim_backends.array.layouts import Layout
from sim_backends.nec.structure import Structure, card, check_size, turned

SAME_PLACE = 1e-7
"""As a fraction of the structure's size."""
FAR_WAVELENGTHS = 1e4
MIN_SEGMENT_RADII = 2.0


@dataclass(frozen=True)
class Rods:
    """`count` rods behind each dipole, parallel to it.

    Without `spacing_m` they are spread evenly round a cylinder, and a flat array's share the
    distance to the next element.
    """

    count: int
    length_m: float
    distance_m: float
    spacing_m: float | None = None


@dataclass(frozen=True)
class Plane:
    """A perfect conductor without end, behind an array that faces +z."""

    distance_m: float


@dataclass(frozen=True)
class Dipoles:
    length_m: float
    radius_m: float
    axis: Axis = "y"
    segments: int = 11
    """Odd, so that one is at the centre. Rods are cut as finely."""
    impedance_ohm: float = 50.0
    reflector: Rods | Plane | None = None


def dipole_array(layout: Layout, dipoles: Dipoles) -> Structure:
    """Port n is the centre of element n's dipole."""
    positions, reflector = layout.positions_m, dipoles.reflector
    if dipoles.length_m / dipoles.segments < MIN_SEGMENT_RADII * dipoles.radius_m:
        raise InputError(
            "NEC's thin-wire model needs segments at least as long as the wire is thick: "
            "use a thinner wire or fewer segments"
        )
    wires, segments = _wires(layout, dipoles)
    origin = np.zeros(3)
    if isinstance(reflector, Plane):
        origin[2] = reflector.distance_m - positions[:, 2].min()
        wires = wires + origin
        if wires[..., 2].min() <= dipoles.radius_m:
            raise InputError("the dipoles reach the ground plane: move the reflector further back")
    copies = _rotational_copies(wires)
    order, per_element = len(copies), int(segments.sum())
    cell_segments = copies.shape[1] * per_element
    check_size(order * cell_segments, cell_segments)
    _check_apart(wires, dipoles.radius_m)

    geometry = [
        card("GW", 0, count, *ends.ravel(), dipoles.radius_m)
        for element in copies[0]
        for ends, count in zip(wires[element], segments, strict=True)
    ]
    if order > 1:
        geometry.append(card("GR", 0, order))
    grounded = isinstance(reflector, Plane)
    ports = np.argsort(copies.ravel()) * per_element + dipoles.segments // 2 + 1
    return Structure(
        geometry=(*geometry, card("GE", int(grounded))),
        ports=tuple(ports.tolist()),
        positions_m=positions,
        extent_m=wires.reshape(-1, 3),
        impedance_ohm=dipoles.impedance_ohm,
        # By default NEC treats segments over a wavelength apart as points, and most of an array is.
        environment=(card("KH", 0, 0, 0, 0, FAR_WAVELENGTHS), *(["GN 1"] if grounded else [])),
        ground="perfect" if grounded else "none",
        order=order,
        cell_segments=cell_segments,
        origin_m=origin,
    )


def _wires(layout: Layout, dipoles: Dipoles) -> tuple[Floats, Ints]:
    """(N, W, 2, 3) ends of each element's W wires, the dipole first, and (W,) segment counts."""
    positions = layout.positions_m
    frames = np.broadcast_to(
        np.eye(3) if layout.rotations is None else layout.rotations, (len(positions), 3, 3)
    )
    along = frames[:, :, "xyz".index(dipoles.axis)]
    centres, axes, lengths = [positions], [along], [dipoles.length_m]
    if isinstance(rods := dipoles.reflector, Rods):
        if dipoles.axis == "z":
            raise InputError('rods need dipoles across the boresight: use axis "x" or "y"')
        behind = positions - rods.distance_m * frames[:, :, 2]
        across = np.cross(along, frames[:, :, 2])
        on_cylinder = layout.rotations is not None and layout.ring_sizes and dipoles.axis == "y"
        for offset in np.arange(rods.count) - (rods.count - 1) / 2:
            if rods.spacing_m is None and on_cylinder:
                centres.append(turned(behind, offset / (rods.count * layout.ring_sizes[0])))
            else:
                spacing_m = rods.spacing_m or _pitch_m(positions, across, rods) / rods.count
                centres.append(behind + offset * spacing_m * across)
            axes.append(along)
            lengths.append(rods.length_m)
    half = np.stack(axes, axis=1) * np.array(lengths)[:, None] / 2
    centre = np.stack(centres, axis=1)
    counts = [math.ceil(dipoles.segments * length / dipoles.length_m - 1e-9) for length in lengths]
    return np.stack([centre - half, centre + half], axis=2), np.array(counts)


def _pitch_m(positions: Floats, across: Floats, rods: Rods) -> float:
    """The least sideways step between elements; twice the rods' distance where there is none."""
    _, neighbours = KDTree(positions).query(positions, k=list(range(1, min(len(positions), 9) + 1)))
    steps = np.abs(np.einsum("nkj,nj->nk", positions[neighbours] - positions[:, None], across))
    steps = steps[steps > rods.distance_m / 10]
    return float(steps.min()) if steps.size else 2 * rods.distance_m


def _rotational_copies(wires: Floats) -> Ints:
    """(order, M): row t lists the elements that row 0 becomes after t of `order` turns about z."""
    count = len(wires)
    tree = KDTree(wires.reshape(count, -1))
    for order in (order for order in range(count, 1, -1) if count % order == 0):
        distance, image = tree.query(turned(wires, 1 / order).reshape(count, -1))
        if np.max(distance) > SAME_PLACE * np.abs(wires).max():
            continue
        rows = [np.arange(count)]
        for _ in range(order - 1):
            rows.append(np.asarray(image)[rows[-1]])
        orbits = np.array(rows)
        copies: Ints = orbits[:, orbits.min(axis=0) == orbits[0]]
        if copies.size == count:
            return copies
    return np.arange(count)[None]


def _check_apart(wires: Floats, radius_m: float) -> None:
    """NEC gives wrong numbers, not an error, for wires that overlap."""
    ends = wires.reshape(-1, 2, 3)
    start, span = ends[:, 0], ends[:, 1] - ends[:, 0]
    reach_m = np.linalg.norm(span, axis=-1).max() + 2 * radius_m
    a, b = KDTree(ends.mean(axis=1)).query_pairs(reach_m, output_type="ndarray").T
    u, v, apart = span[a], span[b], start[a] - start[b]
    uu, uv, vv, ua, va = (
        np.einsum("ij,ij->i", x, y) for x, y in ((u, u), (u, v), (v, v), (u, apart), (v, apart))
    )
    # The closest points of two line segments, each clamped to its segment in turn.
    s = np.clip((uv * va - vv * ua) / np.maximum(uu * vv - uv**2, 1e-12 * uu * vv), 0, 1)
    t = np.clip((uv * s + va) / vv, 0, 1)
    s = np.clip((uv * t - ua) / uu, 0, 1)
    gap_m = np.linalg.norm(apart + s[:, None] * u - t[:, None] * v, axis=-1)
    if (touching := np.flatnonzero(gap_m <= 2 * radius_m)).size:
        first, second = (
            f"{'a rod' if wire else 'the dipole'} of element {element}"
            for element, wire in (
                divmod(int(index), wires.shape[1])
                for index in min(zip(a[touching], b[touching], strict=True))
            )
        )
        raise InputError(f"{first} touches {second}: shorten the wires or move them apart")
