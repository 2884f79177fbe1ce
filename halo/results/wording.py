"""A run's summary in words, shared by the command line, the TUI and the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from drivers.files.frequencies import show_frequency
from halo.goals.limits import FIGURES

FIGURE_NAMES = {name: spec.label for name, spec in FIGURES.items()}
NO_LOBE_DB = -299.0
MODELS = ("analytic", "coupled")
_READ_WORDS = {"nec": "solved", "hfss": "solved", "replay": "recorded", "import": "imported"}
_UNITS = {"_per_deg": " /deg", "_deg": "°", "_dbi": " dBi", "_db": " dB"}


def show_figure(name: str, value: float | None) -> str:
    if value is None:
        return ""
    if name == "sll_db" and value < NO_LOBE_DB:
        return "none"
    unit = next(unit for suffix, unit in _UNITS.items() if name.endswith(suffix))
    return f"{round(value, 2) + 0.0:.2f}{unit}"


def show_limit(check: Mapping[str, Any]) -> str:
    sign = "≥" if FIGURES[check["figure"]].at_least else "≤"
    return f"{sign} {show_figure(check['figure'], check['limit'])}"


def pattern_title(entry: Mapping[str, Any]) -> str:
    shape = "" if entry["shape"] == "pencil" else f" ({entry['shape']})"
    return f"{entry['name']}{shape} at {show_frequency(entry['frequency_hz'])}"


def read_word(backend: str, hardware: bool) -> str:
    """What to call a backend's values, so that a simulation never passes for a measurement."""
    if backend in MODELS:
        return "computed"
    return _READ_WORDS.get(backend, "measured" if hardware else "simulated")


def source_word(summary: Mapping[str, Any]) -> str:
    """What to call an optimisation's reported figures."""
    if summary["source"] != "measured":
        return "computed" if summary["source"] == "model" else "predicted"
    return read_word(summary["backend"], summary["hardware"])


def outcome_line(summary: Mapping[str, Any]) -> str:
    if summary["source"] == "predicted":
        guess = "meets" if summary["predicted_met"] else "misses"
        return f"Not verified: the pattern was not measured. The prediction {guess} the goal."
    where = (
        "on the model" if summary["source"] == "model" else f"in the {source_word(summary)} pattern"
    )
    missed = dict.fromkeys(
        FIGURE_NAMES[check["figure"]]
        for entry in summary["patterns"]
        for check in entry["checks"]
        if not check["met"]
    )
    return f"Goal missed {where}: {', '.join(missed)}." if missed else f"Goal met {where}."


def detail_lines(summary: Mapping[str, Any], brief: bool = False) -> list[str]:
    """What a table of figures leaves out.

    `brief` is for a page that shows the faults and the feed's inputs in sections of their own.
    """
    lines = []
    # Ends a line that rests on the model even though the pattern was read.
    modelled = "" if summary["source"] == "model" else " (Predicted.)"
    if (steered_db := summary.get("steered_sll_db")) is not None:
        lines.append(f"Steering alone gives sidelobes of {steered_db:.2f} dB.{modelled}")
    if "bound_db" in summary:
        lines.append(
            f"No weights that peak at the beam beat {summary['bound_db']:.2f} dB on this model; "
            f"these are {summary['gap_db']:.2f} dB from that bound."
        )
    if summary.get("true_sll_db") is not None:
        lines.append(
            f"The simulator's hidden array gives {summary['true_sll_db']:.2f} dB, free of noise."
        )
    if "disagreement_db" in summary:
        lines.append(
            f"The solver and the prediction agree within {summary['disagreement_db']:.3f} dB "
            "down to -30 dB."
        )
    for key, value in summary.get("geometry", {}).items():
        lengths = ", ".join(
            f"{1e3 * each:.3f}" for each in (value if isinstance(value, list) else [value])
        )
        lines.append(f"Best {key.removesuffix('_m').replace('_', ' ')}: {lengths} mm.")
    for entry in summary["patterns"]:
        facts = []
        if "feed_loss_db" in entry:
            facts.append(f"the feed loses {entry['feed_loss_db']:.2f} dB")
        if "worst_active_reflection_db" in entry:
            facts.append(
                f"the worst active reflection is {entry['worst_active_reflection_db']:.1f} dB, "
                f"at element {entry['worst_active_reflection_element']}"
            )
        if facts:
            lines.append(f"For {pattern_title(entry)}, {' and '.join(facts)}.{modelled}")
    if not brief:
        faults = summary.get("calibration", {}).get("faults", ())
        lines += [f"Fault: {fault['text']}" for fault in faults]
    if summary.get("twin", {}).get("misfit"):
        lines.append(
            "The twin does not explain the readings: trust only the figures that were read."
        )
    if "solver_calls" in summary:
        lines.append(f"Solver calls: {summary['solver_calls']}.")
    if "network_inputs" in summary and not brief:
        lines.append("The feed network's inputs are under network_inputs in --json.")
    lines.append(
        f"Spent: {summary['cuts']:,} cut{'s' * (summary['cuts'] != 1)} and {summary['readings']:,} "
        f"readings on the backend, {summary['evaluations']:,} model evaluations; "
        f"{summary['controls']:,} controls."
    )
    return lines
