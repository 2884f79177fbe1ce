"""Run files: every reading of a job, kept as it arrives. docs/run-files.md gives the format."""

from halo.runs.reader import follow_run, list_runs, open_run
from halo.runs.run import LogEntry, Outcome, Run, RunInfo
from halo.runs.writer import write_run

__all__ = [
    "LogEntry",
    "Outcome",
    "Run",
    "RunInfo",
    "follow_run",
    "list_runs",
    "open_run",
    "write_run",
]
