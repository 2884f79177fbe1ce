"""What recording a run costs, as a ratio to the same job unrecorded.

python scripts/benchmark_recording.py
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from halo.jobs.measure import measure
from halo.jobs.optimize import optimize
from halo.project import load
from halo.runs import open_run

ROUNDS = 3


def direct_loop(out: Path | None) -> None:
    project = load("ka-single-0").with_values({"search.population": 240, "search.generations": 27})
    optimize(project, method="ga", loop="direct", out=out, overwrite=True)


def raster(out: Path | None) -> None:
    angles = np.linspace(0, 49.5, 100)
    measure(
        "ka-single-0",
        theta_deg=angles,
        phi_deg=angles,
        backend="virtual-bench",
        out=out,
        overwrite=True,
    )


def seconds(job: Callable[[Path | None], None], out: Path | None) -> tuple[float, float]:
    wall, processor = time.perf_counter(), time.process_time()
    job(out)
    return time.perf_counter() - wall, time.process_time() - processor


def main() -> None:
    jobs = {"6,480-cut GA on analytic": direct_loop, "raster on virtual-bench": raster}
    with tempfile.TemporaryDirectory(dir=".") as folder:
        out = Path(folder) / "run.h5"
        for name, job in jobs.items():
            times = [[seconds(job, None), seconds(job, out)] for _ in range(ROUNDS)]
            bare, recorded = np.min(times, axis=0)
            print(
                f"{name}: {open_run(out).points:,} values, {out.stat().st_size / 1e6:.2f} MB, "
                f"{recorded[0]:.2f} s; {recorded[0] / bare[0]:.2f}x the time unrecorded "
                f"({recorded[1] / bare[1]:.2f}x the processor time)"
            )


if __name__ == "__main__":
    main()
