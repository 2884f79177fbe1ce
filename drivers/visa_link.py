"""A pyvisa session that reads and writes bytes."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

from drivers.errors import InstrumentError
from drivers.retry import Unreachable, Unrecoverable

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

MAX_REPLY_BYTES = 1 << 17


class NoReply(InstrumentError):
    """The time ran out. On a socket, so does a closed connection."""


class VisaLink:
    def __init__(self, role: str, address: str, timeout_s: float, library: str = "") -> None:
        self.name = f"{role} at {address}"
        self.timeout_s = self._allowed_s = timeout_s
        self.is_socket = address.upper().endswith("::SOCKET")
        self._address, self._library = address, library
        self._resource: MessageBasedResource | None = None
        self._failures: tuple[type[Exception], ...] = (OSError,)

    def open(self) -> None:
        """Start a new session, and clear the device where the bus can."""
        import pyvisa

        self.close()
        self._failures = (pyvisa.Error, OSError, EOFError)
        try:
            resource = pyvisa.ResourceManager(self._library).open_resource(
                self._address, open_timeout=round(1000 * self.timeout_s)
            )
            if not isinstance(resource, pyvisa.resources.MessageBasedResource):
                raise ValueError("not a message-based instrument")
            self._resource, self._session = resource, resource.session
            resource.read_termination = "\n"
            self.allow(0.0)
            if not self.is_socket and not self._address.upper().startswith("ASRL"):
                with suppress(pyvisa.Error, NotImplementedError):
                    resource.clear()
        # pyvisa-py reports a failed connection as a bare Exception.
        except Exception as error:
            if "::" not in self._address:
                raise Unrecoverable(
                    f"{self.name} is not a VISA name or alias: write it like "
                    "TCPIP::HOST::5025::SOCKET, TCPIP::HOST::INSTR or GPIB0::16::INSTR; "
                    "for a NanoVNA or a Pluto, set `dialect`"
                ) from error
            reason = " ".join(str(error).split())
            raise Unreachable(
                f"{self.name} cannot be opened ({reason}): check the VISA address and the cable"
            ) from error

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(*self._failures):
                resource.close()

    def allow(self, extra_s: float) -> None:
        """Wait this much longer than the usual timeout for each reply."""
        self._allowed_s = self.timeout_s + extra_s
        self._opened().timeout = 1000 * self._allowed_s

    def write(self, data: bytes) -> None:
        # Straight to the library: the resource's own methods take as long as the round trip.
        resource = self._opened()
        try:
            resource.visalib.write(self._session, data)
        except self._failures as error:
            raise Unreachable(
                f"{self.name} is not connected ({error}): check the address, the cable "
                "and that its remote control is on"
            ) from error

    def read(self, asked: str) -> bytes:
        """Up to and with a line feed or the bus's end mark. `asked` is for the error."""
        resource = self._opened()
        try:
            return bytes(resource.visalib.read(self._session, MAX_REPLY_BYTES)[0])
        except self._failures as error:
            raise NoReply(
                f'{self.name} did not answer "{asked}" in {self._allowed_s:.3g} s: '
                "check the cable, or raise `timeout`"
            ) from error

    def _opened(self) -> MessageBasedResource:
        if self._resource is None:
            raise InstrumentError(f"{self.name} is not connected")
        return self._resource
