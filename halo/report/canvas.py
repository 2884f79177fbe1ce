"""The look that all plots share, and how one becomes an image."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from halo.report.markup import Html
from halo.results.plots.style import GREY, WIDTH_IN, legend_below, literal

MAKER = "halo report"
"""Written into every file, so that only our own are replaced unasked."""
DOTS_PER_INCH = 160
STAMP_IN = 0.2
STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "svg.hashsalt": MAKER,
}
_STYLED = threading.Lock()
"""Matplotlib's settings are global."""


@dataclass(frozen=True)
class Plot:
    name: str
    """Its part of a file name."""
    caption: str
    draw: Callable[[Figure], None]
    height_in: float = 3.6
    modelled: bool = False
    """Nothing in it was read from the backend."""


Part = Html | Plot


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[Part]


def on_one_axes(draw: Callable[[Axes], None], figure: Figure) -> None:
    axes = figure.add_subplot()
    draw(axes)
    legend_below(figure, axes)


def render(plot: Plot, stamp: str, kind: str) -> bytes:
    """A PNG or an SVG. The stamp says where the data came from, even on a slide."""
    with _STYLED, style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        height_in = plot.height_in + STAMP_IN
        figure = Figure((WIDTH_IN, height_in))
        figure.set_layout_engine("constrained", rect=(0, 0, 1, plot.height_in / height_in))
        plot.draw(figure)
        figure.text(0.995, 0.995, literal(stamp), ha="right", va="top", size=8, color="#596373")
        out = io.BytesIO()
        made = {"Creator": MAKER, "Date": None} if kind == "svg" else {"Software": MAKER}
        figure.savefig(out, format=kind, dpi=DOTS_PER_INCH, metadata=made)
    return out.getvalue()
