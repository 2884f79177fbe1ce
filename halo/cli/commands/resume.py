"""`halo resume`"""

from typing import Annotated

import typer

from halo.cli import options


def resume(
    run: options.RunArgument,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change an instrument key, as in --set bench.abfm.port=COM6.",
        ),
    ] = None,
    accept_drift: Annotated[
        bool,
        typer.Option(
            "--accept-drift", help="Carry on even if the bench has changed beyond correction."
        ),
    ] = False,
    as_json: options.JsonOption = False,
) -> None:
    """Finish a run that broke off, measuring only what it lacks."""
    from halo.cli.display import print_json, watched
    from halo.cli.summary import print_any
    from halo.jobs.resume import resume
    from halo.project.values import parse_value

    pairs = (change.partition("=") for change in changes or ())
    values = {key.strip(): parse_value(value) for key, _, value in pairs}
    with watched() as control:
        outcome = resume(run, changes=values, accept_drift=accept_drift, control=control)
    if as_json:
        print_json(outcome.summary | {"run": str(run)})
    else:
        print_any(run, outcome)


def register(app: typer.Typer) -> None:
    app.command()(resume)
