"""`halo apply`"""

from typing import Annotated

import typer

from halo.cli import options
from halo.cli.commands.measure import BeamOption, CodesOption


def apply(
    project: options.ProjectArgument,
    codes: CodesOption = None,
    beam: BeamOption = None,
    leave_on: Annotated[
        bool, typer.Option("--leave-on", help="Exit with the codes loaded and RF on.")
    ] = False,
    off: Annotated[
        bool, typer.Option("--off", help="Load nothing: RF off and full attenuation.")
    ] = False,
    backend: options.BackendOption = None,
    calibration: options.CalibrationOption = None,
    seed: options.SeedOption = None,
    changes: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Load codes into the array and take one reading where the positioner stands."""
    from drivers.errors import InputError
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.jobs import apply as job

    if off and (leave_on or codes is not None or beam is not None):
        raise InputError("--off loads nothing: leave out --leave-on, --codes and --beam")
    loaded = load_project(project, changes, calibration=calibration)
    if off:
        with watched() as control:
            job.switch_off(loaded, backend=backend, control=control)
        print_json({"command": "apply", "left_on": False}) if as_json else print(
            "The bench is safe."
        )
        return
    with watched() as control:
        applied = job.apply(
            loaded,
            codes=codes,
            beam=beam,
            leave_on=leave_on,
            backend=backend,
            seed=seed,
            control=control,
        )
    if as_json:
        print_json(applied)
        return
    done = applied.record
    print(
        f"Loaded {done.channels} channels on {done.backend}{' (simulated)' * (not done.hardware)}."
    )
    for frequency, reading in applied.readings():
        print(f"{frequency}: {reading}")
    if done.left_on:
        print("RF IS ON. To end it, run this command with --off.")
    else:
        print("The bench is safe again. To keep the beam, add --leave-on.")


def register(app: typer.Typer) -> None:
    app.command()(apply)
