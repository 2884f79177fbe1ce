"""`halo optimize` and `halo export`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli import options


def optimize(
    project: options.ProjectArgument,
    backend: options.BackendOption = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="auto (the default), ga, pso, de, or a published variant such as jade.",
        ),
    ] = None,
    loop: Annotated[
        str | None,
        typer.Option(
            metavar="direct|twin|model",
            help="Ask the backend about every candidate, search on a twin fitted to it "
            "(the default on a costly backend), or search on the model.",
        ),
    ] = None,
    seed: options.SeedOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    calibration: options.CalibrationOption = None,
    recording: options.RecordingOption = None,
    changes: options.SetOption = None,
    dry_run: options.DryRunOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Find the codes that give the project's pattern."""
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.cli.summary import print_result
    from halo.jobs.optimize import optimize
    from halo.session.naming import new_run_path

    loaded = load_project(project, changes, recording, calibration)
    if dry_run:
        from halo.jobs.forecast import forecast

        estimate = forecast(loaded, method, loop)
        print_json(estimate.summary()) if as_json else print(estimate)
        return
    with watched() as control:
        result = optimize(
            loaded,
            backend=backend,
            method=method,
            loop=loop,
            seed=seed,
            out=out or new_run_path(loaded, "optimize"),
            overwrite=overwrite,
            control=control,
        )
    if as_json:
        print_json(result.summary | {"run": str(result.path)})
    else:
        print_result(result.record, result.path)


def export(
    run: options.RunArgument,
    elements: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Each radiator's complex excitation.")
    ] = None,
    codes: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Each channel's codes.")
    ] = None,
) -> None:
    """Write a run's excitations or codes as CSV."""
    from drivers.errors import InputError
    from halo.results.result import load_result

    if elements is None and codes is None:
        raise InputError("name what to write: --elements FILE.csv, --codes FILE.csv or both")
    load_result(run).export(elements=elements, codes=codes)
    print("Wrote", " and ".join(str(path) for path in (elements, codes) if path))


def register(app: typer.Typer) -> None:
    app.command()(optimize)
    app.command()(export)
