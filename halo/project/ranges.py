"""Ranges of values as people type them: "-60:60:5", or "0.4:0.7:0.05 lambda" with a unit."""

from __future__ import annotations

import re
from decimal import Decimal

from drivers.files.limits import Limit

_NUMBER = r"\s*([-+]?(?:\d{1,18}\.?\d{0,18}|\.\d{1,18})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?([^\d:,.][^:,]*)?")
POINTS = Limit(100_000, "points in a study", "use a coarser step")


def expand_range(text: str) -> list[int | float | str] | None:
    """The values of FROM:TO or FROM:TO:STEP, both ends included; None if it is no range.

    With a unit they are text, as in a project file. A ValueError says what is wrong.
    """
    match = _RANGE.fullmatch(text.strip().replace("−", "-"))
    if match is None:
        return None
    # Decimals, so that 0.1 + 0.2 is 0.3 in a label and the last point is never lost.
    first, last, step = (Decimal(part or 1) for part in match.groups()[:3])
    if step == 0:
        raise ValueError(f'"{text}" has a step of zero: write FROM:TO:STEP')
    step = abs(step) if last >= first else -abs(step)
    count = int((last - first) / step) + 1
    if count > POINTS.most:
        raise ValueError(f'"{text}" has more than {POINTS.most:,} points: {POINTS.fix}')
    values = [first + number * step for number in range(count)]
    if match[4]:
        return [f"{value:f} {match[4]}" for value in values]
    whole = all(str(part).lstrip("-").isdigit() for part in (first, step))
    return [int(value) if whole else float(value) for value in values]
