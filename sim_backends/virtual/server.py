"""Serves emulated instruments on loopback sockets and ptys, with faults on the wire.

One thread runs them all, so their shared state needs no lock.
"""

from __future__ import annotations

import os
import random
import selectors
import socket
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, get_args

from sim_backends.virtual.instruments.device import Device

HOST = "127.0.0.1"
CHUNK_BYTES = 1 << 16
BUSY_POLL_S = 0.005
Fault = Literal["late", "drop", "garble", "disconnect", "reset"]
FAULTS: tuple[Fault, ...] = get_args(Fault)


@dataclass(frozen=True)
class WireFaults:
    rate: float = 0.0
    """The share of replies that meet a fault."""
    kinds: tuple[Fault, ...] = FAULTS
    late_s: float = 0.3


@dataclass(eq=False)
class _Peer:
    device: Device
    descriptor: int
    receive: Callable[[], bytes]
    send: Callable[[bytes], object]
    hang_up: Callable[[], None] | None
    """None for a pty, which cannot be unplugged."""
    inbox: bytearray = field(default_factory=bytearray)
    outbox: deque[tuple[float, bytes]] = field(default_factory=deque)
    """Late replies with when they are due. Those behind them wait, as on a real wire."""


class Server:
    """Add instruments, then `start`. `faults` may be replaced while it runs."""

    def __init__(self, faults: WireFaults, seed: int) -> None:
        self.faults = faults
        self.injected: Counter[Fault] = Counter()
        self.unplugged: set[Device] = set()
        """These drop every connection until they are taken out of the set."""
        self._planned: dict[Device, deque[Fault | None]] = {}
        self._random = random.Random(seed)
        self._selector = selectors.DefaultSelector()
        self._peers: list[_Peer] = []
        self._owed: dict[Device, _Peer] = {}
        self._closers: list[Callable[[], None]] = []
        self._running = True
        self._wake, woken = socket.socketpair()
        self._closers += [self._wake.close, woken.close, self._selector.close]
        self._selector.register(woken, selectors.EVENT_READ, lambda: None)
        self._thread = threading.Thread(target=self._serve, name="virtual bench", daemon=True)

    def listen(self, device: Device) -> int:
        """Serve on a free loopback port, and return its number."""
        listener = socket.create_server((HOST, 0))
        self._closers.append(listener.close)
        self._selector.register(
            listener, selectors.EVENT_READ, partial(self._accept, listener, device)
        )
        return int(listener.getsockname()[1])

    def open_pty(self, device: Device) -> str | None:
        """Serve on a pseudo-terminal and return its path; None on Windows, which has none."""
        if sys.platform == "win32":
            return None
        import tty

        ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        # Holding their end open keeps the pty alive from one client to the next.
        self._closers += [partial(os.close, ours), partial(os.close, theirs)]
        read = partial(os.read, ours, CHUNK_BYTES)
        self._add(_Peer(device, ours, read, partial(os.write, ours), None))
        return os.ttyname(theirs)

    def plan(self, device: Device, *faults: Fault | None) -> None:
        """Give the device's next replies these faults in turn; None lets one pass."""
        self._planned.setdefault(device, deque()).extend(faults)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        if not self._running:
            return
        self._running = False
        if self._thread.is_alive():
            self._wake.send(b"\0")
            self._thread.join()
        for peer in tuple(self._peers):
            self._drop(peer)
        for close in self._closers:
            close()

    def _serve(self) -> None:
        while self._running:
            due = [peer.outbox[0][0] for peer in self._peers if peer.outbox]
            due += [time.monotonic() + BUSY_POLL_S] * bool(self._owed)
            for key, _ in self._selector.select(min(due) - time.monotonic() if due else None):
                key.data()
            for peer in tuple(self._peers) if due else ():
                while peer.outbox and peer.outbox[0][0] <= time.monotonic():
                    self._send(peer, peer.outbox.popleft()[1])
            for device, peer in tuple(self._owed.items()):
                self._send(peer, device.resume())
                if not device.is_busy:
                    del self._owed[device]

    def _accept(self, listener: socket.socket, device: Device) -> None:
        with suppress(OSError):
            link, _ = listener.accept()
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # A client that never reads loses its replies; it must not hold up the others.
            link.setblocking(False)
            read = partial(link.recv, CHUNK_BYTES)
            self._add(_Peer(device, link.fileno(), read, link.sendall, link.close))

    def _add(self, peer: _Peer) -> None:
        self._peers.append(peer)
        self._selector.register(peer.descriptor, selectors.EVENT_READ, partial(self._read, peer))

    def _drop(self, peer: _Peer) -> None:
        peer.inbox.clear()
        peer.outbox.clear()
        if peer.hang_up is not None and peer in self._peers:
            self._peers.remove(peer)
            self._selector.unregister(peer.descriptor)
            peer.hang_up()

    def _read(self, peer: _Peer) -> None:
        try:
            data = peer.receive()
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data or peer.device in self.unplugged or len(peer.inbox) > CHUNK_BYTES:
            self._drop(peer)
            return
        peer.inbox += data
        prompt = b""
        while peer.inbox and (message := peer.device.take(peer.inbox)) is not None:
            reply = peer.device.handle(message)
            fault = self._next_fault(peer.device) if reply else None
            if fault == "disconnect":
                self._drop(peer)
                return
            if fault is not None:
                reply = self._spoil(peer.device, reply, fault)
            if fault == "late":
                peer.outbox.append((time.monotonic() + self.faults.late_s, reply))
            elif peer.outbox:
                peer.outbox.append((0.0, reply))
            else:
                prompt += reply
        self._send(peer, prompt)
        if peer.device.is_busy:
            self._owed[peer.device] = peer

    def _next_fault(self, device: Device) -> Fault | None:
        fault = None
        if planned := self._planned.get(device):
            fault = planned.popleft()
        elif self.faults.rate and self._random.random() < self.faults.rate:
            fault = self._random.choice(self.faults.kinds)
        if fault is not None:
            self.injected[fault] += 1
        return fault

    def _spoil(self, device: Device, reply: bytes, fault: Fault) -> bytes:
        if fault == "garble":
            # One flipped bit is the hard case: the reply often still reads as a number.
            spoilt = bytearray(reply)
            spoilt[self._random.randrange(len(reply))] ^= 1 << self._random.randrange(8)
            return bytes(spoilt)
        if fault == "reset":
            return reply + device.reset()  # Acknowledged, and then forgotten.
        return b"" if fault == "drop" else reply

    @staticmethod
    def _send(peer: _Peer, data: bytes) -> None:
        if data:
            with suppress(OSError):
                peer.send(data)
