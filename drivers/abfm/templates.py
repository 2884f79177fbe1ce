"""Message templates: from field values to wire bytes, and back.

A field is keyed by (name, slot). The slot counts the repeats of an {each}…{end} group and is 0
outside one.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

Key = tuple[str, int]
Values = Mapping[Key, float]
Checksum = Callable[[bytes], bytes]
Renderer = Callable[[Sequence[float]], bytes]

ADDRESS_FIELDS = ("module", "channel", "index")
CODE_FIELDS = ("phase", "atten", "on", "phase_deg", "atten_db")
_DECIMAL_FIELDS = ("phase_deg", "atten_db")
FIELDS = (*ADDRESS_FIELDS, *CODE_FIELDS, "any", "checksum")
_GROUP = re.compile(r"\{each(?::([^{}]*))?\}(.*?)\{end\}", re.DOTALL)
# Only a word in braces is a field, so the braces of a JSON command stay literal.
_FIELD = re.compile(r"\{(\w+)(?::([^{}]*))?\}")
_TEXT_SPEC = re.compile(r"(?:0?\d{1,2})?(?:[dxXb]|\.\df)?")
_BIT_SPEC = re.compile(r"([1-9]\d?)(le)?")
_BASES = {"x": 16, "X": 16, "b": 2}
_DIGITS = {16: rb"[0-9A-Fa-f]", 2: rb"[01]", 10: rb"\d"}


@dataclass(frozen=True)
class Field:
    name: str
    spec: str
    slot: int

    @property
    def key(self) -> Key:
        return self.name, self.slot


def _tokens(source: str, repeats: int, tables: Collection[str]) -> list[str | Field]:
    def split(text: str, slot: int) -> list[str | Field]:
        parts = _FIELD.split(text)
        tokens: list[str | Field] = [parts[0]]
        for name, spec, literal in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
            if name in ("each", "end"):
                raise ValueError("{each} and {end} must come as a pair")
            if name not in (*FIELDS, *tables) and not name.isdecimal():
                raise ValueError(f"{{{name}}} is not a field: use {', '.join((*FIELDS, *tables))}")
            tokens += [Field(name, spec or "", slot), literal]
        return tokens

    parts = _GROUP.split(source)
    tokens = split(parts[0], 0)
    for between, body, rest in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        for slot in range(repeats):
            tokens += [(between or "") if slot else "", *split(body, slot)]
        tokens += split(rest, 0)
    return [token for token in tokens if token]


class Template(ABC):
    """Raises ValueError, with the reason, for a template that cannot work."""

    def __init__(
        self, source: str, repeats: int, checksum: Checksum | None, tables: Collection[str] = ()
    ):
        self.repeated = bool(_GROUP.search(source))
        self._tokens = _tokens(source, repeats, tables)
        self.fields = [token for token in self._tokens if isinstance(token, Field)]
        self.names = {field.name for field in self.fields}
        if checksum is None and "checksum" in self.names:
            raise ValueError("{checksum} needs the profile's `checksum` key")
        self._checksum = checksum or (lambda data: b"")

    @abstractmethod
    def render(self, values: Values) -> bytes:
        """The message, without a line terminator."""

    @abstractmethod
    def parse(self, data: bytes) -> dict[Key, float] | None:
        """The fields of a message, or None if it has another form or a wrong checksum."""

    def bind(self, fixed: Values, keys: Sequence[Key]) -> Renderer:
        """`render` with some fields fixed, taking the values of the others in order."""
        return lambda values: self.render({**fixed, **dict(zip(keys, values, strict=True))})


class TextTemplate(Template):
    """Fields take Python's number formats: {phase:02d}, {atten:02X}, {atten_db:.1f}."""

    def __init__(
        self, source: str, repeats: int, checksum: Checksum | None, tables: Collection[str] = ()
    ):
        super().__init__(source, repeats, checksum, tables)
        if not source.isascii():
            raise ValueError("must be ASCII")
        self._pattern = re.compile(
            b"".join(
                re.escape(token.encode()) if isinstance(token, str) else self._capture(token)
                for token in self._tokens
            )
        )

    def _capture(self, field: Field) -> bytes:
        decimal = field.name in _DECIMAL_FIELDS
        if (
            field.name.isdecimal()
            or not _TEXT_SPEC.fullmatch(field.spec)
            or (decimal and field.spec[-1:] in tuple("dxXb"))
        ):
            raise ValueError(
                f"{{{field.name}:{field.spec}}} is not a text field: "
                "write it like {phase}, {phase:02d}, {phase:02X} or {phase_deg:.2f}"
            )
        if field.name == "any":
            return rb"(.*?)"
        if field.name == "checksum":
            return rb"([0-9A-Fa-f]{%d})" % (2 * len(self._checksum(b"")))
        if decimal or field.spec.endswith("f"):
            return rb" *(\d+\.?\d*)"
        width = re.match(r"0(\d+)", field.spec)
        # Lazy, so that fixed-width fields with nothing between them split where they should.
        count = b"{%d,}?" % int(width[1]) if width else b"+"
        return b" *(" + _DIGITS[_BASES.get(field.spec[-1:], 10)] + count + b")"

    def render(self, values: Values) -> bytes:
        data = b""
        for token in self._tokens:
            if isinstance(token, str):
                data += token.encode()
            elif token.name == "checksum":
                data += self._checksum(data).hex().upper().encode()
            else:
                data += format(values.get(token.key, 0), token.spec).encode()
        return data

    def bind(self, fixed: Values, keys: Sequence[Key]) -> Renderer:
        if "checksum" in self.names:
            return super().bind(fixed, keys)
        # One call of str.format in place of a loop: this runs for every reading.
        place, form = {key: index for index, key in enumerate(keys)}, ""
        for token in self._tokens:
            if isinstance(token, str):
                form += token.replace("{", "{{").replace("}", "}}")
            elif token.key in place:
                form += f"{{{place[token.key]}:{token.spec}}}"
            else:
                form += format(fixed.get(token.key, 0), token.spec)
        return lambda values: form.format(*values).encode()

    def parse(self, data: bytes) -> dict[Key, float] | None:
        match = self._pattern.fullmatch(data)
        if match is None:
            return None
        values = {}
        for group, field in enumerate(self.fields, 1):
            text = match[group].decode("latin-1")
            if field.name == "checksum":
                if bytes.fromhex(text) != self._checksum(data[: match.start(group)]):
                    return None
            elif field.name != "any":
                base = _BASES.get(field.spec[-1:])
                values[field.key] = int(text, base) if base else float(text)
        return values


