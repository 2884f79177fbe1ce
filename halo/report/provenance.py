"""What was run, on what, with which software and inputs."""

from __future__ import annotations

import json
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

from drivers.backend import CONTINUOUS
from drivers.files.frequencies import show_frequency
from halo.report.canvas import Part, Section
from halo.report.markup import Html, bullets, facts, folded, join, table, tag
from halo.report.origin import Origin
from halo.report.readings import batch_table
from halo.results.measurement import ImportResult
from halo.results.stored import stored_result
from halo.results.wording import counted
from halo.runs import Run

MOST_WARNINGS = 12
MOST_LOG_LINES = 500
MOST_OPEN_FILES = 12
MOST_ITEMS = 12
BULKY = ("profile", "hardware", "frequencies_hz", "identity")
"""Instrument settings that are shown elsewhere on the page."""


def title_of(run: Run) -> str:
    stored = run.stored_project
    if stored is None:
        return run.project_name or run.path.stem
    try:
        title = stored.overrides.get("title") or tomllib.loads(stored.text).get("title")
    except tomllib.TOMLDecodeError:
        title = None
    return str(title or PurePath(run.project_name).name)


def show_time(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def show_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {show_value(each)}" for key, each in value.items())
    if isinstance(value, list):
        more = f", and {len(value) - MOST_ITEMS:,} more" * (len(value) > MOST_ITEMS)
        return f"[{', '.join(map(show_value, value[:MOST_ITEMS]))}{more}]"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def warnings_list(run: Run) -> Html:
    """Each once, however often a retry repeated it."""
    texts = Counter(entry.text for entry in run.log if entry.level == "warning")
    result = stored_result(run)
    if isinstance(result, ImportResult):
        texts.update(result.record.warnings)
    lines = [text + f" ({count:,} times)" * (count > 1) for text, count in texts.items()]
    if len(lines) > MOST_WARNINGS:
        lines[MOST_WARNINGS:] = [f"and {len(lines) - MOST_WARNINGS:,} more, in the log below"]
    return join([tag("h3", "Warnings"), bullets(lines, "warnings")]) if lines else Html()


def _instrument_rows(described: Mapping[str, Any]) -> Iterator[list[Html | str]]:
    for role, value in described.items():
        if role == "instruments" and isinstance(value, Mapping):
            yield from _instrument_rows(value)
        elif isinstance(value, Mapping) and "identity" in value:
            given = {k: v for k, v in value.items() if k not in BULKY and v not in (None, {})}
            yield [role, join([str(value["identity"]), tag("div", show_value(given), css="note")])]
        elif role == "cards":
            yield ["deck", folded("NEC cards", tag("pre", "\n".join(value)))]
        elif role not in BULKY and value not in (None, {}, []):
            yield [role.replace("_", " "), show_value(value)]


def _run_facts(run: Run) -> Html:
    capabilities = run.capabilities

    def states(count: int) -> str:
        return "continuous" if count == CONTINUOUS else counted(count, "state")

    fixed = capabilities.fixed_direction
    options = {
        k: v for k, v in run.options.items() if v and k not in ("codes", "sample", "overwrite")
    }
    resumed = sum("instruments" in entry.details for entry in run.log[1:])
    return facts(
        {
            "Run file": run.path.name,
            "Command": f"halo {run.command} {run.project_name}",
            "Options": show_value(options),
            "Seed": str(run.seed),
            "Started": show_time(run.started),
            "Last entry": show_time(run.log[-1].time) if run.log else "",
            "Status": run.status + f", resumed {counted(resumed, 'time')}" * bool(resumed),
            "Frequencies": ", ".join(map(show_frequency, capabilities.frequencies_hz)),
            "Channels": f"{capabilities.channels:,}; phase {states(capabilities.phase_states)}, "
            f"attenuation {states(capabilities.atten_states)}",
            "Readings": ("amplitude and phase" if capabilities.complex_readings else "power only")
            + f", {counted(capabilities.polarisations, 'polarisation')}"
            + (f", probe fixed at θ = {fixed[0]:g}°, φ = {fixed[1]:g}°" if fixed else ""),
            "Software": ", ".join(f"{name} {number}" for name, number in run.versions.items()),
        }
    )


def _project(run: Run) -> list[Part]:
    if (stored := run.stored_project) is None:
        return []
    parts: list[Part] = [tag("h3", f"Project {stored.name}"), tag("pre", stored.text)]
    if stored.overrides:
        changes = [
            f"{key} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in stored.overrides.items()
        ]
        parts += [tag("h3", "Changed for this run"), tag("pre", "\n".join(changes))]
    rows: list[list[Html | str]] = [
        [item.path, f"{item.size:,}", tag("code", str(item.sha256))] for item in stored.inputs
    ]
    files = table(["input file", "bytes", "SHA-256"], rows, (0, 2))
    return [*parts, files if len(rows) <= MOST_OPEN_FILES else folded("Input files", files)]


def provenance_section(run: Run, origin: Origin) -> Section:
    parts: list[Part] = [_run_facts(run)]
    if rows := list(_instrument_rows(run.instruments)):
        parts += [tag("h3", "Instruments"), table(["part", "identity and settings"], rows, (0, 1))]
    if run.readings:
        batches = batch_table(run.readings, origin.read, run.capabilities.kind == "import")
        parts += [tag("h3", "Values asked of the backend"), batches]
    parts += _project(run)
    if last := run.log[-MOST_LOG_LINES:]:
        lines = [f"{show_time(entry.time)}  {entry.level:<7}  {entry.text}" for entry in last]
        title = "Log" + f" (last {len(last)} of {len(run.log):,})" * (len(last) < len(run.log))
        parts.append(folded(title, tag("pre", "\n".join(lines))))
    if run.error:
        parts.append(folded("Traceback", tag("pre", run.error)))
    return Section("Provenance", parts)
