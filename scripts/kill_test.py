"""Kill recording jobs at random moments, resume them, and check that nothing was lost.

    python scripts/kill_test.py [--kills 200] [--seed 0] [--folder DIR]

After each kill, plain h5py must read every dataset, every reading that was acknowledged must be
there, and the rows seen after earlier kills must be unchanged. A finished run must hold each
reading once, and on the deterministic backend the codes of an unbroken run.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from drivers.control import Control, Event, Readout
from halo.jobs.measure import measure
from halo.jobs.optimize import optimize
from halo.jobs.resume import resume
from halo.project import load
from halo.runs import open_run

PRELOADED = [
    "halo.jobs.optimize",
    "halo.jobs.measure",
    "halo.jobs.resume",
    "halo.backends.virtual_bench",
]
LONGEST_LIFE = 0.7
"""Of an unbroken run's time, so that most runs are killed several times."""
FAULTS = ("unreadable", "lost", "changed", "repeated or missing", "other codes", "crashed")


def search_on_model(path: Path, control: Control) -> None:
    project = load("ka-single-0").with_values({"search.population": 8, "search.generations": 60})
    optimize(project, method="ga", loop="direct", out=path, control=control)


def raster_on_bench(path: Path, control: Control) -> None:
    measure("ka-single-0", phi_deg=[0, 90], backend="virtual-bench", out=path, control=control)


Job = Callable[[Path, Control], None]
JOBS: dict[str, Job] = {
    "GA on analytic": search_on_model,
    "two cuts on virtual-bench": raster_on_bench,
}


def victim(job: Job, path: Path, receipts: Path, ready: Connection) -> None:
    """Start or resume the job, copying each acknowledged value to a file of receipts."""
    with receipts.open("ab", buffering=0) as file:

        def acknowledge(event: Event) -> None:
            if isinstance(event, Readout):
                file.write(event.block.values.astype(complex).tobytes())

        ready.send(None)
        if path.exists():
            resume(path, control=Control(acknowledge))
        else:
            job(path, Control(acknowledge))


def live_for(job: Job, path: Path, seconds: float | None) -> tuple[int | None, float]:
    """The exit code (None if it had to be killed) and the time it ran."""
    # Forking from a server that has done the imports puts the kills in the job, not the start-up.
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    if can_fork:
        context.set_forkserver_preload(PRELOADED)
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=victim, args=(job, path, path.with_suffix(".ack"), theirs))
    process.start()
    theirs.close()
    ours.recv()
    start = time.monotonic()
    process.join(seconds)
    code = process.exitcode
    process.kill()
    process.join()
    return code, time.monotonic() - start


def plain_rows(path: Path) -> np.ndarray:
    """The readings, once h5py with no flags has read every dataset in the file."""
    if not path.exists():
        return np.zeros(0, [("value", complex)])
    with h5py.File(path) as file:
        found: list[object] = []
        file.visititems(lambda _, item: found.append(isinstance(item, h5py.Dataset) and item[()]))
        return np.asarray(file["readings"][:])


@dataclass
class Trial:
    """One run, from its first start to its end."""

    path: Path
    tally: Counter[str]
    earlier: bytes = b""

    def inspect(self) -> None:
        try:
            rows = plain_rows(self.path)
        except (OSError, KeyError):
            self.tally["unreadable"] += 1
            return
        receipts = self.path.with_suffix(".ack")
        data = receipts.read_bytes()
        # The kill may have torn the last receipt.
        acknowledged = np.frombuffer(data, complex, len(data) // 16)
        receipts.unlink()
        new = np.frombuffer(rows.tobytes()[len(self.earlier) :], rows.dtype)["value"].ravel()
        self.tally["acknowledged"] += len(acknowledged)
        self.tally["lost"] += int(np.count_nonzero(~np.isin(acknowledged, new)))
        self.tally["changed"] += not rows.tobytes().startswith(self.earlier)
        self.earlier = rows.tobytes()

    def compare(self, unbroken_path: Path) -> None:
        run, unbroken = open_run(self.path), open_run(unbroken_path)
        assert run.outcome is not None and unbroken.outcome is not None
        references = sum(int(np.isfinite(batch.time_s).sum()) for batch in run.references)
        whole = all(np.isfinite(batch.values).all() for batch in run.readings)
        self.tally["repeated or missing"] += not whole or run.points - references != unbroken.points
        if run.capabilities.deterministic:
            self.tally["other codes"] += any(
                not np.array_equal(run.outcome.arrays[name], unbroken.outcome.arrays[name])
                for name in ("phase_code", "atten_code")
            )
        self.tally["runs"] += 1


def torment(job: Job, kills: int, folder: Path, rng: np.random.Generator) -> Counter[str]:
    tally: Counter[str] = Counter()
    unbroken = folder / f"{job.__name__}.h5"
    code, whole_s = live_for(job, unbroken, None)
    tally["crashed"] += code != 0
    while tally["kills"] < kills and not tally["crashed"]:
        trial = Trial(folder / f"{job.__name__}-{tally['runs']}.h5", tally)
        code = None
        while code is None:
            life_s = rng.uniform(0, LONGEST_LIFE * whole_s) if tally["kills"] < kills else None
            code, _ = live_for(job, trial.path, life_s)
            # A kill before the file exists tests nothing, so it is not counted.
            tally["kills"] += code is None and trial.path.exists()
            trial.inspect()
        if code == 0:
            trial.compare(unbroken)
        tally["crashed"] += code != 0
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200, help="for each job")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="on the disk to be tested")
    arguments = parser.parse_args()
    rng, faults = np.random.default_rng(arguments.seed), 0
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for name, job in JOBS.items():
            tally = torment(job, arguments.kills, Path(folder), rng)
            faults += sum(tally[fault] for fault in FAULTS)
            print(
                f"{name}: {tally['kills']} kills in {tally['runs']} runs, "
                f"{tally['acknowledged']:,} values acknowledged\n"
                f"  {', '.join(f'{fault} {tally[fault]}' for fault in FAULTS)}"
            )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
