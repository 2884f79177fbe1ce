"""Column titles such as "x (mm)", "Theta [°]" or "gain_dB", split into a name and a unit."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass, replace

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "mil": 2.54e-5}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
DEGREES = {"deg": 1.0, "rad": 180.0 / math.pi}
SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0}
OTHER_DECIBELS = ("dbw", "dbv", "dbmv", "dbuv", "dbc", "dbd", "dbic", "dbfs")
"""Against references that halo does not convert."""
DECIBELS = ("db", "dbi", "dbm", *OTHER_DECIBELS)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "k": 1e3, "meg": 1e6}
WATTS = {f"{prefix}w": scale for prefix, scale in _PREFIXES.items()}
VOLTS = {f"{prefix}v": scale for prefix, scale in _PREFIXES.items()}
UNITS = {*METRES, *HERTZ, *DEGREES, *SECONDS, *DECIBELS, *WATTS, *VOLTS, "lambda", "lin"}

_SPELLINGS = {
    "degree": "deg", "degrees": "deg", "degs": "deg", "radian": "rad", "radians": "rad",
    "λ": "lambda", "wl": "lambda", "wavelength": "lambda", "wavelengths": "lambda",
    "μm": "um", "μw": "uw", "μv": "uv", "inch": "in", "inches": "in", "mils": "mil",
    "meter": "m", "meters": "m", "metre": "m", "metres": "m", "linear": "lin", "sec": "s",
    "volt": "v", "volts": "v", "watt": "w", "watts": "w", "θ": "theta", "φ": "phi",
    "dbμv": "dbuv",
}  # fmt: skip
_WORD = re.compile(r"(?<![^\W_])-\d+(?:[.,]\d+)?|\d+(?:[.,]\d+)?|[^\W\d_]+")


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    """As the file has it."""
    name: str
    """Lower-case words and numbers joined by underscores, without the unit."""
    unit: str
    """One of UNITS, or empty."""
    words: tuple[str, ...]
    text: str
    """What the name, unit and words come from: the title, or the meaning given in its place."""

    def meaning(self, text: str) -> Column:
        """This column, understood as if its title were `text`."""
        return replace(parse_title(self.index, text), title=self.title)


def split_camel_case(title: str) -> str:
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", title)


def words(title: str) -> list[str]:
    spaced = split_camel_case(re.sub(r"[°º˚]", " deg ", title.replace("−", "-")))
    plain = unicodedata.normalize("NFKC", spaced).casefold()
    plain = re.sub(r"(?<=[\[(])([mμunkd]) ([vwb])(?=[\])])", r"\1\2", plain)  # "[m V]"
    return [_SPELLINGS.get(word, word) for word in _WORD.findall(plain)]


def parse_title(index: int, title: str) -> Column:
    every = words(title[:200])
    parts = list(every)
    unit = parts[-1] if parts and parts[-1] in UNITS else ""
    if unit and len(parts) > 1:
        parts.pop()
        if len(parts) > 1 and parts[-1] == "in":  # "x in mm"
            parts.pop()
    return Column(index, title.strip(), "_".join(parts), unit, tuple(every), title.strip())