class BinaryTemplate(Template):
    """Hex bytes and fields of so many bits, high bit first: A5 {phase:5} {0:3} {atten:16le}."""

    def __init__(
        self, source: str, repeats: int, checksum: Checksum | None, tables: Collection[str] = ()
    ):
        super().__init__(source, repeats, checksum, tables)
        self._parts: list[tuple[Field | int, int]] = []
        position = 0
        for token in self._tokens:
            parts = self._literal(token) if isinstance(token, str) else [self._field(token)]
            if isinstance(token, Field) and token.name == "checksum" and position % 8:
                raise ValueError("{checksum} must start on a whole byte")
            self._parts += parts
            position += sum(bits for _, bits in parts)
        if position % 8 or not position:
            raise ValueError(
                f"has {position} bits, not whole bytes: pad it with a field like {{0:3}}"
            )
        self.size = position // 8

    @staticmethod
    def _literal(text: str) -> list[tuple[Field | int, int]]:
        try:
            return [(byte, 8) for byte in bytes.fromhex(re.sub("0[xX]", "", text))]
        except ValueError:
            raise ValueError(f'"{text.strip()}" is not hex bytes like "A5 01"') from None

    def _field(self, field: Field) -> tuple[Field | int, int]:
        if field.name == "checksum":
            return field, 8 * len(self._checksum(b""))
        spec = _BIT_SPEC.fullmatch(field.spec)
        if spec is None or field.name in _DECIMAL_FIELDS or (spec[2] and int(spec[1]) % 8):
            raise ValueError(
                f"{{{field.name}}} must be a whole number with a width in bits, "
                "like {phase:8} or {phase:16le}"
            )
        if field.name.isdecimal() and int(field.name) >> int(spec[1]):
            raise ValueError(f"{field.name} does not fit in {spec[1]} bits")
        return (int(field.name) if field.name.isdecimal() else field), int(spec[1])

    def render(self, values: Values) -> bytes:
        frame = position = 0
        for part, bits in self._parts:
            if isinstance(part, int):
                value = part
            elif part.name == "checksum":
                value = int.from_bytes(self._checksum(frame.to_bytes(position // 8)))
            else:
                value = int(values.get(part.key, 0))
                if value >> bits:
                    raise ValueError(f"{part.name} {value} does not fit in {bits} bits")
                value = _wire_order(value, part, bits)
            frame, position = frame << bits | value, position + bits
        return frame.to_bytes(self.size)

    def parse(self, data: bytes) -> dict[Key, float] | None:
        if len(data) != self.size:
            return None
        frame, position = int.from_bytes(data), 0
        values: dict[Key, float] = {}
        for part, bits in self._parts:
            value = frame >> (8 * self.size - position - bits) & ((1 << bits) - 1)
            if isinstance(part, int):
                if value != part:
                    return None
            elif part.name == "checksum":
                if value != int.from_bytes(self._checksum(data[: position // 8])):
                    return None
            elif part.name != "any":
                values[part.key] = _wire_order(value, part, bits)
            position += bits
        return values


def _wire_order(value: int, field: Field, bits: int) -> int:
    if field.spec.endswith("le"):
        return int.from_bytes(value.to_bytes(bits // 8), "little")
    return value
