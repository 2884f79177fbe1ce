"""The ranges in [variables] that let the search move the elements."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from drivers.arrays import Floats
from halo.project.antenna import build_layout, with_coupling
from halo.project.source import Source
from halo.project.units import Distance
from halo.synthesis.problem import Geometry
from sim_backends.array.model import ArrayModel
from sim_backends.array.radiators import IdenticalElements


def _ranges(source: Source) -> dict[str, tuple[float, float]]:
    ranges = {}
    for key in ("ring_gap", "spacing", "row_spacing"):
        if (ends := getattr(source.spec.variables, key)) is not None:
            low, high = (source.metres(f"variables.{key}", end) for end in ends)
            if low >= high:
                raise source.error(f"variables.{key}", "must be [smallest, largest]")
            ranges[key] = (low, high)
    return ranges


def build_geometry(source: Source, model: ArrayModel) -> Geometry | None:
    """None unless the project has a range. `model` gives everything that stays as it is."""
    ranges, array = _ranges(source), source.spec.array
    if not ranges:
        return None
    fitting = {"linear": {"spacing"}, "rings": {"ring_gap"}}.get(array.layout or "")
    radiators = model.radiators
    for key in ranges:
        if array.layout is None or not isinstance(radiators, IdenticalElements):
            raise source.error(
                f"variables.{key}", "needs a layout and the analytic or coupled model"
            )
        if key not in (fitting or {"spacing", "row_spacing"}):
            raise source.error(f"variables.{key}", f"does not apply to layout {array.layout}")
    assert isinstance(radiators, IdenticalElements)
    rings = array.ring_elements or ()
    bounds = np.array([ranges["ring_gap"]] * len(rings) if rings else list(ranges.values()))
    if rings and rings[0] == 1:
        bounds = bounds[1:]

    def lengths_m(values: Floats) -> dict[str, float | list[float]]:
        if rings:
            return {"radii": [0.0] * (rings[0] == 1) + np.cumsum(values).tolist()}
        return dict(zip(ranges, values.tolist(), strict=True))

    def build(values: Floats) -> ArrayModel:
        update: dict[str, object] = {"spacing": None} if rings else {}
        if "spacing" in ranges and array.radius is not None:
            update["radius"] = None
        for key, value in lengths_m(values).items():
            update[key] = (
                tuple(map(Distance, value)) if isinstance(value, list) else Distance(value)
            )
        spec = source.spec.model_copy(update={"array": array.model_copy(update=update)})
        trial = Source(source.name, spec)
        layout = build_layout(trial)
        moved = replace(
            model,
            radiators=IdenticalElements(layout.positions_m, radiators.element, layout.rotations),
        )
        return moved if model.coupling is None else with_coupling(trial, moved, layout)

    gap_m = source.metres("variables.min_element_gap", source.spec.variables.min_element_gap, 0.0)
    return Geometry(bounds[:, 0], bounds[:, 1], build, lengths_m, gap_m)
