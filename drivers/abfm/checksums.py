"""Frame checksums by name. Each gives its bytes in the order they go on the wire."""

import binascii
from collections.abc import Callable
from functools import reduce
from operator import xor


def _crc8(data: bytes) -> bytes:
    """CRC-8/SMBUS: polynomial 0x07, starting from 0."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x07 if crc & 0x80 else 0)) & 0xFF
    return bytes([crc])


def _crc16_modbus(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc.to_bytes(2, "little")


CHECKSUMS: dict[str, Callable[[bytes], bytes]] = {
    "sum8": lambda data: bytes([sum(data) & 0xFF]),
    "negated-sum8": lambda data: bytes([-sum(data) & 0xFF]),
    "xor8": lambda data: bytes([reduce(xor, data, 0)]),
    "crc8": _crc8,
    "crc16-ccitt": lambda data: binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big"),
    "crc16-modbus": _crc16_modbus,
}
