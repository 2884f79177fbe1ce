"""A pattern before and after, drawn in characters that need no colour to be read."""

from __future__ import annotations

import numpy as np
from rich.text import Text

from drivers.arrays import Floats
from halo.results.plots.patterns import PlottedCut

MARGIN = 5
ROWS, ROW_DB = 7, 6.0
FEWEST_COLUMNS = 20
FINE, PLAIN = "▄█─│└┬", ".#-|++"
"""Half and full cell, limit, wall, corner, tick. Windows console fonts have these, not Braille."""
_TO_ASCII = str.maketrans({"θ": "theta", "φ": "phi", "°": " deg", "≤": "<=", "≥": ">="})


def in_ascii(text: str) -> str:
    return text.replace("(°)", "(deg)").translate(_TO_ASCII)


def can_draw_finely(encoding: str) -> bool:
    wanted = FINE + "".join(map(chr, _TO_ASCII))
    return wanted.encode(encoding, "replace").decode(encoding) == wanted


def _panel(cut: PlottedCut, curve: str, edges_deg: Floats, style: str, marks: str) -> list[Text]:
    """Each column is filled to the highest level within it, so that no lobe is lost."""
    seen = ~np.isnan(cut.curves_db[curve])
    within = np.linspace(edges_deg[:-1], edges_deg[1:], 65)
    level = np.interp(within, cut.angle_deg[seen], cut.curves_db[curve][seen], -np.inf, -np.inf)
    ceiling = np.interp(within, cut.angle_deg, cut.ceiling_db)
    top_db, over = level.max(axis=0), (level > ceiling).any(axis=0)
    limit_row = np.rint(-np.fmin.reduce(ceiling) / ROW_DB)
    half, full, dash, wall = list(marks[:4])
    lines = []
    for row in range(ROWS):
        middle_db = 0 - row * ROW_DB
        line = Text(f"{'' if row % 2 else f'{middle_db:.0f}':>{MARGIN - 2}} {wall}")
        for column, height_db in enumerate(top_db - middle_db):
            if height_db >= -ROW_DB / 4:
                breaks = over[column] and row <= limit_row[column]
                line.append(full if height_db >= ROW_DB / 4 else half, "red" if breaks else style)
            elif row == limit_row[column]:
                line.append(dash, "red")
            else:
                line.append(" ")
        line.rstrip()
        lines.append(line)
    return lines


def _axis(edges_deg: Floats, marks: str) -> list[Text]:
    columns = len(edges_deg) - 1
    rule, labels = [marks[2]] * columns, [" "] * (MARGIN + columns)
    step = 30 if np.ptp(edges_deg) / columns < 4 else 90
    for angle in range(int(np.ceil(edges_deg[0] / step)) * step, int(edges_deg[-1]) + 1, step):
        column, name = (
            min(int(np.interp(angle, edges_deg, range(columns + 1))), columns - 1),
            str(angle),
        )
        start = min(MARGIN + column - len(name) // 2, len(labels) - len(name))
        rule[column], labels[start : start + len(name)] = marks[5], name
    return [Text(f"{marks[4]:>{MARGIN}}{''.join(rule)}"), Text("".join(labels).rstrip())]


def before_and_after(cut: PlottedCut, width: int, fine: bool) -> Text:
    """Two panels on one scale, narrower than `width`. Without `fine` they are plain ASCII."""
    marks = FINE if fine else PLAIN
    columns = max(width - MARGIN - 1, FEWEST_COLUMNS)
    edges_deg = np.linspace(cut.angle_deg[0], cut.angle_deg[-1], columns + 1)
    scale = f"dB against {cut.angle_name if fine else in_ascii(cut.angle_name)}"
    lines = []
    for title, names, style, aside in (
        ("Before", ("measured_before", "before", "steered"), "yellow", scale),
        ("After", ("measured", "pattern"), "cyan", f"{marks[2] * 3} limit"),
    ):
        curve = next(name for name in names if name in cut.curves_db)
        heading = Text.assemble((title, "bold"), f": {cut.labels[curve]}")
        if (gap := MARGIN + columns - len(heading) - len(aside)) > 1:
            heading.append(" " * gap).append(aside, "red" if title == "After" else "dim")
        lines += [heading, *_panel(cut, curve, edges_deg, style, marks)]
    return Text("\n").join([*lines, *_axis(edges_deg, marks)])
