"""A yield analysis as a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic import Field

from halo.goals.limits import FIGURES
from halo.results import wording
from halo.results.base import JobResult
from halo.results.record import Record
from halo.results.summaries import PatternHead

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AssumedErrors(Record):
    gain_sigma: float
    phase_sigma: float
    failure_rate: float
    failed_elements: list[int]


class Spread(Record):
    nominal: float
    p5: float
    median: float
    p95: float


class LimitYield(Record):
    figure: str
    limit: float
    passing: float = Field(alias="yield")


class PatternSpread(PatternHead):
    figures: dict[str, Spread]
    checks: list[LimitYield]


class CriticalElement(Record):
    """It has one of the three figures: that which the search pushes down, with it dead."""

    element: int
    met: bool
    sll_db: float | None = None
    mask_excess_db: float | None = None
    ripple_db: float | None = None

    @property
    def harm(self) -> tuple[str, float]:
        return next((name, value) for name, value in self if name in FIGURES and value is not None)


class ChannelShare(Record):
    channel: int
    share: float


class ToleranceSummary(Record):
    project: str
    seed: int
    trials: int
    errors: AssumedErrors
    nominal_met: bool
    passing: float = Field(alias="yield")
    yield_interval: tuple[float, float]
    floor_db: float | None
    floor_theory_db: float | None
    patterns: list[PatternSpread]
    single_failures_tolerated: int
    element_count: int
    elements: list[CriticalElement]
    channels: list[ChannelShare]


class ToleranceResult(JobResult[ToleranceSummary]):
    """What `halo.tolerance` found. `arrays` has each figure of each trial."""

    record_type = ToleranceSummary

    @property
    def yield_fraction(self) -> float:
        """The share of trials that met the goal."""
        return self.record.passing

    def _brief(self) -> str:
        found = self.record
        return f"{found.project}: yield {found.passing:.1%} of {found.trials:,} trials"

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                wording.pattern_title(pattern),
                FIGURES[check.figure].label,
                wording.show_limit(check.figure, check.limit),
                f"{check.passing:.1%}",
            )
            for pattern in self.record.patterns
            for check in pattern.checks
        ]

    def _draw(self, axes: Axes) -> None:
        from halo.results.plots.studies import draw_trials

        first = self.record.patterns[0]
        name = "sll_db" if "sll_db" in first.figures else "ripple_db"
        trials = self.arrays[name if name in self.arrays else f"pattern0_{name}"]
        limit = next((check.limit for check in first.checks if check.figure == name), None)
        title = f"{wording.pattern_title(first)}: yield {self.record.passing:.1%}"
        draw_trials(axes, name, trials, first.figures[name].nominal, limit, title)
