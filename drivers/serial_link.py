"""A serial port or pyserial URL on which every read has a deadline."""

from __future__ import annotations

import re
import select
import socket
import sys
import time
from contextlib import suppress

import serial
from serial.urlhandler import protocol_socket

from drivers.errors import InstrumentError
from drivers.retry import Unreachable, Unrecoverable

BITS_PER_BYTE = 10
POLL_S = 0.01
CHUNK_BYTES = 4096
SHOWN_BYTES = 60
_HOST_AND_PORT = re.compile(r"([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}")


class _Socket(protocol_socket.Serial):
    """pyserial's socket:// without Nagle's 40 ms stall, the 0.3 s sleep on closing, or the
    bookkeeping that costs more than a round trip on a LAN."""

    _socket: socket.socket

    def open(self) -> None:
        super().open()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data: bytes) -> None:
        """Never waits: a peer that has let the socket's buffer fill is as good as gone."""
        self._socket.sendall(data)

    def receive(self, wait_s: float) -> bytes:
        if not select.select([self._socket], [], [], wait_s)[0]:
            return b""
        if not (data := self._socket.recv(CHUNK_BYTES)):
            raise ConnectionError("closed by the other end")
        return data

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._socket.close()


def shown(data: bytes) -> str:
    """Wire bytes for a message, with control characters escaped."""
    return repr(data[:SHOWN_BYTES])[1:] + ("…" if len(data) > SHOWN_BYTES else "")


class SerialLink:
    """Any failure of the port closes it, so `is_open` says whether to open it again."""

    def __init__(self, role: str, address: str, baud: int, timeout_s: float) -> None:
        self.name = f"{role} at {address}"
        self.timeout_s = timeout_s
        self.is_socket = address.lower().startswith("socket://")
        self._address, self._baud = address, baud
        self._port: serial.Serial | _Socket | None = None
        self._buffer = bytearray()
        # Windows COM ports and most URL handlers have no descriptor to wait on.
        self._selectable = sys.platform != "win32" and "://" not in address

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> None:
        self.close()
        self._check_address()
        opener = _Socket if self.is_socket else serial.serial_for_url
        # pyserial's RFC 2217 client has a deadline of its own and refuses another.
        write_timeout = None if self._address.startswith("rfc2217://") else self.timeout_s
        try:
            self._port = opener(
                self._address,
                baudrate=self._baud,
                timeout=0 if self._selectable else POLL_S,
                write_timeout=write_timeout,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            cause = error.__context__
            reason = cause.strerror if isinstance(cause, OSError) and cause.strerror else error
            raise Unreachable(
                f"{self.name} cannot be opened ({reason}): check the address and the cable, "
                "and that no other program holds it"
            ) from error

    def close(self) -> None:
        port, self._port = self._port, None
        self._buffer.clear()
        if port is not None:
            with suppress(OSError):
                port.close()

    def write(self, data: bytes) -> None:
        port = self._opened()
        try:
            port.send(data) if isinstance(port, _Socket) else port.write(data)
        except OSError as error:
            raise self._lost(error) from error

    def read_until(self, end: bytes | re.Pattern[bytes], deadline: float | None = None) -> bytes:
        """Everything up to and with `end`. `deadline` is on `time.monotonic`."""
        deadline = deadline or time.monotonic() + self.timeout_s
        if isinstance(end, re.Pattern):
            while not (match := end.search(self._buffer)):
                self._more(deadline)
            return self._take(match.end())
        while (found := self._buffer.find(end)) < 0:
            self._more(deadline)
        return self._take(found + len(end))

    def holds(self, text: bytes, wait_s: float) -> bool:
        """Whether `text` has arrived, or does within `wait_s`. Nothing is taken."""
        if text not in self._buffer:
            self._receive(wait_s)
        return text in self._buffer

    def read(self, count: int, deadline: float | None = None) -> bytes:
        deadline = deadline or time.monotonic() + self.timeout_s
        while len(self._buffer) < count:
            self._more(deadline)
        return self._take(count)

    def skip(self, text: bytes) -> bool:
        """Wait for input, and take `text` if the input begins with all of it."""
        if not self._buffer:
            self._more(time.monotonic() + self.timeout_s)
        if found := self._buffer.startswith(text):
            del self._buffer[: len(text)]
        return found

    def pending(self, wait_s: float = 0.0) -> bytes:
        """Take whatever has arrived unasked, waiting up to `wait_s` if nothing has."""
        self._receive(0.0 if self._buffer else wait_s)
        return self._take(len(self._buffer))

    def wait_for(self, text: bytes, wait_s: float) -> bool:
        """Discard input until `text` has passed, or for all of `wait_s` when it is empty."""
        deadline, seen = time.monotonic() + wait_s, b""
        while (left_s := deadline - time.monotonic()) > 0:
            seen = seen[-CHUNK_BYTES:] + self.pending(left_s)
            if text and text in seen:
                return True
        return False

    def _check_address(self) -> None:
        scheme, _, rest = self._address.partition("://")
        if _HOST_AND_PORT.fullmatch(self._address):
            raise Unrecoverable(f"{self.name} is no serial port: write socket://{self._address}")
        if scheme in ("socket", "rfc2217") and not _HOST_AND_PORT.fullmatch(rest.split("?")[0]):
            raise Unrecoverable(
                f"{self.name} cannot be opened: give its host and port as HOST:PORT"
            )

    def _more(self, deadline: float) -> None:
        left_s = deadline - time.monotonic()
        # A reply that came while this process was not running is still in time, but a device
        # that never stops talking must not hold the read open.
        if (not self._receive(max(left_s, 0.0)) and left_s <= 0) or left_s < -self.timeout_s:
            heard = f"only {shown(bytes(self._buffer))}" if self._buffer else "no reply"
            raise InstrumentError(
                f"{self.name} sent {heard} in {self.timeout_s:g} s: "
                "check its power, the baud rate and the protocol"
            )

    def _receive(self, wait_s: float) -> bool:
        port = self._opened()
        try:
            if isinstance(port, _Socket):
                data = port.receive(wait_s)
            elif self._selectable:
                ready = select.select([port], [], [], wait_s)[0]
                data = port.read(CHUNK_BYTES) if ready else b""
            else:
                data = port.read(port.in_waiting or int(wait_s > 0))
        except OSError as error:
            raise self._lost(error) from error
        self._buffer += data
        return bool(data)

    def _take(self, count: int) -> bytes:
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def _opened(self) -> serial.Serial | _Socket:
        if self._port is None:
            raise InstrumentError(f"{self.name} is not connected")
        return self._port

    def _lost(self, error: OSError) -> InstrumentError:
        self.close()
        return InstrumentError(f"{self.name} was disconnected ({error}): check the cable")
