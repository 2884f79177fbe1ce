"""A user's own NEC-2 deck. Its voltage sources, in order, are the ports."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np

from drivers.arrays import Floats, Ints
from drivers.errors import InputError, InstrumentError
from drivers.files import limits
from drivers.files.text import quoted, read_text
from sim_backends.nec.solver import Nec2c
from sim_backends.nec.structure import Ground, Structure, card, check_size, turned

GEOMETRY = {"GA", "GC", "GH", "GM", "GR", "GS", "GW", "GX", "SC", "SM", "SP"}
NETWORKS = {"NT", "TL"}
ENVIRONMENT = {"EK", "GN", "KH"}
RUNS = {"NE", "NH", "RP", "XQ"}
IGNORED = {"CP", "FR", "PL", "PQ", "PT"}
GROUNDS: dict[float, Ground] = {-1: "none", 1: "perfect"}
SAME_PLACE_WAVELENGTHS = 1e-3


@dataclass(frozen=True)
class _Card:
    line: int
    name: str
    fields: tuple[float, ...]

    def __str__(self) -> str:
        return card(self.name, *self.fields)

    def whole(self, index: int) -> int:
        return int(self.fields[index]) if index < len(self.fields) else 0


@dataclass
class _Segments:
    """What nec2c made of the geometry cards, in wavelengths."""

    tags: Ints
    centres: Floats
    extent: Floats
    cell: int


@dataclass
class _Deck:
    path: Path
    geometry: list[_Card] = field(default_factory=list)
    end: _Card | None = None
    model: list[_Card] = field(default_factory=list)
    """Loads, networks and environment."""
    sources: list[_Card] = field(default_factory=list)

    def error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}")

    def named(self, names: set[str]) -> list[_Card]:
        return [item for item in self.model if item.name in names]

    def segment(self, segments: _Segments, item: _Card, at: int) -> int:
        """The segment that the tag and number at that field of a card name."""
        tag, number = item.whole(at), item.whole(at + 1)
        tagged = np.flatnonzero((segments.tags == tag) | (tag == 0))
        if not 1 <= number <= len(tagged):
            raise self.error(
                item.line, f"there is no segment {number} with tag {tag}: it has {len(tagged)}"
            )
        return int(tagged[number - 1]) + 1


def read_deck(path: Path, solver: Nec2c, wavelength_m: float, impedance_ohm: float) -> Structure:
    """Keep the structure, loads, networks and ground. halo chooses frequencies and patterns."""
    deck = _parse(path)
    geometry = [str(item) for item in deck.geometry]
    end = card("GE", deck.end.whole(0) if deck.end else 0)
    # Scaled to wavelengths, because nec2c prints only four decimals.
    segments = _segments(path, solver, [*geometry, card("GS", 0, 0, 1 / wavelength_m), end])
    ports = list(dict.fromkeys(deck.segment(segments, item, 1) for item in deck.sources))
    networks = deck.named(NETWORKS)
    for item in networks:
        if {deck.segment(segments, item, 0), deck.segment(segments, item, 2)} & set(ports):
            raise deck.error(
                item.line,
                f"this {item.name} ends on a source's segment, where NEC cannot put the port's "
                "impedance in series: feed it from a neighbouring segment",
            )
    copies = len(segments.tags) // segments.cell
    if len({(port - 1) % segments.cell for port in ports}) * copies != len(ports):
        raise InputError(
            f"{path}: NEC repeats the ports' impedances on every GR or GX copy, so each copy needs "
            "the same EX cards. Add them, or copy the wires with GM."
        )
    # Networks need not share the wires' symmetry, and GM can move its axis away from z.
    moved = turned(segments.centres, 1 / copies) - np.roll(segments.centres, -segments.cell, axis=0)
    about_z = not networks and np.abs(moved).max() < SAME_PLACE_WAVELENGTHS
    grounds = deck.named({"GN"})
    return Structure(
        geometry=(*geometry, end),
        ports=tuple(ports),
        positions_m=segments.centres[np.array(ports) - 1] * wavelength_m,
        extent_m=segments.extent * wavelength_m,
        impedance_ohm=impedance_ohm,
        environment=tuple(map(str, deck.named(ENVIRONMENT) + networks)),
        loads=tuple(map(str, deck.named({"LD"}))),
        ground=GROUNDS.get(grounds[-1].whole(0), "lossy") if grounds else "none",
        order=copies if about_z else 1,
        cell_segments=segments.cell,
    )


def _parse(path: Path) -> _Deck:
    deck, has_run = _Deck(path), False
    for item in _cards(deck):
        if (item.name in GEOMETRY or item.name == "GE") != (deck.end is None):
            raise deck.error(
                item.line, f"{item.name} is out of place: geometry comes first and ends with one GE"
            )
        if item.name in GEOMETRY:
            deck.geometry.append(item)
        elif item.name == "GE":
            deck.end = item
        elif item.name == "EX":
            if item.whole(0) != 0:
                raise deck.error(item.line, "a port must be a voltage source: write EX 0")
            deck.sources.append(item)
        elif item.name in RUNS:
            has_run = True
        elif item.name not in IGNORED:
            if has_run:
                raise deck.error(
                    item.line, f"{item.name} changes the model after a run: keep one model"
                )
            deck.model.append(item)
    if not deck.geometry or not deck.sources:
        raise InputError(f"{path} needs wires, a GE card, then one EX 0 card for each element")
    return deck


def _cards(deck: _Deck) -> Iterator[_Card]:
    for number, line in enumerate(read_text(deck.path, limits.SETTINGS_BYTES).split("\n"), 1):
        code = re.split(r"['!#]", line)[0].strip().replace("−", "-")
        name, rest = code[:2].upper(), code[2:]
        if name == "EN":
            return
        if name in ("", "CM", "CE"):
            continue
        if name == "SY":
            raise deck.error(number, "SY is 4nec2's own: save the deck with its symbols resolved")
        if name not in GEOMETRY | NETWORKS | ENVIRONMENT | RUNS | IGNORED | {"GE", "EX", "LD"}:
            raise deck.error(
                number, f"{quoted(line)} is not a card that halo reads: remove it, or put CM first"
            )
        if "." not in rest and re.search(r"\d,\d", rest) and re.search(r"\d\s+[-+]?\d", rest):
            raise deck.error(number, f"{quoted(line)} has decimal commas: write decimal points")
        try:
            fields = tuple(float(word) for word in rest.replace(",", " ").split())
        except ValueError:
            fields = (math.nan,)
        whole, most = (2, 9) if name in GEOMETRY else (4, 10)
        if not np.isfinite(fields).all() or len(fields) > most or any(np.mod(fields[:whole], 1)):
            raise deck.error(
                number, f"{quoted(line)}: {name} takes {whole} whole numbers, then up to "
                f"{most - whole} plain numbers",
            )  # fmt: skip
        yield _Card(number, name, fields)


def _segments(path: Path, solver: Nec2c, geometry: list[str]) -> _Segments:
    """Let nec2c expand the copies, arcs and helices. This run solves nothing."""
    solver.locate()
    try:
        with solver.listing(["CE", *geometry]) as output:
            lines = list(output)
    except InstrumentError as error:
        raise InputError(f"{path}: check the geometry cards, as {error}") from error
    sizes = re.findall(r"USED: *(\d+) .* SYMMETRIC CELL: *(\d+)", "".join(lines))
    wires = _rows(lines, "SEGMENTATION DATA")
    if not sizes or not len(wires):
        raise InputError(f"{path}: nec2c found no wire segments: check the GW cards")
    # Each patch has two unknowns; the wires' line comes first.
    unknowns = np.array(sizes, int).T @ np.arange(1, len(sizes) + 1)
    check_size(*unknowns.tolist())
    centres, half = wires[:, 1:4], wires[:, 4:5] / 2
    extent: list[Floats] = [centres - half, centres + half]
    if len(patches := _rows(lines, "SURFACE PATCH DATA")):
        extent.append(patches[:, 1:4])
    return _Segments(wires[:, -1].astype(int), centres, np.concatenate(extent), int(sizes[0][1]))


def _rows(lines: list[str], title: str) -> Floats:
    def numbered(line: str) -> bool:
        return line.lstrip()[:1].isdigit()

    after = dropwhile(lambda line: title not in line, lines)
    table = takewhile(numbered, dropwhile(lambda line: not numbered(line), after))
    return np.array([line.split() for line in table], float)
