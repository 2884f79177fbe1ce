"""The look that all plots share, and how one becomes an image."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from halo.report.markup import Html, printable

MAKER = "halo report"
"""Written into every file, so that only our own are replaced unasked."""
WIDTH_IN = 9.0
DOTS_PER_INCH = 160
STAMP_IN = 0.2
# Chosen to stay apart for colour-blind readers. Red is kept for limits and faults.
BLUE, ORANGE, GREEN, RED, PINK, SKY = (
    "#0072b2", "#e69f00", "#009e73", "#c9252d", "#cc79a7", "#56b4e9",
)  # fmt: skip
INK, GREY, FAINT = "#1c2430", "#7d8794", "#e3e7ec"
CYCLE = (BLUE, ORANGE, GREEN, PINK, SKY, INK, "#8c5a2b", GREY)
STYLE: dict[str, Any] = {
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


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def label_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(literal(title), loc="left")
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def legend_below(figure: FigureBase, axes: Axes, columns: int = 4) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        texts = [literal(label) for label in labels]
        figure.legend(handles, texts, loc="outside lower center", ncols=columns, frameon=False)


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
