"""`halo import`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli.options import JsonOption, OutOption, OverwriteOption, ProjectArgument, SetOption


def import_(
    project: ProjectArgument,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Tables, Touchstone or MATLAB files, or folders."),
    ],
    out: OutOption = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The codes of each setting that is named.")
    ] = None,
    units: Annotated[
        str, typer.Option(metavar="deg|rad,db|lin", help="For titles that give no unit.")
    ] = "",
    columns: Annotated[
        str, typer.Option(metavar="A,B,...", help="Titles for the columns, or for an array's axes.")
    ] = "",
    theta: Annotated[
        float | None, typer.Option(metavar="DEG", help="Theta, where it stayed fixed.")
    ] = None,
    phi: Annotated[
        float | None, typer.Option(metavar="DEG", help="Phi, where it stayed fixed.")
    ] = None,
    first_channel: Annotated[
        int | None, typer.Option(metavar="0|1", help="What the files call the first channel.")
    ] = None,
    others: Annotated[
        str | None,
        typer.Option(metavar="off|zero", help="The other channels, while one was stepped."),
    ] = None,
    changes: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Turn measurements that you already have into a run file."""
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.jobs.imports import import_measurements
    from halo.results.wording import import_rows
    from halo.session.naming import new_run_path

    loaded = load_project(project, changes)
    out = out or new_run_path(loaded, "import")
    with watched() as control:
        result = import_measurements(
            loaded,
            files,
            out,
            settings=settings,
            units=[units],
            columns=columns.split(",") if columns else (),
            theta_deg=theta,
            phi_deg=phi,
            first_channel=first_channel,
            others=others,  # type: ignore[arg-type]
            overwrite=overwrite,
            control=control,
        )
    if as_json:
        print_json(result.summary)
        return
    for name, text in import_rows(result.record).items():
        print(f"{name:<12}{text}")
    print(f"Wrote {out}. Next: halo calibrate {project} --recording {out}")


def register(app: typer.Typer) -> None:
    app.command("import")(import_)
