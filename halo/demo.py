"""The whole job on the virtual bench, through the functions that a user's script would call."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from drivers.control import Control
from drivers.errors import InputError
from drivers.files.write import write_atomic
from halo.jobs.calibrate import calibrate
from halo.jobs.optimize import optimize
from halo.project import load
from halo.report import write_report
from halo.results.calibration import CalibrationResult
from halo.results.result import Result

Step = Callable[[str, str], AbstractContextManager[Control]]
"""Surrounds one step, given its title and the command that does the same."""
FOLDER = "halo-demo"
PROJECT = """\
format = 1
title = "Demo: X-band 8×2 steered to 15°"
frequency = "10 GHz"
backend = "virtual-bench"    # emulated instruments in front of an array with hidden errors

[array]
layout = "rectangular"
columns = 8
rows = 2
spacing = "0.6 lambda"

[element]
type = "cos"                 # field cos^q of theta
q = 0.5

[channels]
phase_bits = 5
atten_bits = 4
atten_step = "1 dB"

[[beam]]
theta = 15

[goal]
cut_phi = 0
max_sll = "-30 dB"
max_hpbw = 15                # degrees
max_pointing_error = 0.5
max_level_loss = "6 dB"

[search]
effort = 0.1                 # 1 searches ten times as long

[virtual_bench]              # besides random gains, phases and coupling
noise = "-55 dB"
stuck_bits = [{ channel = 5, bit = 2 }]
"""


@dataclass(frozen=True)
class Demo:
    project: Path
    calibration: CalibrationResult
    result: Result
    run: Path
    report: Path


def demo_folder(wanted: Path | None) -> Path:
    """An empty folder: the one named, or the first free of halo-demo, halo-demo-2 and so on."""
    numbered = (
        Path(f"{FOLDER}-{number}" if number > 1 else FOLDER) for number in itertools.count(1)
    )
    for folder in numbered if wanted is None else [wanted]:
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if wanted is None or not folder.is_dir() or any(folder.iterdir()):
                continue
        except OSError as error:
            raise InputError(
                f"cannot make the folder {folder}: {error.strerror}; name another with --out"
            ) from None
        return folder
    raise InputError(f"{wanted} is in use: name a new or empty folder")


def run_demo(folder: Path, seed: int | None, step: Step) -> Demo:
    """Work in an empty folder."""
    project, saved, run = (folder / name for name in ("demo.toml", "cal.json", "optimize.h5"))
    write_atomic(project, PROJECT)
    named = project.name + ("" if seed is None else f" --seed {seed}")
    with step("Calibrate", f"halo calibrate {named} --save {saved.name}") as control:
        out = folder / "calibrate.h5"
        found = calibrate(project, save=saved, seed=seed, out=out, control=control)
    with step(
        "Optimise and verify", f"halo optimize {named} --calibration {saved.name}"
    ) as control:
        calibrated = load(project).with_values({"calibration.file": saved.name})
        result = optimize(calibrated, seed=seed, out=run, control=control)
    with step("Report", f"halo report {run.name} --out report.html"):
        report = write_report(run, folder / "report.html")
    return Demo(project, found, result, run, report)
