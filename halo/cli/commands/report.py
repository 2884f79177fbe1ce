"""`halo report`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli import options


def report(
    run: options.RunArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="The report. By default, beside the run file."),
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also save each plot as a file here.")
    ] = None,
    plot_format: Annotated[
        str | None,
        typer.Option("--format", metavar="png|svg", help="Of the plot files; png by default."),
    ] = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Write a run as one HTML page for a design review."""
    from drivers.errors import InputError
    from halo.report import save_plots, write_report

    if plot_format is not None and plots is None:
        raise InputError("--format is for plot files: add --plots FOLDER")
    if plots is not None:
        saved = save_plots(run, plots, format=(plot_format or "png").lower(), overwrite=overwrite)
        print(f"Saved {len(saved)} plot{'s' * (len(saved) != 1)} in {plots}")
    print(f"Wrote {write_report(run, out, overwrite=overwrite)}")


def register(app: typer.Typer) -> None:
    app.command()(report)
