"""`halo apply`"""

from typing import Annotated, Any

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
    with watched() as control:
        if off:
            job.switch_off(loaded, backend=backend, control=control)
            summary: dict[str, Any] = {"command": "apply", "left_on": False}
        else:
            summary = job.apply(
                loaded,
                codes=codes,
                beam=beam,
                leave_on=leave_on,
                backend=backend,
                seed=seed,
                control=control,
            )
    if as_json:
        print_json(summary)
    elif off:
        print("The bench is safe.")
    else:
        _show(summary)


def _show(summary: dict[str, Any]) -> None:
    simulated = "" if summary["hardware"] else " (simulated)"
    print(f"Loaded {summary['channels']} channels on {summary['backend']}{simulated}.")
    for index, hertz in enumerate(summary["frequencies_hz"]):
        if "power_dbm" in summary:
            reading = f"{summary['power_dbm'][index]:.2f} dBm"
        else:
            reading = f"{summary['level_db'][index]:.2f} dB at {summary['phase_deg'][index]:.1f}°"
        print(f"{hertz / 1e9:g} GHz: {reading}")
    if summary["left_on"]:
        print("RF IS ON. To end it, run this command with --off.")
    else:
        print("The bench is safe again. To keep the beam, add --leave-on.")


def register(app: typer.Typer) -> None:
    app.command()(apply)
