"""A SCPI session over pyvisa that can always get back in step."""

from __future__ import annotations

import re
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from drivers.errors import InstrumentError
from drivers.retry import Unreachable, Unrecoverable
from drivers.serial_link import shown

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

_IDENTITY = re.compile(rb"[A-Za-z*][ -~]*,[ -~]*")
_NO_ERROR = re.compile(rb"[+-]?0\s*(,.*)?")
_BLOCK = re.compile(rb"#([1-9])(\d+)")
MAX_REPLY_BYTES = 1 << 17
NOT_A_NUMBER = 9e37
"""SCPI sends 9.9e37 and 9.91e37 for overflow and for no value."""
POWER_ON = 0x80
ERROR_BITS = 0x3C


class Scpi:
    """Every method raises InstrumentError, after which only `open` may be trusted."""

    def __init__(self, role: str, address: str, timeout_s: float, library: str = "") -> None:
        self.name = f"{role} at {address}"
        self._address, self._timeout_s, self._library = address, timeout_s, library
        self._allowed_s = timeout_s
        self._is_socket = address.upper().endswith("::SOCKET")
        self._resource: MessageBasedResource | None = None
        self._failures: tuple[type[Exception], ...] = (OSError,)

    def open(self) -> str:
        """Start a new session, drop whatever an old one left, and return the identity."""
        import pyvisa

        self.close()
        self._failures = (pyvisa.Error, OSError, EOFError)
        try:
            resource = pyvisa.ResourceManager(self._library).open_resource(
                self._address, open_timeout=round(1000 * self._timeout_s)
            )
            if not isinstance(resource, pyvisa.resources.MessageBasedResource):
                raise ValueError("not a message-based instrument")
            self._resource, self._session = resource, resource.session
            resource.read_termination = "\n"
            self.allow(0.0)
            if not self._is_socket and not self._address.upper().startswith("ASRL"):
                with suppress(pyvisa.Error, NotImplementedError):
                    resource.clear()
        # pyvisa-py reports a failed connection as a bare Exception.
        except Exception as error:
            if "::" not in self._address:
                raise Unrecoverable(
                    f"{self.name} is not a VISA name or alias: write it like "
                    "TCPIP::HOST::5025::SOCKET, TCPIP::HOST::INSTR or GPIB0::16::INSTR"
                ) from error
            reason = " ".join(str(error).split())
            raise Unreachable(
                f"{self.name} cannot be opened ({reason}): check the VISA address and the cable"
            ) from error
        return self._identify()

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(*self._failures):
                resource.close()

    def allow(self, extra_s: float) -> None:
        """Wait this much longer than the usual timeout for each reply."""
        self._allowed_s = self._timeout_s + extra_s
        self._opened().timeout = 1000 * self._allowed_s

    def query(self, message: str) -> bytes:
        # Straight to the library: the resource's own methods take as long as the round trip.
        self._write(message)
        return self._read(message)

    def run(self, commands: Sequence[str]) -> None:
        """Send settings, and name the first that the instrument refuses."""
        if self._error_after(commands) is None:
            return
        for command in commands:
            if (error := self._error_after([command])) is not None:
                raise InstrumentError(
                    f'{self.name} refused "{command}" with {shown(error)}: '
                    "check `dialect` and that the instrument covers that setting"
                )

    def complete(self, command: str) -> None:
        """Send a command and wait until it has finished."""
        message = f"{command};*OPC?"
        if (reply := self.query(message)) not in (b"1", b"+1"):
            raise self._unexpected(message, reply)

    def numbers(self, query: str, count: int) -> list[float]:
        """`count` values from a query that changes nothing, as text or little-endian doubles.

        SCPI has no checksum, so one message asks twice and the two must agree. The status
        register comes last: it shows any refused command, or a restart, up to that moment.
        """
        self._write(f"{query};:{query};*ESR?")
        both, _, status = self._read(query, blocks=2).rpartition(b";")
        first = both[: len(both) // 2]
        try:
            flags = int(status)
            if flags & POWER_ON:
                raise InstrumentError(f"{self.name} has restarted: check its supply")
            if flags & ERROR_BITS:
                raise InstrumentError(f"{self.name} reports {shown(self.query('SYST:ERR?'))}")
            if both != first + b";" + first:
                raise InstrumentError(f'{self.name} gave two different replies to "{query}"')
            if first.startswith(b"#"):
                values = list(struct.unpack(f"<{count}d", first[2 + int(first[1:2]) :]))
            else:
                values = [float(text) for text in first.split(b",")]
        except (ValueError, struct.error):
            raise self._unexpected(query, first or status) from None
        if len(values) != count or not sum(map(abs, values)) < NOT_A_NUMBER:
            raise self._unexpected(query, first)
        return values

    def _identify(self) -> str:
        # Replies come in order, so a late one precedes the identity and is dropped.
        deadline = time.monotonic() + self._timeout_s
        reply = self.query("*IDN?")
        while not _IDENTITY.fullmatch(reply) and time.monotonic() < deadline:
            reply = self._read("*IDN?")
        if not _IDENTITY.fullmatch(reply) or self.query("*CLS;*IDN?") != reply:
            raise self._unexpected("*IDN?", reply)
        return reply.decode()

    def _error_after(self, commands: Sequence[str]) -> bytes | None:
        messages = ["*CLS", *commands, "SYST:ERR?"]
        # On a socket, a write that follows another unanswered one stalls for 40 ms (Nagle).
        for message in ["\n".join(messages)] if self._is_socket else messages:
            self._write(message)
        reply = self._read("SYST:ERR?")
        return None if _NO_ERROR.fullmatch(reply) else reply

    def _write(self, message: str) -> None:
        resource = self._opened()
        try:
            resource.visalib.write(self._session, message.encode() + b"\n")
        except self._failures as error:
            raise Unreachable(
                f"{self.name} is not connected ({error}): check the address, the cable "
                "and that its remote control is on"
            ) from error

    def _read(self, message: str, blocks: int = 1) -> bytes:
        """If the reply starts with a binary block, it has `blocks` of that length."""
        resource = self._opened()
        try:
            reply = resource.visalib.read(self._session, MAX_REPLY_BYTES)[0]
            end = 0
            if header := _BLOCK.match(reply):
                digits = int(header[1])
                end = blocks * (3 + digits + int(header[2][:digits])) - 1
                # The terminator can occur inside a block, and a read stops there.
                while len(reply) <= min(end, MAX_REPLY_BYTES):
                    reply += resource.visalib.read(self._session, MAX_REPLY_BYTES)[0]
        except self._failures as error:
            raise InstrumentError(
                f'{self.name} did not answer "{message}" in {self._allowed_s:.3g} s: '
                "check the cable, or raise `timeout`"
            ) from error
        return reply[:end] + reply[end:].strip()

    def _opened(self) -> MessageBasedResource:
        if self._resource is None:
            raise InstrumentError(f"{self.name} is not connected")
        return self._resource

    def _unexpected(self, message: str, reply: bytes) -> InstrumentError:
        return InstrumentError(
            f'{self.name} answered "{message}" with {shown(reply)}: check `dialect`, '
            "and that the input is not overloaded"
        )
