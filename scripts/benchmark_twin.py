"""The twin loop against the direct GA and PSO on the virtual bench, judged by the hidden truth.

Prints the table in docs/twin.md. Every case on 20 seeds takes about 15 minutes of CPU.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from halo.backends.hidden_array import hidden_array
from halo.jobs.optimize import optimize
from halo.project import load
from halo.results.verdict import true_figures
from halo.synthesis import search
from sim_backends.virtual.unwired import UnwiredBench

EXAMPLE = "ka-single-0"
DIRECT = {"search.loop": "direct", "search.population": 240, "search.generations": 27}
ATTENUATORS = {"variables.amplitude": "free"}
CASES: dict[str, dict[str, Any]] = {
    "complex": {},
    "power": {"bench.receiver.dialect": "power-sensor"},
    "attenuators": ATTENUATORS,
    "truth": {},
    "truth-attenuators": ATTENUATORS,
    "ga": DIRECT | {"search.method": "ga"},
    "pso": DIRECT | {"search.method": "pso"},
}


def trial(case: str, wired: bool, seed: int) -> dict[str, Any]:
    project = load(EXAMPLE).with_values(CASES[case])
    hidden = hidden_array(project, seed)
    if case.startswith("truth"):
        found = search(hidden.truth, project.goal, rng=np.random.default_rng(seed))
        figures = true_figures(hidden.truth, project.goal, found.settings)
        return figures | {"cuts": 0, "readings": 0, "met": False}
    backend = "virtual-bench" if wired else UnwiredBench(hidden, complex_readings=case != "power")
    return dict(optimize(project, backend=backend, seed=seed).summary)


def row(case: str, trials: list[dict[str, Any]]) -> str:
    column = {key: np.array([each[key] for each in trials]) for key in ("cuts", "readings", "met")}
    sll, width, level = (
        np.array([each[f"true_{name}"] for each in trials])
        for name in ("sll_db", "hpbw_deg", "level_db")
    )
    cells = [
        case,
        f"{column['cuts'].max():,}",
        f"{column['readings'].max():,}",
        f"{np.median(sll):.2f}",
        f"{sll.max():.2f}",
        f"{width.max():.3f}",
        f"{level.min():.3f}",
        "" if case.startswith("truth") else f"{column['met'].sum()} of {len(trials)}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="use seeds 0 to this, less one")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument(
        "--wired",
        action="store_true",
        help="go through the drivers and emulated instruments; slow for ga and pso",
    )
    arguments = parser.parse_args()
    print(
        "| case | most cuts | most readings | median SLL, dB | worst SLL, dB | widest HPBW, ° "
        "| lowest level, dB | measured as met |"
    )
    print("| --- " * 8 + "|")
    sll: dict[str, list[float]] = {}
    with ProcessPoolExecutor(arguments.workers) as pool:
        for case in arguments.cases:
            trials = list(pool.map(partial(trial, case, arguments.wired), range(arguments.seeds)))
            sll[case] = [each["true_sll_db"] for each in trials]
            print(row(case, trials), flush=True)
    for case, best in (("complex", "truth"), ("attenuators", "truth-attenuators")):
        if case in sll and best in sll:
            gap = np.subtract(sll[case], sll[best])
            print(
                f"\n{case} above {best}: median {np.median(gap):.2f} dB, worst {gap.max():.2f} dB"
            )


if __name__ == "__main__":
    main()
