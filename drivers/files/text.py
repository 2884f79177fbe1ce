"""Text and TOML as people save them: any usual encoding, any line ending."""

from __future__ import annotations

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.files import limits

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_DEGREE_SIGNS = {
    b"\xa1\xe3": "gbk",
    b"\x81\x8b": "cp932",
    b"\xa1\xc6": "cp949",
    b"\xa1": "mac_roman",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive: save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old Office document: save it as .xlsx, CSV or plain text",
    b"\x1f\x8b": "gzip-compressed: unpack it first",
    b"\x89HDF": "an HDF5 file, where text is needed",
    b"{\\rtf": "rich text: save it as plain text",
    b"version https://git-lfs": "a Git LFS pointer: fetch the real file with `git lfs pull`",
}
_TOML_HINTS = (
    (r"^\s*```", "remove the code fence that was copied with the text"),
    (r"[“”„‘’«»]", 'replace the curly quotes with straight ones (")'),
    (r"[\u00a0\u202f\u200b\u3000]", "it holds a no-break or invisible space: retype the spaces"),
    (r'=.*"[^"]*\\[^"]*"', "write a Windows path with / or between 'single quotes'"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma"),
    (r"[=\[,]\s*[−–—]\s*\d", "write the minus sign as a plain hyphen (-)"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (
        r"=\s*[-+]?[\d.]+(?![eE][-+]?\d)\s*[^\W\d]|=\s*[-+]?[\d.]+\s*°",
        'quote a value with a unit: "6 dB"',
    ),
    (r"=\s*(?!true|false)[^\W\d]", 'put text between quotes, as in name = "text"'),
    (r"^\s*[\w.-]+\s*:", "write key = value, with an equals sign"),
    (r"^\s*(//|;|%)", "start a comment with #"),
)
# "data\new.csv" is valid TOML, but its \n has become a line break.
_SWALLOWED_BACKSLASH = re.compile(r"^[A-Za-z]:[\t\n\r\b\f]\w|[\t\n\r\b\f][^\s]*\.[A-Za-z]\w{1,3}\Z")


def check_file(path: Path, limit: limits.Limit = limits.FILE_BYTES) -> None:
    """Refuse a path that is missing, a folder or too large."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file in it")
        limit.check(path.stat().st_size, path)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file{_likely_name(path)}") from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}")


def _likely_name(path: Path) -> str:
    try:
        names = {entry.name.casefold(): entry.name for entry in path.parent.iterdir()}
    except OSError:
        return f" (nor is there a folder {path.parent})"
    close = difflib.get_close_matches(path.name.casefold(), names, n=1, cutoff=0.8)
    return f"; did you mean {names[close[0]]}?" if close else ""


def read_bytes(path: str | Path, limit: limits.Limit = limits.FILE_BYTES) -> bytes:
    path = Path(path)
    check_file(path, limit)
    try:
        with path.open("rb") as file:
            if path.is_file():
                return file.read()
            # A pipe or device states no size.
            data = file.read(limit.most + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    limit.check(len(data), path)
    return data


def read_text(path: str | Path, limit: limits.Limit = limits.FILE_BYTES) -> str:
    """The file's text with plain newlines and no byte-order mark."""
    data = read_bytes(path, limit)
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is damaged {encoding.upper()}: save it as UTF-8") from None
        text = _decode_legacy(data.removeprefix(codecs.BOM_UTF8))
    # DOS tools end a file with Ctrl-Z, and a crash leaves zeros after the last write.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _marked_encoding(data: bytes) -> str | None:
    """A wide encoding, known by its mark or by the zero bytes around ASCII characters."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    zeros = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    wide: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return wide.get(zeros)


def _decode_legacy(data: bytes) -> str:
    """Text in a Windows code page.

    Digits and keywords are ASCII in all of them, so a wrong choice can spoil a label or have a
    unit refused but cannot change a number.
    """
    mixed = data.decode(errors="surrogateescape")
    stray = re.findall("[\udc80-\udcff]", mixed)
    runs = set(re.findall(rb"[\x80-\xff]+", data))
    # Lone accents and degree signs are too little for statistics, and nearly always Western.
    encoding = "cp1252"
    if len(runs) == 1 and runs <= _DEGREE_SIGNS.keys():
        encoding = _DEGREE_SIGNS[runs.pop()]
    elif 2 * len(stray) <= len(re.findall(r"[^\x00-\x7f]", mixed)):
        # UTF-8 but for a few letters, as after an edit on another machine.
        western = {ord(c): bytes([ord(c) & 0xFF]).decode(encoding, "replace") for c in set(stray)}
        return mixed.translate(western)
    elif re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        foreign = b"\n".join(line for line in data.splitlines() if not line.isascii())
        best = from_bytes(foreign[:100_000], cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    return data.decode(encoding, errors="replace")


def read_toml(path: str | Path) -> dict[str, Any]:
    return parse_toml(read_text(path, limits.SETTINGS_BYTES), str(path))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse TOML. An error names the file and line, and the likely fix."""
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name}: its brackets are nested too deeply") from None
    except ValueError as error:
        raise _toml_error(text, name, str(error)) from None
    for key, value in _strings(document, ""):
        if _SWALLOWED_BACKSLASH.search(value):
            raise InputError(
                f"{name}: {key}: a backslash between double quotes is an escape; "
                "write the path with / or between 'single quotes'"
            )
    return document


def _toml_error(text: str, name: str, message: str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    problem, _, place = message.partition(" (at ")
    found = re.search(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    if "overwrite" in problem or "twice" in problem:
        hint = "this is given twice: remove one"
    else:
        code = re.sub(r"\s#[^\"']*$", "", line)
        hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, code))
        hint = next(hints, f"not valid TOML ({problem[:1].lower()}{problem[1:]})")
    return InputError(f"{name}, line {number}: {quoted(line)}: {hint}")


def _strings(value: object, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for inner, item in value.items():
            yield from _strings(item, f"{key}.{inner}" if key else inner)
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item, key)


def printable(text: str) -> str:
    """Without line breaks, or characters that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)


def quoted(text: str, most: int = 60) -> str:
    """A piece of a file, made short and harmless enough to show in a one-line message."""
    shown = printable(text.strip()[: most + 1])
    return f"`{shown[:most]}…`" if len(shown) > most else f"`{shown}`"
