"""`halo calibrate`"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from halo.cli import options

MOST_ROWS = 32


def calibrate(
    project: options.ProjectArgument,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="auto (the default), orthogonal, single, or from power alone rev or four-state.",
        ),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json",
            help="The calibration file. By default the project's, or one beside the run file.",
        ),
    ] = None,
    backend: options.BackendOption = None,
    seed: options.SeedOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    recording: options.RecordingOption = None,
    changes: options.SetOption = None,
    dry_run: options.DryRunOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Measure each channel's gain, phase and state tables, and name any faults."""
    from halo.cli.display import console, print_json, watched
    from halo.cli.inputs import load_project
    from halo.jobs import calibrate as job
    from halo.runs.naming import new_run_path

    loaded = load_project(project, changes, recording)
    if dry_run:
        plan = job.preview(loaded, method=method, backend=backend)
        print_json(plan) if as_json else print("{method}: {text}".format_map(plan))
        return
    out = out or new_run_path(loaded, "calibrate")
    save = save or loaded.spec.calibration.file or out.parent / f"{out.stem}.cal.json"
    with watched() as control:
        outcome = job.calibrate(
            loaded,
            method=method,
            save=save,
            backend=backend,
            seed=seed,
            out=out,
            overwrite=overwrite,
            control=control,
        )
    if as_json:
        print_json(outcome.summary | {"run": str(out), "calibration": str(save)})
        return
    print_calibration(outcome.summary, outcome.arrays)
    console().print(f"Saved in {save}, with the readings in {out}", soft_wrap=True)
    if save != loaded.spec.calibration.file:
        console().print(f"Use it with --calibration {save}", soft_wrap=True)


def print_calibration(summary: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """The first frequency's gains, then the residuals and findings."""
    import numpy as np
    from rich import box
    from rich.table import Table

    from drivers.arrays import to_db
    from drivers.files.frequencies import show_frequency
    from halo.cli.display import console

    screen, gain = console(), arrays["gain"][0]
    title = "{method} calibration on {backend}: {readings:,} readings and {cuts:,} short cuts"
    if summary["method"] == "fit":
        title = "calibration fitted to the recording's {quality[0][readings]:,} values"
    screen.print(title.format_map(summary), style="bold", soft_wrap=True)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("channel", "gain, dB", "± (95%)", "phase, °", "± (95%)"):
        table.add_column(heading, justify="right")
    table.add_column("")
    for channel, value in enumerate(gain):
        kinds = [f["kind"].replace("_", " ") for f in summary["faults"] if f["channel"] == channel]
        if len(gain) <= MOST_ROWS or kinds:
            table.add_row(
                str(channel),
                f"{to_db(abs(value) ** 2):.2f}",
                f"{arrays['gain_interval_db'][0, channel]:.2f}",
                f"{np.angle(value, deg=True):.1f}",
                f"{arrays['phase_interval_deg'][0, channel]:.1f}",
                ", ".join(kinds),
                style="red" if kinds else None,
            )
    if table.row_count:
        screen.print("", table, "", sep="\n")
    spread = (
        "The channels differ by {gain_spread_db:.2f} dB and {phase_spread_deg:.0f}° RMS, "
        "known to ±{gain_interval_db:.2f} dB and ±{phase_interval_deg:.1f}°."
    )
    screen.print(spread.format_map(summary), soft_wrap=True)
    names = {"noise_db": "noise", "held_out_db": "held-out error", "expected_db": "expected"}
    for quality in summary["quality"]:
        parts = [
            f"{n} {quality[key]:.1f} dB" for key, n in names.items() if quality[key] is not None
        ]
        if quality["drift_db"] or quality["drift_deg"]:
            parts.append(
                "drift of {drift_db:.2f} dB and {drift_deg:.1f}° removed".format_map(quality)
            )
        if parts:
            screen.print(f"At {show_frequency(quality['frequency_hz'])}: {', '.join(parts)}.")
    unchecked = ["stuck bits"] * (not summary["tables"])
    unchecked += ["swapped cables"] * (not summary["cables_checked"])
    if unchecked:
        screen.print(f"Not checked: {', '.join(unchecked)}.")
    if summary["faults"] or summary["warnings"]:
        counts = len(summary["faults"]), len(summary["warnings"])
        screen.print("Faults: {}. Warnings: {}.".format(*counts), style="bold red")
    else:
        screen.print("No faults found.", style="bold green")


def register(app: typer.Typer) -> None:
    app.command()(calibrate)
