"""CST farfield source files (.ffs), version 3: commented headings, each followed by its values."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import frequency_index
from drivers.files.text import read_text
from sim_backends.solver_files.far_field import (
    FarField,
    Span,
    grid_from_rows,
    sample_count,
    sections,
)


def read_ffs(path: Path, frequencies_hz: Sequence[float]) -> list[list[FarField]]:
    """The pattern at each frequency, phase-referenced to the file's `Position`."""
    text = read_text(path)
    parts = [
        ("".join(match[0].lower().split()), span)
        for match, span in sections(path, text, r"//[^\n]*")
    ]

    def under(words: str) -> list[Span]:
        return [span for heading, span in parts if words in heading]

    def vector(words: str, default: list[float]) -> list[float]:
        return under(words)[0].numbers(3) if under(words) else default

    if any("multipole" in text[span.start : span.stop].lower() for span in under("datatype")):
        raise InputError(f"{path} holds multipoles: export it with the data type Farfield")
    if not under("stimulatedpower"):
        raise InputError(
            f"{path} is not a CST farfield source of version 3: it lists no powers and frequencies"
        )
    listed = under("stimulatedpower")[0]
    stated = listed.numbers()
    if not stated or len(stated) % 4:
        raise listed.error("expected three powers and a frequency for each pattern")
    radiated_w, _, stimulated_w, present_hz = np.reshape(stated, (-1, 4)).T
    sizes, tables = under("#phisamples"), under("re(e")
    if min(len(sizes), len(tables)) < len(present_hz):
        raise Span(path, text, len(text.rstrip()), len(text)).error(
            f"the file ends after {len(tables)} of its {len(present_hz)} patterns; "
            "it seems cut short, so export it again"
        )
    axes = vector("//zaxis", [0, 0, 1]) + vector("//xaxis", [1, 0, 0])

    def pattern(index: int) -> FarField:
        phis, thetas = (sample_count(value, sizes[index]) for value in sizes[index].numbers(2))
        limits.DIRECTIONS.check(phis * thetas, path)
        rows = tables[index].rows(phis * thetas, 6)
        # CST writes −1 for a power that it does not know.
        return FarField(
            *grid_from_rows(rows[:, 1], rows[:, 0], rows[:, 2:], tables[index].error),
            incident_w=stimulated_w[index] if stimulated_w[index] > 0 else None,
            radiated_w=radiated_w[index]
            if min(radiated_w[index], stimulated_w[index]) > 0
            else None,
            origin_m=np.array(vector("//position", [0, 0, 0]), dtype=float),
            turned=not np.allclose(axes, [0, 0, 1, 1, 0, 0], atol=1e-6),
        )

    return [[pattern(frequency_index(present_hz, wanted, path))] for wanted in frequencies_hz]
