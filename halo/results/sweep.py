"""A sweep as a result."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import JsonValue

from drivers.errors import InputError
from halo.results import wording
from halo.results.base import JobResult
from halo.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


TRADES = {
    "max_sll": "level_db",
    "max_level_loss": "level_db",
    "min_gain": "gain_dbi",
    "min_directivity": "directivity_dbi",
    "min_eirp": "eirp_dbm",
}
"""A sweep over one of these limits is drawn as this figure against the sidelobes."""


def plot_path(path: str | PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot is saved as .png, .svg or .pdf; change the ending")
    return Path(path)


class SweepRun(Record):
    values: dict[str, JsonValue]
    seed: int
    met: bool
    figures: dict[str, int | float]
    """Empty if the run failed."""
    run: str | None
    error: str | None
    warnings: list[str]
    in_one_cut: bool = False


class Statistics(Record):
    mean: float
    std: float
    min: float
    median: float
    max: float


class SweepPoint(Record):
    """All the seeds at one combination of values."""

    values: dict[str, JsonValue]
    runs: int
    met: int
    statistics: dict[str, Statistics]


class SweepSummary(Record):
    project: str
    over: dict[str, list[JsonValue]]
    seeds: int
    met: bool
    failed: int
    points: list[SweepPoint]
    runs: list[SweepRun]


class SweepResult(JobResult[SweepSummary]):
    """What `halo.sweep` found. `arrays` has a (*keys, seeds) grid of each figure."""

    record_type = SweepSummary

    @property
    def met(self) -> bool:
        """Every run met the goal."""
        return self.record.met

    @property
    def _figure(self) -> str:
        return "sll_db" if "sll_db" in self.arrays else "ripple_db"

    def _brief(self) -> str:
        runs = self.record.runs
        return f"{self.record.project}: {sum(run.met for run in runs)} of {len(runs)} runs met"

    def _rows(self) -> list[tuple[str, ...]]:
        name = self._figure
        return [
            (*self.record.over, f"median {wording.FIGURE_NAMES[name]}", "met"),
            *(
                (
                    *map(str, point.values.values()),
                    wording.show_figure(
                        name, point.statistics[name].median if name in point.statistics else None
                    ),
                    f"{point.met}/{point.runs}",
                )
                for point in self.record.points
            ),
        ]

    def _draw(self, axes: Axes) -> None:
        from halo.results.plots.studies import draw_sweep, draw_trade

        over, arrays = self.record.over, self.arrays
        traded = TRADES.get(next(iter(over), "").rpartition(".")[2])
        if traded in arrays and "sll_db" in arrays:
            draw_trade(axes, over, traded, arrays["sll_db"], arrays[traded], arrays["met"])
        else:
            draw_sweep(axes, over, self._figure, arrays[self._figure])

    def save_plot(self, path: str | PathLike[str]) -> None:
        """Write what `plot` draws.

        Parameters
        ----------
        path : str or path
            A .png, .svg or .pdf file.
        """
        from matplotlib.figure import Figure

        figure = Figure((7.0, 4.2), layout="constrained")
        self.plot(figure.add_subplot())
        try:
            figure.savefig(plot_path(path), dpi=130)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
