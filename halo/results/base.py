"""What the results of all jobs have in common."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from pydantic import ValidationError

from drivers.arrays import Numbers
from drivers.errors import InputError
from halo.results.record import Record
from halo.runs.run import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RecordT = TypeVar("_RecordT", bound=Record)


class Displayed:
    """Prints in one line, shows as a table in a notebook, and plots."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._brief()}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>"
            for row in self._rows()
        )
        return f"<table><caption>{escape(repr(self)[1:-1])}</caption>{rows}</table>"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new pyplot figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from halo.results.plots.style import drawn_on

        with drawn_on(ax) as axes:
            self._draw(axes)
        return axes

    def _brief(self) -> str:
        return ""

    def _rows(self) -> list[tuple[str, ...]]:
        return []

    def _draw(self, axes: Axes) -> None:
        raise InputError(f"{self!r} holds nothing to plot")


class JobResult(Displayed, Generic[_RecordT]):
    """A typed record, the arrays that go with it, and the run file if one was written."""

    record_type: type[_RecordT]

    def __init__(
        self,
        summary: _RecordT | Mapping[str, Any],
        arrays: dict[str, Numbers],
        path: Path | None = None,
    ) -> None:
        self._given, self.arrays, self.path = summary, arrays, path

    @cached_property
    def record(self) -> _RecordT:
        if not isinstance(self._given, Mapping):
            return self._given
        try:
            return self.record_type.model_validate(self._given)
        except ValidationError as failure:
            error = failure.errors()[0]
            where = ".".join(map(str, error["loc"]))
            raise InputError(
                f"{self.path or 'the summary'} holds no usable result: {where}: {error['msg']}"
            ) from None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return dict(self._given) if isinstance(self._given, Mapping) else self._given.to_json()

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.summary, self.arrays)

    def updated(self, **changes: object) -> Self:
        return type(self)(self.record.updated(**changes), self.arrays, self.path)
