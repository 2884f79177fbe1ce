"""What the server needs of an emulated instrument."""

from abc import ABC, abstractmethod


class Device(ABC):
    terminator = b"\n"

    @property
    def is_busy(self) -> bool:
        """It owes a reply that it cannot give yet. The server calls `resume` until it has."""
        return False

    def resume(self) -> bytes:
        return b""

    def take(self, buffer: bytearray) -> bytes | None:
        """Remove one whole message from the buffer, if it holds one."""
        message, found, _ = buffer.partition(self.terminator)
        if not found:
            return None
        del buffer[: len(message) + len(found)]
        return bytes(message.strip())

    @abstractmethod
    def handle(self, message: bytes) -> bytes:
        """Act on a message and return the reply, which may be empty."""

    @abstractmethod
    def reset(self) -> bytes:
        """Cycle the power and return what it prints on starting."""
