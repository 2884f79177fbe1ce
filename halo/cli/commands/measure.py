"""`halo measure`"""

from pathlib import Path
from typing import Annotated, Any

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
_FIGURES = {
    "sll_db": "sidelobes {:.2f} dB",
    "hpbw_deg": "width {:.2f}°",
    "ripple_db": "ripple {:.2f} dB",
}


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
    from halo.jobs import measure as job
    from halo.runs.naming import new_run_path

    loaded = load_project(project, changes, recording, calibration)
    what: dict[str, Any] = {"codes": codes, "beam": beam}
    what |= {"theta_deg": parse_angles("--theta", theta), "phi_deg": parse_angles("--phi", phi)}
    if dry_run:
        cost = job.preview(loaded, **what)
        print_json(cost.summary()) if as_json else print(cost)
        return
    out = out or new_run_path(loaded, "measure")
    with watched() as control:
        outcome = job.measure(
            loaded,
            **what,
            csv=csv,
            backend=backend,
            seed=seed,
            out=out,
            overwrite=overwrite,
            control=control,
        )
    if as_json:
        print_json(outcome.summary | {"run": str(out)})
    else:
        print_summary(outcome.summary)
        print(f"Saved in {out}" + (f" and {csv}" if csv else ""))


def parse_angles(flag: str, text: str | None) -> list[float] | None:
    from drivers.errors import InputError
    from halo.project.ranges import expand_range
    from halo.project.units import parse_angle

    if text is None:
        return None
    try:
        return [parse_angle(value) for value in expand_range(text) or [text]]
    except ValueError as error:
        raise InputError(f"{flag}: {error} (such as 30, or -60:60:1)") from None


def print_summary(summary: dict[str, Any]) -> None:
    from halo.results.wording import read_word

    if predicted := summary.get("values_predicted"):
        print(f"{predicted:,} values were predicted and {summary['values_measured']:,} recorded.")
    else:
        word = read_word(summary["backend"], summary["hardware"]).capitalize()
        print(f"{word} {summary['directions']:,} direction(s) on {summary['backend']}.")
    for found in summary["patterns"]:
        parts = [
            f"peak {found['peak_db']:.2f} dB at theta {found['peak_theta_deg']:g}°, "
            f"phi {found['peak_phi_deg']:g}°",
            *(form.format(found[name]) for name, form in _FIGURES.items() if name in found),
        ]
        print(f"{found['name']}, {found['frequency_hz'] / 1e9:g} GHz: {'; '.join(parts)}")


def register(app: typer.Typer) -> None:
    app.command()(measure)
