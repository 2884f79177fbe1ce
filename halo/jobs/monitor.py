"""Hold a beam and read it over and over, as an operator does while adjusting it."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from drivers.backend import Block, Capabilities, Request, Settings
from drivers.bench.bench import Bench
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import Stopped
from halo.backends.choice import BackendLike, OpenBackend, choose, opened
from halo.project import Project
from halo.results.summaries import MonitorSummary
from halo.runs import Outcome
from halo.runs.lock import Claim
from halo.runs.writer import RunWriter
from halo.session.execute import recording
from halo.session.session import Session

INTERVAL_S = 0.25

Wanted = Callable[[], tuple[Settings, Directions]]
"""The one setting and the one direction to read next."""


@dataclass(frozen=True)
class _Holding:
    """A bench whose RF stays on from one reading to the next."""

    bench: Bench

    @property
    def capabilities(self) -> Capabilities:
        return self.bench.capabilities

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        values = self.bench.hold(request.settings, request.directions)
        first = np.zeros(1, int)
        yield Block(first, first, values[None, :, None, None], time.time())

    def describe(self) -> dict[str, object]:
        return self.bench.describe()

    def close(self) -> None:
        self.bench.make_safe()


def monitor(
    project: Project,
    wanted: Wanted,
    *,
    backend: BackendLike,
    seed: int,
    out: Path,
    control: Control,
) -> MonitorSummary:
    """Read until `control` is stopped, which is this job's normal end. Each reading goes to `out`.

    An operator's edits cannot be rerun, so the file can be neither resumed nor replayed.
    """
    with ExitStack() as stack:
        claim = stack.enter_context(Claim(out))
        claim.refuse_existing()
        ready = stack.enter_context(opened(choose(backend, project), project, seed, control))
        if ready.bench is not None:
            ready = OpenBackend(
                _Holding(ready.bench), replace(ready.spec, borrowed=False), ready.notices
            )
        session = Session(project, ready, control, seed)
        writer = RunWriter.create(claim, "monitor", project, {}, seed, session.capabilities)
        with recording(session, writer, "started"):
            with suppress(Stopped):
                _read(session, wanted)
            ready.release()  # RF goes off before the file is finished, which takes a moment.
            summary = MonitorSummary(command="monitor", **session.spent().given())
            writer.finish(Outcome(summary.to_json()))
        return summary


def _read(session: Session, wanted: Wanted) -> NoReturn:
    fixed = session.capabilities.fixed_direction
    while True:
        setting, direction = wanted()
        session.measure(setting, direction if fixed is None else Directions.of(*fixed), "live")
        session.control.sleep(INTERVAL_S)
