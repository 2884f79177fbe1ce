"""`halo measure`"""

from pathlib import Path
from typing import Annotated

import typer

from halo.cli import options

CodesOption = Annotated[
    Path | None,
    typer.Option(
        "--codes",
        metavar="FILE",
        help="A run file or a codes CSV. By default, the project's beams plainly steered.",
    ),
]
BeamOption = Annotated[
    int | None, typer.Option("--beam", metavar="N", min=0, help="Only this beam, counted from 0.")
]
_ANGLES = "One angle, or FROM:TO:STEP. By default, as in the goal's cut."


def measure(
    project: options.ProjectArgument,
    codes: CodesOption = None,
    beam: BeamOption = None,
    theta: Annotated[str | None, typer.Option(metavar="DEGREES", help=_ANGLES)] = None,
    phi: Annotated[str | None, typer.Option(metavar="DEGREES", help=_ANGLES)] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Also write the pattern as a table.")
    ] = None,
    backend: options.BackendOption = None,
    calibration: options.CalibrationOption = None,
    recording: options.RecordingOption = None,
    seed: options.SeedOption = None,
    changes: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    dry_run: options.DryRunOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Measure a cut, or a raster if both --theta and --phi are ranges."""
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.cli.summary import print_measurement
    from halo.jobs import measure as job
    from halo.project.values import parse_angles
    from halo.session.naming import new_run_path

    loaded = load_project(project, changes, recording, calibration)
    theta_deg, phi_deg = parse_angles("--theta", theta), parse_angles("--phi", phi)
    if dry_run:
        cost = job.preview(loaded, codes=codes, beam=beam, theta_deg=theta_deg, phi_deg=phi_deg)
        print_json(cost.summary()) if as_json else print(cost)
        return
    out = out or new_run_path(loaded, "measure")
    with watched() as control:
        result = job.measure(
            loaded,
            codes=codes,
            beam=beam,
            theta_deg=theta_deg,
            phi_deg=phi_deg,
            csv=csv,
            backend=backend,
            seed=seed,
            out=out,
            overwrite=overwrite,
            control=control,
        )
    if as_json:
        print_json(result.summary | {"run": str(out)})
    else:
        print_measurement(result.record)
        print(f"Saved in {out}" + (f" and {csv}" if csv else ""))


def register(app: typer.Typer) -> None:
    app.command()(measure)
