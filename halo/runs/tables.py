"""HDF5 tables that can be appended to without ever leaving the file unreadable.

The HDF5 library rewrites its indexes in several steps, and a kill between two of them can lose
old data. So it only lays the file out, in memory, with each table empty and contiguous. After
that three fields change, each by one small write and only after the bytes it refers to: the
file's end address, a table's address and a table's length. The offsets are those of the HDF5 File
Format Specification for superblock 0, object header 1, dataspace 1 and data layout 3.
"""

from __future__ import annotations

import io
import os
import struct
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np

from drivers.arrays import Numbers

END_ADDRESS_AT = 40
DATASPACE, LAYOUT, CONTINUATION = 0x01, 0x08, 0x10
SMALLEST_REGION = 4096
COPY_CHUNK = 1 << 22
PATIENCE_S = 30.0 if os.name == "nt" else 0.0

T = TypeVar("T")


class Table(NamedTuple):
    """Where a table's header fields and rows lie, in bytes from the start of the file."""

    length_at: int
    layout_at: int
    row_bytes: int
    address: int = 0
    room: int = 0
    used: int = 0


def patiently(action: Callable[[], T]) -> T:
    """Wait out a Windows reader or virus scanner, which bars writing while it has a file open."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def lay_out(
    dtypes: Mapping[str, np.dtype[Any]], fill: Callable[[h5py.File], None]
) -> tuple[bytes, dict[str, Table]]:
    """The image of a file with these empty tables and whatever `fill` adds."""
    buffer = io.BytesIO()
    headers = {}
    # The tables come first, so that the fields that change lie at known offsets, none of them
    # across a disk sector.
    with h5py.File(
        buffer, "w", libver="earliest", alignment_threshold=1, alignment_interval=16
    ) as file:
        for name, dtype in dtypes.items():
            headers[name] = h5py.h5o.get_info(file.create_dataset(name, (0,), dtype).id).addr
        fill(file)
    image = buffer.getvalue()
    return image, {name: _locate(image, headers[name], dtypes[name].itemsize) for name in dtypes}


def _locate(image: bytes, header: int, row_bytes: int) -> Table:
    if image[8] != 0 or image[header] != 1:
        raise RuntimeError("this HDF5 library did not write the earliest file format")
    (size,) = struct.unpack_from("<I", image, header + 8)
    found = dict(_messages(image, header + 16, size))
    space, layout = found[DATASPACE], found[LAYOUT]
    if image[space : space + 3] != b"\1\1\1" or image[layout : layout + 2] != b"\3\1":
        raise RuntimeError("this HDF5 library did not write a plain contiguous table")
    return Table(space + 8, layout + 2, row_bytes)


def _messages(image: bytes, start: int, size: int) -> Iterator[tuple[int, int]]:
    """(type, offset of the body) of each message in an object header."""
    at = start
    while at < start + size:
        kind, length = struct.unpack_from("<HH", image, at)
        if kind == CONTINUATION:
            yield from _messages(image, *struct.unpack_from("<QQ", image, at + 8))
        yield kind, at + 8
        at += 8 + length


class TableFile:
    """A file made by `lay_out`, open for appending."""

    def __init__(self, path: Path, tables: Mapping[str, Table]) -> None:
        self._file = path.open("r+b", buffering=0)
        self._end = self._file.seek(0, os.SEEK_END)
        self.tables = dict(tables)

    def fileno(self) -> int:
        return self._file.fileno()

    def length(self, name: str) -> int:
        return self.tables[name].used // self.tables[name].row_bytes

    def append(self, name: str, rows: Numbers) -> None:
        """Once this returns the rows outlive the process; after `sync`, a power cut too."""
        data = np.ascontiguousarray(rows).view(np.uint8).data
        used = self.tables[name].used + len(data)
        if used > self.tables[name].room:
            self._reserve(name, max(2 * used, SMALLEST_REGION))
        table = self.tables[name]
        self.write(table.address + table.used, data)
        count = used // table.row_bytes
        self.write(table.length_at, struct.pack("<QQ", count, count))
        self.tables[name] = table._replace(used=used)

    def _reserve(self, name: str, room: int) -> None:
        """Give a table `room` bytes: in place if it is last in the file, else at the end."""
        table = self.tables[name]
        last = table.address + table.room == self._end
        address = table.address if last else self._end
        patiently(lambda: self._file.truncate(address + room))
        self._end = address + room
        if not last:
            for index, chunk in enumerate(self.chunks(name)):
                self.write(address + index * COPY_CHUNK, chunk)
        self.sync()
        self.write(END_ADDRESS_AT, struct.pack("<Q", self._end))
        self.sync()
        self.write(table.layout_at, struct.pack("<QQ", address, room))
        self.sync()
        self.tables[name] = table._replace(address=address, room=room)

    def chunks(self, name: str) -> Iterator[bytes]:
        """A table's bytes, a bounded piece at a time."""
        table = self.tables[name]
        for offset in range(0, table.used, COPY_CHUNK):
            self._file.seek(table.address + offset)
            yield self._file.read(min(COPY_CHUNK, table.used - offset))

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._file.seek(offset)
        rest = memoryview(data)
        while len(rest):
            rest = rest[patiently(partial(self._file.write, rest)) :]

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def write_whole(
    path: Path, image: bytes, tables: Mapping[str, Table], rows: Mapping[str, Iterable[bytes]]
) -> dict[str, Table]:
    """Write a new file from an image and the bytes of its tables, with no room to spare."""
    head = bytearray(image)
    placed = dict(tables)
    with path.open("wb") as file:
        file.write(head)
        for name, chunks in rows.items():
            table, address = tables[name], file.tell()
            used = sum(file.write(chunk) for chunk in chunks)
            if used:
                count = used // table.row_bytes
                struct.pack_into("<QQ", head, table.length_at, count, count)
                struct.pack_into("<QQ", head, table.layout_at, address, used)
                placed[name] = table._replace(address=address, room=used, used=used)
        struct.pack_into("<Q", head, END_ADDRESS_AT, file.tell())
        file.seek(0)
        file.write(head)
        file.flush()
        os.fsync(file.fileno())
    return placed
