"""The result of a run of any command, for the terminal."""

from __future__ import annotations

from pathlib import Path

from halo.cli.commands.calibrate import print_calibration
from halo.cli.commands.measure import print_summary
from halo.cli.display import console
from halo.cli.summary import print_result
from halo.runs import Outcome
from halo.runs.reader import run_info


def print_outcome(path: Path, outcome: Outcome, saved: bool = True) -> None:
    info = run_info(path)
    if info.command == "optimize":
        print_result(outcome.summary, path if saved else None)
        return
    screen = console()
    if info.command == "calibrate":
        print_calibration(outcome.summary, outcome.arrays)
    elif info.command == "measure":
        print_summary(outcome.summary)
    else:
        screen.print(f"{info.command} on {info.backend}: {info.points:,} values", soft_wrap=True)
    if saved:
        screen.print(f"Saved in {path}", soft_wrap=True)
