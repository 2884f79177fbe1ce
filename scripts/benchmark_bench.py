"""Time per reading through halo's drivers, against bare sockets that send the same bytes.

Both talk to one `halo emulate` in another process. The target is a ratio of at most 2.
"""

import argparse
import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from drivers.backend import Request, Settings
from drivers.bench.bench import Bench
from drivers.bench.config import BenchConfig
from drivers.control import Control
from drivers.directions import Directions
from halo.project import load
from halo.project.bench import bench_config

TARGET = 2.0
Step = tuple[int, bytes, int]
"""A port, what was sent to it, and how many bytes came back."""


@contextmanager
def emulated(example: str) -> Iterator[dict[str, object]]:
    """Project keys that point at a running emulator."""
    command = [sys.executable, "-m", "halo", "emulate", example, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None
            tables = json.loads(process.stdout.readline())["bench"]
            yield {f"bench.{t}.{key}": v for t, keys in tables.items() for key, v in keys.items()}
        finally:
            process.terminate()


def record(bench: Bench, request: Request) -> list[Step]:
    steps: list[Step] = []
    send, receive = socket.socket.send, socket.socket.recv

    def sending(link: socket.socket, data: bytes) -> int:
        steps.append((link.getpeername()[1], bytes(data), 0))
        return send(link, data)

    def receiving(link: socket.socket, size: int) -> bytes:
        data = receive(link, size)
        steps[-1] = (*steps[-1][:2], steps[-1][2] + len(data))
        return data

    with (
        patch("socket.socket.send", sending),
        patch("socket.socket.sendall", sending),
        patch("socket.socket.recv", receiving),
    ):
        list(bench.acquire(request))
    return steps


def bare_seconds(steps: list[Step]) -> float:
    with ExitStack() as stack:
        links = {}
        for port in {step[0] for step in steps}:
            links[port] = stack.enter_context(socket.create_connection(("127.0.0.1", port), 10))
            links[port].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        start = time.perf_counter()
        for port, data, size in steps:
            links[port].send(data)
            while size > 0:
                size -= len(links[port].recv(4096))
        return time.perf_counter() - start


def compare(config: BenchConfig, request: Request, rounds: int) -> tuple[float, float]:
    """Seconds per reading for halo and for bare sockets: the best of alternating rounds."""
    with Bench(config, Control()) as bench:
        steps = record(bench, request)
    ours, bare = [], []
    for _ in range(rounds):
        with Bench(config, Control()) as bench:
            start = time.perf_counter()
            list(bench.acquire(request))
            ours.append(time.perf_counter() - start)
            bare.append(bare_seconds(steps))
    count = len(request.settings) * len(request.directions)
    return min(ours) / count, min(bare) / count


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--example", default="ka-single-0")
    parser.add_argument("--rounds", type=int, default=25)
    arguments = parser.parse_args()
    worst = 0.0
    with emulated(arguments.example) as keys:
        project = load(arguments.example).with_values(keys | {"bench.abfm.settle": "0 s"})
        config = bench_config(project)
        shape = (300, config.abfm.hardware.channels)
        settings = Settings.of(np.random.default_rng(0).integers(32, size=shape))
        cases = {
            "16 settings at 21 directions": (settings[:16], np.arange(-10, 11)),
            "300 settings at one direction": (settings, np.arange(1)),
        }
        for name, (some, theta) in cases.items():
            ours, bare = compare(config, Request(some, Directions.of(theta, 0)), arguments.rounds)
            print(f"{name}: {1e6 * ours:.0f} µs, bare {1e6 * bare:.0f} µs, ratio {ours / bare:.2f}")
            worst = max(worst, ours / bare)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
