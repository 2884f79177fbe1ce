"""Where a run's numbers came from, in the words that every plot and table then uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from halo.results.wording import MODELS, read_word
from halo.runs import Run

SOLVERS = {"nec": "NEC-2", "hfss": "HFSS"}


@dataclass(frozen=True)
class Origin:
    real: bool
    """The readings are of a physical antenna."""
    badge: str
    read: str
    """What to call a value that the backend gave: measured, simulated, solved or computed."""
    where: str
    """Ends a sentence such as "Goal met …"."""
    text: str


def origin_of(run: Run) -> Origin:
    return backend_origin(run.backend, run.instruments, run.capabilities.hardware)


def backend_origin(backend: str, instruments: Mapping[str, Any], hardware: bool) -> Origin:
    if backend == "replay":
        return _recording(instruments)
    read = read_word(backend, hardware)
    if backend == "import":
        text = "Imported from files. halo did not take these readings and cannot vouch for them."
        return Origin(False, "Imported data", read, "in imported data", text)
    if backend in SOLVERS:
        solver = SOLVERS[backend]
        text = f"Solved by {solver}. No hardware was measured."
        return Origin(False, f"Simulation: {solver}", read, f"in {solver}", text)
    if backend in MODELS:
        text = f"Computed on the {backend} model. No hardware was measured."
        return Origin(False, f"Simulation: {backend} model", read, "on the model", text)
    if hardware:
        text = "Read from the instruments listed under Provenance."
        return Origin(True, "Hardware bench", read, "on hardware", text)
    if backend in ("bench", "virtual-bench"):
        text = "Emulated instruments read a simulated array. No hardware was measured."
        return Origin(False, "Simulation: virtual bench", read, "on the virtual bench", text)
    text = f"The backend {backend} does not declare itself hardware."
    return Origin(False, f"Simulation: {backend}", read, "in simulation", text)


def _recording(instruments: Mapping[str, Any]) -> Origin:
    """A replay is only as real as the run that it answers from."""
    then = instruments.get("instruments") or {}
    backend = str(then.get("backend", "import"))
    first = backend_origin(backend, then, bool(instruments.get("hardware")))
    return Origin(
        first.real,
        f"{first.badge}, replayed",
        first.read,
        f"{first.where}, replayed",
        f"{first.text} This run answered from that recording, {instruments.get('recording', '')}, "
        "and predicted whatever it lacks.",
    )
