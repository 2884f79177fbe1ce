"""The lines of a deck as cards of plain numbers, with 4nec2's symbols and units worked out."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from drivers.errors import InputError
from drivers.files import limits
from drivers.files.text import printable, quoted, read_text
from sim_backends.nec.structure import card
from sim_backends.nec.symbols import NAME, UNITS, evaluate

GEOMETRY = {"GA", "GC", "GH", "GM", "GR", "GS", "GW", "GX", "SC", "SM", "SP"}
NETWORKS = {"NT", "TL"}
ENVIRONMENT = {"EK", "GN", "KH"}
RUNS = {"NE", "NH", "RP", "XQ"}
IGNORED = {"CP", "FR", "PL", "PQ", "PT"}
_KEPT = GEOMETRY | NETWORKS | ENVIRONMENT | {"GE", "EX", "LD", "Z0"}
_UNSUPPORTED = {
    "GD": "describes a second ground",
    "GF": "reads a stored Green's function",
    "WG": "stores a Green's function",
    "NX": "starts another structure",
    **dict.fromkeys(("CW", "IS", "JN", "LE", "LH", "MX", "PS", "UM", "VC"), "belongs to NEC-4"),
}
_FIELDS = {"GA": 6, "GC": 5, "GR": 2, "GS": 3, "GX": 2, "GE": 1, "EK": 1, "EX": 4, "LD": 7, "Z0": 1}
"""How many fields count, where that is fewer than a card has room for."""
_WIRES = ("GA", "GC", "GH", "GW")
_SEGMENT_FIELDS = {"EX": (2,), "LD": (2, 3), "TL": (1, 3), "NT": (1, 3)}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_UNIT_AFTER_NUMBER = re.compile(rf"(?i)(?<=\t)([-+]?[\d.]+) +({'|'.join(UNITS)})(?= *(\t|$))")


@dataclass(frozen=True)
class Card:
    line: int
    name: str
    fields: tuple[float, ...] = ()
    percent: tuple[int, ...] = ()
    """The fields that give a place along a wire as 4nec2's "50%"."""
    gauge: bool = False
    """Its radius is a bare wire gauge."""

    def __str__(self) -> str:
        return card(self.name, *self.fields)

    def field(self, index: int) -> float:
        return self.fields[index] if index < len(self.fields) else 0.0

    def whole(self, index: int) -> int:
        return int(self.field(index))


def line_error(path: Path, line: int, text: str) -> InputError:
    return InputError(f"{path}, line {line}: {text}")


def read_cards(path: Path) -> Iterator[Card]:
    """Up to EN. Requests and frequencies come without their fields, which halo does not need."""
    symbols: dict[str, float] = {}
    for number, line in _statements(read_text(path, limits.SETTINGS_BYTES)):
        name, rest = line[:2].upper(), line[2:]
        try:
            if name == "EN":
                return
            if name == "SY":
                _define(rest, symbols)
            elif name in RUNS | IGNORED:
                yield Card(number, name)
            elif name in _KEPT:
                yield _card(number, name, rest, symbols)
            else:
                what = f", since it {_UNSUPPORTED[name]}" if name in _UNSUPPORTED else ""
                fix = "remove it, or put CM first"
                raise ValueError(f"{quoted(line)} is not a card that halo reads{what}: {fix}")
        except ValueError as problem:
            raise line_error(path, number, printable(str(problem))) from None


def _statements(text: str) -> list[tuple[int, str]]:
    """Each card without its comment, joined to a following line that starts with a number."""
    found: list[tuple[int, list[str]]] = []
    continues = False
    for number, line in enumerate(text.split("\n"), 1):
        code = re.split(r"['!‘’“”]|#(?!\d)|^\s*[#*]", line)[0].strip().replace("−", "-")
        if continues and re.match(r"[-+.\d]", code):
            found[-1][1].append(code)
        elif continues := code[:2].upper() not in ("", "CM", "CE"):
            found.append((number, [code]))
    return [(number, " ".join(parts)) for number, parts in found]


def _define(text: str, symbols: dict[str, float]) -> None:
    for part in filter(str.strip, re.split(r",(?![^()]*\))", text[:2000])):
        found = re.fullmatch(rf"\s*({NAME})\s*=(.*)", part)
        if not found:
            comma = ", with decimal points" * part.strip()[:1].isdigit()
            raise ValueError(f"{quoted(part)} is not a symbol: write SY name=value{comma}")
        symbols[found[1].casefold()] = _value(found[2], symbols)


def _value(text: str, symbols: dict[str, float]) -> float:
    try:
        return evaluate(text, symbols)
    except ValueError as problem:
        raise ValueError(f"{quoted(text)} has no value: {problem}") from None


def _split(text: str) -> list[str]:
    """Spaces part fields, except in brackets, round an operator, or before a unit within tabs."""
    text = _UNIT_AFTER_NUMBER.sub(r"\1\2", text[:2000])
    text = re.sub(
        r"(?<=[\w.)]) *([*/^]) *(?=[-\w.(#])|(?<=[\w.)]) *([-+]) +(?=[\w.(])", r"\1\2", text
    )
    fields, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if depth <= 0 and (character.isspace() or character == ","):
            fields.append("")
        else:
            fields[-1] += character
    return list(filter(None, fields))


def _card(number: int, name: str, rest: str, symbols: dict[str, float]) -> Card:
    bare = rest.partition("#")[0]
    if "." not in bare and re.search(r"\d,\d", bare) and re.search(r"\d\s+[-+]?\d", bare):
        raise ValueError(f"{quoted(name + rest)} has decimal commas: write decimal points")
    whole, most = (2, 9) if name in GEOMETRY else (0, 10) if name == "Z0" else (4, 10)
    needed = _FIELDS.get(name, most)
    fields: list[float] = []
    percent, gauge = [], False
    for index, text in enumerate(_split(rest)):
        spare = index >= needed and not _PLAIN.fullmatch(text)
        if spare or (text[0] == "#" and name not in _WIRES):
            break  # A comment without its mark.
        if text.endswith("%") and index in _SEGMENT_FIELDS.get(name, ()):
            percent.append(index)
        value = _value(text.removesuffix("%") if index in percent else text, symbols)
        if index < whole and index not in percent and not _PLAIN.fullmatch(text):
            value = float(int(value + 0.5)) if value >= 0 else -float(int(0.5 - value))
        gauge |= bool(re.fullmatch(r"#\d+", text))
        fields.append(value)
    counts = [value for index, value in enumerate(fields[:whole]) if index not in percent]
    if any(fields[most:]) or any(value % 1 or abs(value) >= 1e9 for value in counts):
        raise ValueError(
            f"{quoted(name + rest)}: {name} takes {whole} whole numbers, then up to "
            f"{most - whole} others"
        )
    return Card(number, name, tuple(fields[:most]), tuple(percent), gauge)
