"""`halo demo`"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from halo.cli import options

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from drivers.control import Control
    from halo.demo import Demo

WIDEST_PLOT = 110


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A new or empty folder. By default, a new one here."),
    ] = None,
    seed: options.SeedOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Start here: calibrate, optimise and verify a simulated array, and write a report."""
    from rich.text import Text

    from halo.cli.display import console, print_json, watched

    log = console(stderr=as_json)
    log.print("A simulated bench: 16 channels with hidden errors and one stuck bit.", style="bold")
    # Only now, so that something shows while the libraries load.
    from halo.demo import demo_folder, run_demo

    def step(title: str, command: str) -> AbstractContextManager[Control]:
        log.print(Text.assemble((f"{title:<22}", "bold"), (command, "dim")), soft_wrap=True)
        return watched()

    done = run_demo(demo_folder(out), seed, step)
    if as_json:
        print_json(done.result.summary | {"run": str(done.run), "report": str(done.report)})
    else:
        _show(done)


def _show(done: Demo) -> None:
    from halo.cli.display import console
    from halo.report.origin import origin_of
    from halo.report.terminal import before_and_after, can_draw_finely, in_ascii
    from halo.results.plots.patterns import cut_of
    from halo.results.wording import show_figure
    from halo.runs import open_run

    screen, summary, origin = console(), done.result.record, origin_of(open_run(done.run))
    fine = can_draw_finely(screen.encoding)
    screen.print()
    screen.print(
        before_and_after(
            cut_of(summary, done.result.arrays, origin.read), min(screen.width, WIDEST_PLOT), fine
        )
    )
    sll, width, steered = (
        show_figure(name, summary.figure(name)) for name in ("sll_db", "hpbw_deg", "steered_sll_db")
    )
    figures = f"Sidelobes {sll}, where steering alone gives {steered}. Width {width}."
    screen.print(figures if fine else in_ascii(figures))
    first = done.calibration.record
    cuts, readings = first.cuts + summary.cuts, first.readings + summary.readings
    screen.print(
        f"Goal {'met' if summary.met else 'missed'} {origin.where}, "
        f"from {cuts} cuts and {readings:,} single readings.",
        style="bold green" if summary.met else "bold red",
    )
    screen.print(f"Open {done.report} in a browser.", style="bold", soft_wrap=True)
    screen.print(f"Then try: halo tui {done.project}", soft_wrap=True)


def register(app: typer.Typer) -> None:
    app.command()(demo)
