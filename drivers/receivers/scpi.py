"""A SCPI session that can always get back in step."""

from __future__ import annotations

import re
import struct
import time
from collections import Counter
from collections.abc import Sequence

from drivers.errors import InstrumentError
from drivers.serial_link import shown
from drivers.visa_link import MAX_REPLY_BYTES, NoReply, VisaLink

_IDENTITY = re.compile(rb"[A-Za-z*][ -~]*,[ -~]*|LibreVNA-GUI")
_NO_ERROR = re.compile(rb'[+-]?0\s*(,.*)?|"?No Error"?', re.IGNORECASE)
_BLOCK = re.compile(rb"#([1-9])(\d+)")
_BINARY = {"real32": "f", "real64": "d"}
NOT_A_NUMBER = 9e37
"""SCPI sends 9.9e37 and 9.91e37 for overflow and for no value."""
POWER_ON = 0x80
ERROR_BITS = 0x3C


class Scpi:
    """Every method raises InstrumentError, after which only `open` may be trusted."""

    def __init__(self, role: str, address: str, timeout_s: float, library: str = "") -> None:
        self.link = VisaLink(role, address, timeout_s, library)
        self.name = self.link.name
        self.one_query = False
        """It cannot answer two queries in one message."""
        self._identity = b""
        self._fresh = self._probed = False
        self._answered_twice: set[str] = set()
        self._tries: Counter[str] = Counter()

    def identify(self) -> str:
        """Start a new session, drop whatever an old one left, and send only `*IDN?`."""
        self.link.open()
        # Replies come in order, so a late one precedes the identity and is dropped.
        deadline = time.monotonic() + self.link.timeout_s
        reply = self.query("*IDN?")
        while not _IDENTITY.fullmatch(reply) and time.monotonic() < deadline:
            reply = self._read("*IDN?")
        if not _IDENTITY.fullmatch(reply) or self.query("*IDN?") != reply:
            raise self._unexpected("*IDN?", reply)
        self._identity, self._fresh = reply, True
        return reply.decode()

    def open(self) -> str:
        """Start a session, unless `identify` just has, clear its status and return the identity."""
        if not self._fresh:
            self.identify()
        self._fresh = False
        if not (self.one_query or self._probed):
            reply = self.ask("*OPC?;*OPC?") or b""
            self.one_query, self._probed = reply.replace(b"+", b"") != b"1;1", True
        self.query("*CLS", "SYST:ERR?")
        return self._identity.decode()

    def close(self) -> None:
        self._fresh = False
        self.link.close()

    def query(self, *messages: str) -> bytes:
        """The reply to the last message."""
        self._write(*messages)
        return self._read(messages[-1])

    def ask(self, query: str) -> bytes | None:
        """The reply to a query that this model may not know. The caller clears the error."""
        if not self.link.is_socket:
            try:
                return self.query(query)
            except NoReply:
                self.identify()
                self._fresh = False
                return None
        # On a socket no reply is discarded, so a second query shows at once that none came.
        self._write(query, "*IDN?")
        replies = []
        while (reply := self._read(query)) != self._identity:
            replies.append(reply)
        return replies[0] if len(replies) == 1 else None

    def run(self, commands: Sequence[str]) -> None:
        """Send settings, and name the first that the instrument refuses."""
        if (first := self._error_after(commands)) is None:
            return
        for command in commands:
            # Sent again, a command that made something is refused for another reason.
            if (error := self._error_after([command])) == first:
                raise InstrumentError(
                    f'{self.name} refused "{command}" with {shown(error)}: '
                    "check `dialect` and that the instrument covers that setting"
                )
        raise InstrumentError(f"{self.name} reports {shown(first)}: check `dialect`")

    def attempt(self, commands: Sequence[str]) -> None:
        """Send settings that may be refused, and clear any error."""
        self._error_after(commands)

    def complete(self, command: str) -> None:
        """Send a command and wait until it has finished."""
        messages = [*self._parts(command), "*OPC?"] if self.one_query else [f"{command};*OPC?"]
        if (reply := self.query(*messages)) not in (b"1", b"+1"):
            raise self._unexpected(command, reply)

    def numbers(self, query: str, count: int, data: str = "text") -> list[float]:
        """`count` values from a query that changes nothing, as text or little-endian reals.

        SCPI has no checksum, so it is asked twice and the two must agree. The status register
        comes last: it shows any refused command, or a restart, up to that moment.
        """
        if self.one_query or data != "text":
            first, second = self.query(*self._parts(query)), self.query(*self._parts(query))
            status = self.query("*ESR?")
        else:
            first, second, status = self._twice(query)
        try:
            flags = int(status)
            self._check_running(flags)
            if flags & ERROR_BITS:
                raise InstrumentError(f"{self.name} reports {shown(self.query('SYST:ERR?'))}")
            if first != second:
                raise InstrumentError(f'{self.name} gave two different replies to "{query}"')
            body = first[2 + int(first[1:2]) :] if first.startswith(b"#") else first
            if data == "text":
                values = [float(text) for text in body.replace(b",", b" ").split()]
            else:
                values = list(struct.unpack(f"<{count}{_BINARY[data]}", body))
        except (ValueError, struct.error):
            raise self._unexpected(query, first or status) from None
        if len(values) != count or not sum(map(abs, values)) < NOT_A_NUMBER:
            raise self._unexpected(query, first)
        return values

    def switch(self, header: str, on: bool) -> None:
        # A source that restarted while idle is at its factory power: find out before RF on.
        if on:
            self.numbers(f"{header}?", 1)
        self.complete(f"{header} {'ON' if on else 'OFF'}")
        if self.numbers(f"{header}?", 1) != [on]:
            raise InstrumentError(f"{self.name} did not switch its RF output")

    def _twice(self, query: str) -> list[bytes]:
        """Both replies and the status, from one message, until that has failed from the start."""
        self._tries[query] += 1
        self.one_query = query not in self._answered_twice and self._tries[query] > 1
        reply = self.query(f"{query};:{query};*ESR?")
        if len(parts := reply.split(b";")) != 3:
            raise self._unexpected(query, reply)
        self.one_query = False
        self._answered_twice.add(query)
        return parts

    @staticmethod
    def _parts(message: str) -> list[str]:
        return message.split(";:")

    def _error_after(self, commands: Sequence[str]) -> bytes | None:
        reply = self.query(*commands, "SYST:ERR?")
        if _NO_ERROR.fullmatch(reply):
            return None
        # *CLS alone would also clear the sign of a restart.
        status = self.query("*ESR?")
        if not re.fullmatch(rb"\+?\d+", status):
            raise self._unexpected("*ESR?", status)
        self._check_running(int(status))
        self.query("*CLS", "SYST:ERR?")
        return reply

    def _check_running(self, flags: int) -> None:
        if flags & POWER_ON:
            raise InstrumentError(f"{self.name} has restarted: check its supply")

    def _write(self, *messages: str) -> None:
        # On a socket, a write that follows another unanswered one stalls for 40 ms (Nagle).
        for message in ["\n".join(messages)] if self.link.is_socket else messages:
            self.link.write(message.encode() + b"\n")

    def _read(self, asked: str) -> bytes:
        reply, end = self.link.read(asked), 0
        while reply and not len(reply) % MAX_REPLY_BYTES and not reply.endswith(b"\n"):
            reply += self.link.read(asked)
        if header := _BLOCK.match(reply):
            digits = int(header[1])
            end = 2 + digits + int(header[2][:digits])
            # The terminator can occur inside a block, and a read stops there.
            while len(reply) <= end:
                reply += self.link.read(asked)
        return reply[:end] + reply[end:].strip()

    def _unexpected(self, message: str, reply: bytes) -> InstrumentError:
        return InstrumentError(
            f'{self.name} answered "{message}" with {shown(reply)}: check `dialect`, '
            "and that the input is not overloaded"
        )
