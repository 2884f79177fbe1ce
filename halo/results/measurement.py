"""Readings as results: a measured pattern, an import, and the reading after loading codes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from drivers.arrays import Floats, Numbers, to_db
from drivers.backend import Readings, Settings
from drivers.directions import Directions
from drivers.files.frequencies import show_frequency
from halo.goals.limits import FIGURES
from halo.results import wording
from halo.results.base import Displayed, JobResult
from halo.results.record import Record
from halo.results.summaries import ImportSummary, MeasurementSummary
from halo.runs import open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Measurement(JobResult[MeasurementSummary]):
    """The patterns that `halo.measure` read, carried to the far field."""

    record_type = MeasurementSummary

    @property
    def directions(self) -> Directions:
        """With `theta_deg` and `phi_deg`, each (directions,)."""
        return Directions(self.arrays["theta_deg"], self.arrays["phi_deg"])

    @property
    def values(self) -> Numbers:
        """(patterns, frequencies, directions, polarisations) complex fields, or powers."""
        return self.arrays["values"]

    @property
    def level_db(self) -> Floats:
        """(patterns, frequencies, directions) on the backend's own scale."""
        return to_db(self._readings().power())

    def _readings(self) -> Readings:
        predicted = self.arrays["predicted"]
        unnamed = Settings.of(np.zeros((len(predicted), 2)))
        return Readings(unnamed, self.directions, self.values, np.zeros(predicted.shape), predicted)

    def _brief(self) -> str:
        found = self.record
        where = wording.counted(found.directions, "direction")
        return f"on {found.backend}: {wording.counted(len(self.values), 'pattern')} at {where}"

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                f"{each.name} at {show_frequency(each.frequency_hz)}",
                label,
                wording.show_figure(n, v),
            )
            for each in self.record.patterns
            for label, n, v in (
                ("peak", "peak_db", each.peak_db),
                *((FIGURES[name].label, name, value) for name, value in each.figures.items()),
            )
        ]

    def _draw(self, axes: Axes) -> None:
        from halo.results.plots.readings import draw_readings

        found = self.record
        names = [each.name for each in found.patterns[:: self.values.shape[1]]]
        read = wording.read_word(found.kind, found.hardware)
        draw_readings(axes, [self._readings()], names, found.patterns[0].frequency_hz, read)


class ImportResult(JobResult[ImportSummary]):
    """What `halo.import_measurements` stored in the run file at `path`."""

    record_type = ImportSummary
    unwritten: list[Readings] | None = None
    """The readings of a dry run, which has no file."""

    def _brief(self) -> str:
        found = self.record
        return (
            f"{wording.counted(found.values, 'value')} from {wording.counted(found.files, 'file')}"
        )

    def _rows(self) -> list[tuple[str, ...]]:
        return [*wording.column_rows(self.record), *wording.import_rows(self.record).items()]

    def _draw(self, axes: Axes) -> None:
        from halo.results.plots.readings import draw_planar_scan, draw_readings

        readings = open_run(self.path).readings if self.path else self.unwritten or []
        frequency_hz, scan = self.record.frequencies_hz[0], self.record.scan
        if scan:
            draw_planar_scan(axes, readings, scan.distance_m, frequency_hz)
        else:
            draw_readings(axes, readings, (), frequency_hz, "imported")


class AppliedSummary(Record):
    command: Literal["apply"]
    backend: str
    hardware: bool
    left_on: bool
    channels: int
    frequencies_hz: list[float]
    power_dbm: list[float] | None = None
    level_db: list[float] | None = None
    phase_deg: list[float] | None = None


class Applied(Displayed, dict[str, Any]):
    """What `halo.apply` read. It is also the dict that `halo apply --json` prints."""

    def __init__(self, record: AppliedSummary) -> None:
        super().__init__(record.to_json())
        self.record = record

    def readings(self) -> list[tuple[str, str]]:
        """Each frequency and its reading, in words."""
        found = self.record
        texts = [f"{level:.2f} dBm" for level in found.power_dbm or ()] or [
            f"{level:.2f} dB at {phase:.1f}°"
            for level, phase in zip(found.level_db or (), found.phase_deg or (), strict=True)
        ]
        return list(zip(map(show_frequency, found.frequencies_hz), texts, strict=True))

    def _brief(self) -> str:
        left = "RF IS ON" if self.record.left_on else "safe again"
        return f"on {self.record.backend}: {self.readings()[0][1]}, {left}"

    def _rows(self) -> list[tuple[str, ...]]:
        return list(self.readings())

    def _draw(self, axes: Axes) -> None:
        from halo.results.plots.style import BLUE, label_axes

        found = self.record
        levels = found.power_dbm or found.level_db or []
        axes.plot(np.divide(found.frequencies_hz, 1e9), levels, "o", color=BLUE)
        unit = "dBm" if found.power_dbm else "dB"
        label_axes(
            axes, "frequency (GHz)", f"level ({unit})", wording.read_word("bench", found.hardware)
        )
