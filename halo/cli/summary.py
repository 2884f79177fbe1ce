"""An optimisation's result for the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from halo.cli.display import console
from halo.goals.limits import FIGURES
from halo.results import wording


def _table(entry: Mapping[str, Any], source: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(Text(wording.pattern_title(entry)))
    headings = [source]
    headings += ["predicted"] * ("predicted" in entry)
    for heading in (*headings, "goal", ""):
        table.add_column(heading, justify="right" if heading else "left")
    checks = {check["figure"]: check for check in entry["checks"]}
    for name, label in wording.FIGURE_NAMES.items():
        if name not in entry["figures"]:
            continue
        cells = [wording.show_figure(name, entry["figures"][name])]
        if "predicted" in entry:
            cells.append(wording.show_figure(name, entry["predicted"].get(name)))
            if FIGURES[name].modelled:
                cells = ["", cells[0]]
        limit, mark = "", Text()
        if check := checks.get(name):
            limit = wording.show_limit(check)
            mark = Text("ok", "green") if check["met"] else Text("MISSED", "bold red")
        elif name == "worst_lobe_db":
            lobe = entry["worst_lobe"]
            mark = Text(f"θ {lobe['theta_deg']:.0f}°, φ {lobe['phi_deg']:.0f}°", "dim")
        table.add_row(label, *cells, limit, mark)
    return table


def print_result(summary: Mapping[str, Any], path: Path | None) -> None:
    screen = console()
    title = "{project}: {method} on {backend}, {loop} loop, seed {seed}".format_map(summary)
    screen.print(Text(title, "bold"), soft_wrap=True)
    for entry in summary["patterns"]:
        screen.print()
        screen.print(_table(entry, wording.source_word(summary)))
    screen.print()
    for line in wording.detail_lines(summary):
        screen.print(line, soft_wrap=True)
    screen.print(
        Text(wording.outcome_line(summary), "bold green" if summary["met"] else "bold red")
    )
    if path is not None:
        screen.print(f"Saved in {path}", soft_wrap=True)
