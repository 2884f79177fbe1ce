"""`halo sweep`, `halo codebook` and `halo tolerance`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from halo.cli import options

WorkersOption = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Local processes. By default, one for each core."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
]
ANGLES = "FROM:TO:STEP or a list with commas, in degrees."
COSINES = "The same, as direction cosines."


def _values(text: str) -> Any:
    """A range is passed on as text; anything else becomes a list."""
    from halo.project.values import parse_value

    listed = parse_value(f"[{text}]")
    if not isinstance(listed, list):
        parts = [parse_value(part) for part in text.split(",")]
        return parts if len(parts) > 1 else text
    # [1, 2] is two values. Lists as values are written [1, 2],[3, 4].
    return listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed


def sweep(
    project: options.ProjectArgument,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A project key and its values: beam.0.theta=0:60:10, search.method=ga,pso or "
            '"array.spacing=0.5:0.7:0.05 lambda". Repeat it for every combination.',
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Seeds at each point.")] = 1,
    seed: options.SeedOption = None,
    backend: options.BackendOption = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="As for optimize.")] = None,
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="As for optimize.")] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write a row for each run.")
    ] = None,
    runs: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep each run's file here.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the sweep, or a limit's trade.")
    ] = None,
    overwrite: options.OverwriteOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    calibration: options.CalibrationOption = None,
    changes: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Optimise over values of any project key, and over seeds."""
    from drivers.errors import HaloError, InputError
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.cli.study_summary import print_sweep
    from halo.jobs.sweep import sweep

    axes = {}
    for each in over or ():
        key, equals, text = (part.strip() for part in each.partition("="))
        if not equals or key in axes:
            raise InputError(
                f"--over {each}: give each key once, as in --over beam.0.theta=0:60:10"
            )
        axes[key] = _values(text)
    if not axes and seeds == 1:
        raise InputError("say what to vary: --over beam.0.theta=0:60:10, --seeds 20 or both")
    loaded = load_project(project, changes, calibration=calibration)
    with watched() as control:
        result = sweep(
            loaded.with_values({} if seed is None else {"seed": seed}),
            axes,
            seeds=seeds,
            backend=backend,
            method=method,
            loop=loop,
            save=save,
            runs=runs,
            plot=plot,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            control=control,
        )
    print_json(result.summary) if as_json else print_sweep(result.record, [save, runs, plot])
    if result.record.failed:
        raise HaloError(f"{result.record.failed} of {len(result.record.runs)} runs failed")


def codebook(
    project: options.ProjectArgument,
    theta: Annotated[str | None, typer.Option(metavar="ANGLES", help=ANGLES)] = None,
    phi: Annotated[str | None, typer.Option(metavar="ANGLES", help=ANGLES)] = None,
    azimuth: Annotated[str | None, typer.Option(metavar="ANGLES", help=ANGLES)] = None,
    elevation: Annotated[str | None, typer.Option(metavar="ANGLES", help=ANGLES)] = None,
    u: Annotated[str | None, typer.Option("--u", metavar="VALUES", help=COSINES)] = None,
    v: Annotated[str | None, typer.Option("--v", metavar="VALUES", help=COSINES)] = None,
    verify: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Beams to measure; 5 by default.")
    ] = None,
    backend: options.BackendOption = None,
    calibration: options.CalibrationOption = None,
    recording: Annotated[
        Path | None,
        typer.Option(metavar="RUN.h5", help="Search on the twin fitted to this run's readings."),
    ] = None,
    seed: options.SeedOption = None,
    save: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="A .csv, .json or .h file; repeat it for several. By default, all three as "
            "PROJECT-codebook.",
        ),
    ] = None,
    hardware_numbering: Annotated[
        bool,
        typer.Option(
            "--hardware-numbering", help="Save outputs and codes as the ABFM numbers them."
        ),
    ] = False,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    changes: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find calibrated codes for a scan range, and verify a sample."""
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.cli.study_summary import print_codebook
    from halo.jobs.codebook.job import codebook
    from halo.results.codebook import SUFFIXES
    from halo.session.naming import new_run_path

    loaded = load_project(project, changes, recording, calibration)
    files = save or [Path(f"{Path(loaded.name).stem}-codebook{suffix}") for suffix in SUFFIXES]
    with watched() as control:
        result = codebook(
            loaded,
            theta=theta and _values(theta),
            phi=phi and _values(phi),
            azimuth=azimuth and _values(azimuth),
            elevation=elevation and _values(elevation),
            u=u and _values(u),
            v=v and _values(v),
            verify=verify,
            backend=backend,
            seed=seed,
            save=files,
            hardware_numbering=hardware_numbering,
            out=out or new_run_path(loaded, "codebook"),
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            control=control,
        )
    if as_json:
        print_json(result.summary | {"files": [str(path) for path in files]})
    else:
        print_codebook(result.record, files)


def tolerance(
    project: options.ProjectArgument,
    codes: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN.h5|FILE.csv", help="The codes to test. By default they are found first."
        ),
    ] = None,
    trials: Annotated[int | None, typer.Option(metavar="N", help="1,000 by default.")] = None,
    backend: options.BackendOption = None,
    calibration: options.CalibrationOption = None,
    seed: options.SeedOption = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write a row for each trial.")
    ] = None,
    overwrite: options.OverwriteOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    changes: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Estimate the yield under channel errors and failed elements.

    The errors are the keys of [tolerance]: gain_sigma, phase_sigma, failure_rate and
    failed_elements, as in --set tolerance.phase_sigma=5.
    """
    from halo.cli.display import print_json, watched
    from halo.cli.inputs import load_project
    from halo.cli.study_summary import print_tolerance
    from halo.jobs.tolerance.job import tolerance

    with watched() as control:
        result = tolerance(
            load_project(project, changes, calibration=calibration),
            codes,
            trials=trials,
            backend=backend,
            seed=seed,
            save=save,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            control=control,
        )
    print_json(result.summary) if as_json else print_tolerance(result.record, [save])


def register(app: typer.Typer) -> None:
    for command in (sweep, codebook, tolerance):
        app.command()(command)
