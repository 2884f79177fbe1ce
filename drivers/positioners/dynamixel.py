"""Robotis' Dynamixel protocol 2.0: reading and writing the registers of servos on one bus."""

from __future__ import annotations

import struct
import time

from drivers.errors import InstrumentError
from drivers.retry import Unrecoverable
from drivers.serial_link import SerialLink

MARK = b"\xff\xff\xfd"
HEADER = MARK + b"\x00"
READ, WRITE, STATUS = 0x02, 0x03, 0x55
HARDWARE_ALERT = 0x80


def crc(data: bytes) -> bytes:
    """CRC-16 with the polynomial 8005, low byte first."""
    value = 0
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ (0x8005 if value & 0x8000 else 0)) & 0xFFFF
    return value.to_bytes(2, "little")


def packet(servo: int, body: bytes) -> bytes:
    stuffed = body.replace(MARK, MARK + b"\xfd")
    head = HEADER + struct.pack("<BH", servo, len(stuffed) + 2) + stuffed
    return head + crc(head)


class Bus:
    def __init__(self, link: SerialLink) -> None:
        self._link, self._in_step = link, True

    def read(self, servo: int, address: int, size: int, wait_s: float | None = None) -> int:
        data = self._exchange(servo, struct.pack("<BHH", READ, address, size), size, wait_s)
        return int.from_bytes(data, "little", signed=size == 4)

    def write(self, servo: int, address: int, size: int, value: int) -> None:
        data = value.to_bytes(size, "little", signed=size == 4)
        self._exchange(servo, struct.pack("<BH", WRITE, address) + data, 0, None)

    def _exchange(self, servo: int, body: bytes, size: int, wait_s: float | None) -> bytes:
        link = self._link
        if not link.is_open or (link.is_socket and not self._in_step):
            link.open()
        link.pending()
        self._in_step = False
        link.write(packet(servo, body))
        deadline = time.monotonic() + (wait_s or link.timeout_s)
        link.read_until(HEADER, deadline)
        head = link.read(3, deadline)
        rest = link.read(int.from_bytes(head[1:], "little"), deadline)
        reply = rest[:-2].replace(MARK + b"\xfd", MARK)
        if crc(HEADER + head + rest[:-2]) != rest[-2:] or (head[0], *reply[:1]) != (servo, STATUS):
            raise InstrumentError(f"{link.name} sent a damaged reply: check the cable and `baud`")
        if reply[1] & HARDWARE_ALERT:
            raise Unrecoverable(
                f"{link.name} has shut motor {servo} down: remove the overload, cycle its power"
            )
        if reply[1] or len(reply) != 2 + size:
            raise InstrumentError(
                f"{link.name} refused a command to motor {servo} with error {reply[1]}: "
                "check `limits` and `speed`"
            )
        self._in_step = True
        return reply[2:]
