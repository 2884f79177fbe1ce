"""A strict SCPI interpreter: a command tree, an error queue and the status register."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Callable
from functools import cache, lru_cache

from sim_backends.virtual.instruments.device import Device

Handler = Callable[..., bytes | str | None]
"""Takes the header's numeric suffixes, then the parameters as text."""

QUEUE_LENGTH = 100
_UNITS = {"": 1.0, "HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "DBM": 1.0}
_NUMBER = re.compile(r"([-+]?[\d.]+(?:E[-+]?\d+)?)\s*([A-Z]*)")


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        self.code, self.text = code, text


def number(text: str, low: float = -math.inf, high: float = math.inf) -> float:
    match = _NUMBER.fullmatch(text.upper())
    if match is None or match[2] not in _UNITS:
        raise ScpiError(-104, "Data type error")
    value = float(match[1]) * _UNITS[match[2]]
    if not (math.isfinite(value) and low <= value <= high):
        raise ScpiError(-222, "Data out of range")
    return value


def choice(text: str, *options: str) -> str:
    """The short form of the option that `text` names, from options like "SEGMent"."""
    for option in options:
        short = re.sub("[a-z]", "", option)
        if text.upper() in (short, option.upper()):
            return short
    raise ScpiError(-224, "Illegal parameter value")


def switch(text: str) -> bool:
    return choice(text, "ON", "1", "OFF", "0") in ("ON", "1")


def _spelt(value: object) -> str:
    return f"{value:.14g}" if isinstance(value, float) else str(value)


@cache
def _compile(header: str) -> re.Pattern[str]:
    """From a manual's notation: capitals are the short form, [optional], # is a numeric suffix.

    A suffix of 1 may be given or left out where the notation has "1".
    """
    text = header.replace("*", r"\*").replace("?", r"\?").replace("[", "(?:").replace("]", ")?")
    text = re.sub("[a-z]+", lambda tail: f"(?:{tail[0].upper()})?", text)
    return re.compile(text.replace("1", "1?").replace("#", r"(\d*)"))


class ScpiDevice(Device):
    identity = ""
    no_error = '+0,"No error"'
    one_query = False
    """Of several queries in a message, it answers only the first."""

    def __init__(self) -> None:
        self.errors: deque[str] = deque(maxlen=QUEUE_LENGTH)
        self._tree: list[tuple[re.Pattern[str], Handler]] = []
        self._split = lru_cache(256)(self._units)
        self.add(
            {
                "*IDN?": lambda: self.identity,
                "*OPC?": lambda: "1",
                "*WAI": lambda: None,
                "*CLS": self._clear,
                "*ESR?": self._read_status,
                "*RST": self.preset,
                "SYSTem:ERRor[:NEXT]?": lambda: (
                    self.errors.popleft() if self.errors else self.no_error
                ),
            }
        )
        self.reset()

    def add(self, commands: dict[str, Handler]) -> None:
        self._tree += [(_compile(header), handler) for header, handler in commands.items()]

    def setting(
        self, header: str, name: str, parse: Callable[..., object], *limits: object
    ) -> None:
        """Add a command that sets an attribute, and the query that reads it."""

        def tell() -> str:
            value = getattr(self, name)
            return str(int(value)) if isinstance(value, bool) or value == 0 else _spelt(value)

        self.add(
            {header: lambda text: setattr(self, name, parse(text, *limits)), f"{header}?": tell}
        )

    @staticmethod
    def accept(parse: Callable[..., object], *limits: object) -> Handler:
        """A handler for a setting that is checked but changes nothing here."""

        def check(text: str) -> None:
            parse(text, *limits)

        return check

    def preset(self) -> None:
        """Go to the factory settings."""

    def reset(self) -> bytes:
        self._clear()
        self._status = 0x80
        self.preset()
        return b""

    def complain(self, code: int, text: str) -> None:
        self.errors.append(f'{code},"{text}"')
        self._status |= 0x20 if code > -200 else 0x10

    def handle(self, message: bytes) -> bytes:
        replies = []
        for handler, arguments in self._split(message):
            try:
                if handler is None:
                    raise ScpiError(-113, "Undefined header")
                try:
                    reply = handler(*arguments)
                except (TypeError, ValueError, IndexError):
                    raise ScpiError(-109, "Missing or unexpected parameter") from None
            except ScpiError as error:
                self.complain(error.code, error.text)
                break  # As on an instrument, the rest of the message is lost.
            if reply is not None:
                replies.append(reply.encode() if isinstance(reply, str) else reply)
        return b";".join(replies[: 1 if self.one_query else None]) + b"\n" if replies else b""

    def _units(self, message: bytes) -> list[tuple[Handler | None, tuple[object, ...]]]:
        units, path = [], ""
        for unit in filter(None, map(str.strip, message.decode("latin-1").split(";"))):
            header, _, rest = unit.partition(" ")
            header = header.upper()
            if not header.startswith("*"):
                # Without a leading colon, a header continues from the one before it.
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            units.append(self._find(header, [each.strip() for each in rest.split(",") if rest]))
        return units

    def _find(self, header: str, texts: list[str]) -> tuple[Handler | None, tuple[object, ...]]:
        for pattern, handler in self._tree:
            if match := pattern.fullmatch(header):
                return handler, (*(int(suffix or 1) for suffix in match.groups()), *texts)
        return None, ()

    def _clear(self) -> None:
        self.errors.clear()
        self._status = 0

    def _read_status(self) -> str:
        status, self._status = self._status, 0
        return f"+{status}"
