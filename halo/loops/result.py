"""What every loop hands to the report."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from drivers.arrays import Numbers
from drivers.backend import Readings, Settings
from halo.goals.goal import Goal
from halo.goals.sampling import Sampling
from sim_backends.array.model import LinearModel

if TYPE_CHECKING:
    from halo.jobs.session import Session


@dataclass(frozen=True, eq=False)
class MeasuredPattern:
    """The patterns of some beam settings, as the backend gave them."""

    sampling: Sampling
    readings: Readings
    """One row for each of the goal's patterns, at the sampling's directions."""


@dataclass(frozen=True, eq=False)
class LoopResult:
    goal: Goal
    model: LinearModel
    """The best knowledge of the array, in the units of the backend's readings."""
    settings: Settings
    """(B, C)"""
    measured: MeasuredPattern | None
    """None where the backend could not show the pattern."""
    evaluations: int
    bound_db: float | None = None
    exact: bool = False
    """The model is the backend, so its figures need no interpolation of readings."""
    before: MeasuredPattern | None = None
    """The project's uncalibrated steering, if it was measured."""
    summary: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Numbers] = field(default_factory=dict)
    """Both are added to the run's result."""


def measure_patterns(
    session: Session, goal: Goal, beams: Settings, sampling: Sampling, label: str = "verify"
) -> MeasuredPattern | None:
    """Measure each pattern once. None if the probe cannot move."""
    if session.capabilities.fixed_direction is not None:
        return None
    return MeasuredPattern(
        sampling, session.measure(goal.pattern_settings(beams), sampling.directions, label)
    )
