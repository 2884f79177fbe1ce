"""Arguments that several commands share. Nothing heavy is imported here."""

from pathlib import Path
from typing import Annotated

import typer

from halo.backends.registry import BACKENDS

ProjectArgument = Annotated[
    str, typer.Argument(metavar="PROJECT", help="A TOML file, or the name of a bundled example.")
]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN.h5", help="A run file.")]
BackendOption = Annotated[
    str | None,
    typer.Option(
        "--backend",
        metavar="NAME",
        help=f"{', '.join(BACKENDS)}.",
    ),
]
SeedOption = Annotated[
    int | None, typer.Option("--seed", metavar="N", min=0, help="Seed of everything random.")
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="RUN.h5", help="The run file. By default, a new name here."),
]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace output files that exist.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object and nothing else on standard output.")
]
DryRunOption = Annotated[
    bool,
    typer.Option("--dry-run", help="Count the readings and estimate the time; measure nothing."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a project key, as in --set beam.0.theta=10."
    ),
]
RecordingOption = Annotated[
    Path | None,
    typer.Option(
        "--recording", metavar="RUN.h5", help="The run that --backend replay answers from."
    ),
]
CalibrationOption = Annotated[
    Path | None, typer.Option("--calibration", metavar="FILE", help="A calibration file to use.")
]
