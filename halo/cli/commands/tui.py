"""`halo tui`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli import options

FIRST_PROJECT = "ka-single-0"


def tui(
    project: Annotated[
        str | None,
        typer.Argument(
            metavar="[PROJECT]",
            help=f"A TOML file or an example. By default, {FIRST_PROJECT} on the virtual bench.",
        ),
    ] = None,
    backend: options.BackendOption = None,
    calibration: options.CalibrationOption = None,
    recording: options.RecordingOption = None,
    seed: options.SeedOption = None,
    changes: options.SetOption = None,
    folder: Annotated[
        Path, typer.Option(metavar="DIR", help="Where runs are written and listed.")
    ] = Path(),
) -> None:
    """Work at the bench: connect, calibrate, measure and optimise on one screen."""
    import sys

    from drivers.errors import InputError
    from halo.backends.choice import choose_bench
    from halo.backends.registry import VIRTUAL_BENCH
    from halo.cli.inputs import load_project

    loaded = load_project(project or FIRST_PROJECT, changes, recording, calibration)
    named = project is not None or "backend" in loaded.spec.model_fields_set
    backend = (choose_bench(backend, loaded) if named or backend else VIRTUAL_BENCH).name
    if not folder.is_dir():
        raise InputError(f"--folder {folder}: there is no such folder; make it first")
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("halo tui needs a terminal; over SSH, connect with ssh -t")
    from halo.tui.app import run

    raise typer.Exit(run(loaded, backend, loaded.seed_or(seed), folder))


def register(app: typer.Typer) -> None:
    app.command()(tui)
