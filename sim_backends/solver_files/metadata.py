"""The list of an export's elements: HFSS's .txt or .xml, or pyaedt's .json."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import HERTZ, METRES, words
from drivers.files.numbers import is_number, parse_number, split_numbers
from drivers.files.text import quoted, read_text

PATTERN_SUFFIXES = (".ffd", ".ffs", ".ffe", ".cut", ".txt")


@dataclass(frozen=True)
class Source:
    name: str
    file: Path
    position_m: tuple[float, ...]
    incident_w: Mapping[float, float] = field(default_factory=dict)
    """By frequency in Hz; empty where the export does not say."""
    radiated_w: Mapping[float, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Metadata:
    sources: list[Source]
    touchstone: Path | None = None
    """As named by the export; it may have been left behind."""


class _Folder:
    """Finds files that were named on another machine, perhaps in another letter case."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.entries = {entry.name.casefold(): entry for entry in folder.iterdir()}

    def find(self, name: str, suffixes: tuple[str, ...] = ()) -> Path:
        given = name.strip().strip('"').replace("\\", "/")
        complete = not suffixes or given.lower().endswith(suffixes)
        options = [given] if complete else [given + suffix for suffix in suffixes]
        for option in options:
            # A copied export must use its own files, not those at an absolute path it names.
            beside = self.entries.get(option.rpartition("/")[2].casefold())
            if (self.folder / option).is_file() and not (beside and Path(option).is_absolute()):
                return self.folder / option
            if beside:
                return beside
        return self.folder / options[0]


def read_metadata(path: Path) -> Metadata:
    text = read_text(path, limits.TABLE_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty")
    suffix = path.suffix.lower()
    reader = {".xml": _from_xml, ".json": _from_json}.get(suffix, _from_list)
    try:
        metadata = reader(path, text, _Folder(path.parent))
    except OSError as error:
        raise InputError(
            f"{path}: a file that it names cannot be reached: {error.strerror}"
        ) from None
    if not metadata.sources:
        raise InputError(
            f"{path} lists no element patterns: name the .txt, .xml or .json of an HFSS export"
        )
    limits.ELEMENTS.check(len(metadata.sources), path)
    return metadata


def _from_list(path: Path, text: str, folder: _Folder) -> Metadata:
    """Rows of name, file, x, y, z below a header."""
    sources: list[Source] = []
    scale, in_table = 1.0, False
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(line)
        if not cells or line.lstrip().startswith(("#", "!", "```")):
            continue
        if len(cells) >= 5 and all(map(is_number, cells[-3:])):
            position = _position(" ".join(cells[-3:]), f"{path}, line {number}")
            file = folder.find(cells[-4], PATTERN_SUFFIXES)
            sources.append(Source(" ".join(cells[:-4]), file, tuple(scale * x for x in position)))
        elif sources or in_table:
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is not a name, a file and x, y, z"
            )
        elif {"x", "y", "z"} <= set(title := words(line)):
            scale = next((METRES[word] for word in title[::-1] if word in METRES), 1.0)
            in_table = True
    return Metadata(sources)


def _cells(line: str) -> list[str]:
    for delimiter in "\t;":
        if line.count(delimiter) >= 4:
            return [cell.strip(' "') for cell in line.split(delimiter) if cell.strip()]
    # Names such as A[1,2] hold commas of their own.
    by_comma = [cell.strip(' "') for cell in re.findall(r"(?:\[[^\]]*\]|[^,])+", line)]
    if len(by_comma) == 5 and all(map(is_number, by_comma[2:])):
        return by_comma
    return [inside or bare for inside, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def _position(text: str, where: str) -> tuple[float, ...]:
    try:
        values = split_numbers(text)
    except ValueError:
        values = []
    if len(values) != 3:
        raise InputError(f"{where}: the location {quoted(text)} is not x, y, z in metres")
    return tuple(values)


def _powers(stated: object, where: str) -> dict[float, float]:
    """Watts by frequency, from keys such as "21GHz" or "21000000000.0"."""
    if not stated:
        return {}
    if not isinstance(stated, dict):
        raise InputError(f"{where}: its powers must be listed by frequency")
    powers = {}
    for key, value in stated.items():
        number, unit = re.findall(r"(?is)^\s*(.*?)\s*([kmgt]?hz)?\s*$", str(key))[0]
        try:
            frequency_hz = parse_number(number) * HERTZ[unit.lower() or "hz"]
            watts = parse_number(str(value))
        except ValueError:
            frequency_hz = watts = -1.0
        if not (frequency_hz > 0 and 0 <= watts < float("inf")):
            raise InputError(f"{where}: {quoted(f'{value} at {key}')} is not a power in watts")
        powers[frequency_hz] = watts
    return powers


def _from_xml(path: Path, text: str, folder: _Folder) -> Metadata:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which an HFSS export never does")
    try:
        # The text is decoded already, so a declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*\?>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path}, line {error.position[0]}: the XML is damaged or cut short; export it again"
        ) from None
    sources = []
    for source in root.iterfind(".//{*}Source"):
        name = source.get("name", "").strip()
        where = f"{path}, source {quoted(name)}"
        file = source.findtext("{*}Filename", "").strip()
        if not file:
            raise InputError(f"{where} has no Filename")
        incident, radiated = (
            {
                power.get("Freq", ""): watts
                for power in source.iterfind(".//{*}Power")
                if (watts := power.findtext("{*}" + tag)) is not None
            }
            for tag in ("IncidentPower", "RadiatedPower")
        )
        sources.append(
            Source(
                name,
                folder.find(file, PATTERN_SUFFIXES),
                _position(source.findtext("{*}ReferenceLocation", ""), where),
                _powers(incident, where),
                _powers(radiated, where),
            )
        )
    touchstone = root.findtext(".//{*}TouchstoneInfo/{*}Filename", "").strip()
    return Metadata(sources, folder.find(touchstone) if touchstone else None)


def _from_json(path: Path, text: str, folder: _Folder) -> Metadata:
    try:
        document: Any = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the JSON is damaged or cut short; export it again"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is not the metadata of an export") from None
    entries = document.get("element_pattern") if isinstance(document, dict) else None
    if not isinstance(entries, dict):
        return Metadata([])
    sources = []
    for name, entry in entries.items():
        where = f"{path}, element {quoted(name)}"
        if not (isinstance(entry, dict) and entry.get("file_name") and "location" in entry):
            raise InputError(f"{where} needs a file_name and a location")
        location = entry["location"]
        sources.append(
            Source(
                name,
                folder.find(str(entry["file_name"]), PATTERN_SUFFIXES),
                _position(
                    " ".join(map(str, location if isinstance(location, list) else [location])),
                    where,
                ),
                _powers(entry.get("incident_power"), where),
                _powers(entry.get("radiated_power"), where),
            )
        )
    touchstone = document.get("touchstone_file")
    return Metadata(sources, folder.find(str(touchstone)) if touchstone else None)
