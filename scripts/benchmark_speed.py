"""halo's speed beside its peers, in one run on one core. Prints the table in docs/performance.md.

Needs the `benchmark` extra and a few minutes. Name rows to run only those.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from drivers.arrays import Floats, Numbers, wavenumber
from drivers.backend import Settings
from drivers.control import Control, Event, Progress
from drivers.directions import Directions
from halo.goals.evaluator import PatternEvaluator
from halo.goals.sampling import fine, sample_per_lobe
from halo.optimisers import Space, make_optimiser
from halo.project import Project, load
from halo.synthesis import search, steer
from halo.synthesis.anneal import Annealer
from halo.synthesis.coded import POINTS_PER_LOBE
from halo.synthesis.surrogate import Surrogate
from halo.synthesis.terms import TermSampling
from halo.synthesis.variables import Variables
from sim_backends.array.elements import Isotropic
from sim_backends.array.radiators import IdenticalElements

POPULATION, GENERATIONS, SEEDS = 100, 200, range(5)
ELEMENTS, STATES = 32, 32
AUTO_TARGET_DB = -35.9
PACKAGES = ("halo-array", "numpy", "scipy", "numba", "finufft", "pymoo", "phased-array-modeling")
Row = tuple[str, str, str, str, str, bool]
"""Work, halo's figure, the peer's, the result, the target, and whether it is met."""

clock = time.perf_counter


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time of the repeats, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return min(seconds), result


def sll_db(project: Project, settings: Settings) -> float:
    evaluator = PatternEvaluator(project.goal, project.model(), fine(project.goal))
    return float(evaluator.figures(settings)[0][0]["sll_db"][0])


def as_codes(points: Numbers) -> Numbers:
    return np.minimum(points, STATES - 1).astype(np.intp)


@cache
def line_cost() -> Callable[[Numbers], Floats]:
    """Sidelobes against broadside for (M, 64) codes of line-32, at 12 points for each lobe."""
    project = load("line-32")
    sine = np.linspace(0.1, 1, 174)
    where = Directions.of(np.degrees(np.arcsin(np.concatenate([[0], sine, -sine]))), 0)
    manifold = project.model().manifold(where)[:, 0].T.astype(np.complex64)
    table = project.model().channels.table()[0].astype(np.complex64)

    def cost(points: Numbers) -> Floats:
        codes = as_codes(points)
        field = np.abs(table[codes[:, :ELEMENTS], codes[:, ELEMENTS:]] @ manifold)
        return 20 * np.log10(field[:, 1:].max(axis=1) / (field[:, 0] + 1e-9))

    return cost


def run_halo(method: str, seed: int) -> Numbers:
    is_phase = np.arange(2 * ELEMENTS) < ELEMENTS
    space, cost = Space(0, STATES - 1, True, is_phase), line_cost()
    optimiser = make_optimiser(method, space, np.random.default_rng(seed), GENERATIONS, POPULATION)
    for _ in range(GENERATIONS):
        optimiser.tell(cost(optimiser.ask()))
    return optimiser.best


def run_pymoo(method: str, seed: int) -> Numbers:
    """With its defaults, but for the GA, whose documented integer operators do better here."""
    from pymoo.algorithms.soo.nonconvex import de, ga, pso
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.operators.repair.rounding import RoundingRepair
    from pymoo.operators.sampling.rnd import IntegerRandomSampling
    from pymoo.optimize import minimize

    cost = line_cost()

    class Line(Problem):
        def _evaluate(self, x: Numbers, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = cost(x)

    if method == "ga":
        rounded = {"prob": 1.0, "eta": 3.0, "vtype": float, "repair": RoundingRepair()}
        operators = {"crossover": SBX(**rounded), "mutation": PM(**rounded)}
        algorithm = ga.GA(POPULATION, sampling=IntegerRandomSampling(), **operators)
    else:
        algorithm = {"pso": pso.PSO, "de": de.DE}[method](pop_size=POPULATION)
    problem = Line(n_var=2 * ELEMENTS, xl=0, xu=STATES - (method == "ga"))
    return minimize(problem, algorithm, ("n_eval", POPULATION * GENERATIONS), seed=seed).X


@cache
def population_runs(method: str) -> Floats:
    """For halo and then pymoo: median seconds, and median sidelobe level on the fine grid."""
    project = load("line-32")

    def one(run: Callable[[str, int], Numbers], seed: int) -> tuple[float, float]:
        seconds, point = timed(partial(run, method, seed))
        return seconds, sll_db(project, Settings.of(*as_codes(point).reshape(2, -1)))

    # In turn, so that a change in the machine's speed falls on both alike.
    return np.median([[one(run, seed) for run in (run_halo, run_pymoo)] for seed in SEEDS], axis=0)


def optimisers() -> Iterator[Row]:
    for method in ("ga", "pso", "de"):
        (our_s, our_db), (their_s, their_db) = population_runs(method)
        yield (
            f"{method.upper()} on `line-32`",
            f"{POPULATION * GENERATIONS / our_s:,.0f} evaluations/s, {our_db:.1f} dB",
            f"pymoo: {POPULATION * GENERATIONS / their_s:,.0f}/s, {their_db:.1f} dB",
            f"{their_s / our_s:.0f}×",
            "≥ 10×, no worse",
            their_s >= 10 * our_s and our_db <= their_db,
        )


def auto_run(seed: int) -> tuple[float, float, float]:
    """Seconds until the target is reached, seconds in all, and the final sidelobe level."""
    reached, start = [], clock()

    def note(event: Event) -> None:
        if isinstance(event, Progress) and (event.best or 0.0) <= AUTO_TARGET_DB:
            reached.append(clock() - start)

    project = load("line-32")
    found = search(project.model(), project.goal, None, np.random.default_rng(seed), Control(note))
    return min(reached, default=np.inf), clock() - start, sll_db(project, found.settings)


def auto() -> Iterator[Row]:
    their_s, their_db = population_runs("ga")[1]
    auto_run(0)  # Loads the compiled kernel, as pymoo's imports were loaded before its clock ran.
    reached_s, whole_s, level_db = np.median([auto_run(seed) for seed in SEEDS], axis=0)
    yield (
        "`auto` on `line-32`",
        f"{AUTO_TARGET_DB} dB after {reached_s:.2f} s; ends at {level_db:.2f} dB, {whole_s:.1f} s",
        f"pymoo GA: {their_db:.1f} dB in {their_s:.1f} s",
        f"{reached_s / their_s:.2f}× its time",
        f"{AUTO_TARGET_DB} dB in ≤ 1×",
        reached_s <= their_s,
    )


def pattern() -> Iterator[Row]:
    from phased_array import array_factor_vectorized

    rng, frequency_hz = np.random.default_rng(0), 10e9
    k = wavenumber(frequency_hz)
    positions_m = rng.uniform(-8, 8, (1024, 3)) * [1, 1, 0] * 2 * np.pi / k
    weights = np.exp(-1j * k * positions_m @ Directions.of(25, 40).unit()[0])
    theta, phi = np.meshgrid(np.arange(91.0), np.arange(361.0), indexing="ij")

    def ours() -> Numbers:
        array = IdenticalElements(positions_m, Isotropic())
        return array.radiate(frequency_hz, Directions.of(theta, phi), weights[None])

    def theirs() -> Numbers:
        x, y, _ = positions_m.T
        return array_factor_vectorized(np.radians(theta), np.radians(phi), x, y, weights, k)

    (our_s, field), (their_s, expected) = timed(ours, 5), timed(theirs, 3)
    error = np.abs(field.ravel() - expected.ravel()).max() / np.abs(expected).max()
    yield (
        "pattern of 1,024 irregular elements, 91×361",
        f"{1e3 * our_s:.1f} ms, within {error:.0e} of the peak",
        f"phased-array-modeling: {1e3 * their_s:,.0f} ms",
        f"{their_s / our_s:.0f}×",
        "≥ 50×, within 1e-6",
        their_s >= 50 * our_s and error <= 1e-6,
    )


def move() -> Iterator[Row]:
    project = load("line-32").with_values(
        {"array.elements": 256, "goal.main_lobe_half_width": 0.72}
    )
    model, goal, moves = project.model(), project.goal, 200_000
    variables, start = Variables(model, goal), steer(model, goal)
    evaluator = PatternEvaluator(goal, model, sample_per_lobe(goal, 4))
    surrogate = Surrogate(
        evaluator, variables, TermSampling(POINTS_PER_LOBE[True]), None, merged=False
    )
    annealer = Annealer(surrogate, variables)
    move_s = timed(lambda: annealer.run(start, moves, 0.1, np.random.default_rng(0)), 3)[0] / moves
    # The quickest whole evaluation: a stored single-precision matrix of the same rows, in BLAS.
    matrix = surrogate.blocks[0].operator.matrix[:, 0].astype(np.complex64, order="C")
    weights = model.channels.weights(start)[0].astype(np.complex64)
    whole_s = timed(lambda: [np.abs(matrix @ weights).max() for _ in range(200)], 5)[0] / 200
    yield (
        f"move in the search on codes, 256 elements, {len(matrix):,} directions",
        f"{1e6 * move_s:.1f} µs",
        f"whole pattern: {1e6 * whole_s:.0f} µs",
        f"{whole_s / move_s:.0f}×",
        "≥ 30×",
        whole_s >= 30 * move_s,
    )


def peak_bytes() -> int:
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":
        # getrusage would also count what the parent held when it started this process.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def calibration_at(columns: int, rows: int) -> tuple[float, str]:
    from benchmark_calibration import cost

    return cost(columns, rows)[0], ""


def synthesis_at(columns: int, rows: int) -> tuple[float, str]:
    """A beam at 20°, with sidelobes from 1.6 uniform nulls outward over the whole hemisphere."""
    half_width_deg = float(np.degrees(1.6 * 2 / min(columns, rows)))
    array = {"layout": "rectangular", "columns": columns, "rows": rows, "spacing": "0.5 lambda"}
    goal = {"region": "hemisphere", "main_lobe_half_width": half_width_deg, "max_level_loss": 9}
    project = load("line-32").with_values({"array": array, "goal": goal, "beam.0.theta": 20})
    seconds, found = timed(lambda: search(project.model(), project.goal))
    return seconds, f", {sll_db(project, found.settings):.1f} dB"


def measured(
    work: Callable[..., tuple[float, str]], cpu: bool, *size: int
) -> tuple[float, str, int]:
    use_clock(cpu)
    with threadpool_limits(1):
        return *work(*size), peak_bytes()


def scaling(title: str, work: Callable[..., tuple[float, str]]) -> Iterator[Row]:
    """Each size in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (small_s, small, _), (large_s, large, peak) = (
            pool.submit(measured, work, clock is time.process_time, *size).result()
            for size in ((20, 20), (80, 50))
        )
    yield (
        f"{title}, 4,000 elements",
        f"{large_s:.3g} s, {peak / 1e9:.2f} GB{large}",
        f"400 elements: {small_s:.3g} s{small}",
        f"{large_s / small_s:.1f}×",
        "≤ 20×, under 2 GB",
        large_s <= 20 * small_s and peak < 2e9,
    )


def start_up() -> Iterator[Row]:
    def command(*arguments: str) -> float:
        def children_s() -> float:
            return sum(os.times()[2:4]) if clock is time.process_time else clock()

        start = children_s()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return children_s() - start

    pairs = [(command("-m", "halo", "--help"), command("-c", "import numpy")) for _ in range(15)]
    our_s, their_s = np.median(pairs, axis=0)
    yield (
        "`halo --help`",
        f"{1e3 * our_s:.0f} ms",
        f"`import numpy`: {1e3 * their_s:.0f} ms",
        f"{our_s / their_s:.1f}×",
        "≤ 3×",
        our_s <= 3 * their_s,
    )


ROWS: dict[str, Callable[[], Iterator[Row]]] = {
    "optimisers": optimisers,
    "auto": auto,
    "pattern": pattern,
    "move": move,
    "calibration": partial(scaling, "calibration fit", calibration_at),
    "synthesis": partial(scaling, "whole-hemisphere synthesis", synthesis_at),
    "help": start_up,
}


def use_clock(cpu: bool) -> None:
    global clock
    clock = time.process_time if cpu else time.perf_counter


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()}: choose from {', '.join(ROWS)}")
    use_clock(arguments.cpu_time)
    sys.stdout.reconfigure(encoding="utf-8")
    print("| work | halo | peer or baseline | ratio | target | met |\n" + "| --- " * 6 + "|")
    every = True
    for name in arguments.rows or ROWS:
        for *cells, met in ROWS[name]():
            print("|", " | ".join([*cells, "yes" if met else "**no**"]), "|", flush=True)
            every &= bool(met)
    print(
        f"\n{'CPU' if arguments.cpu_time else 'Wall'} time on one of {os.cpu_count()} cores of "
        f"{processor()}, {platform.system()}, Python {platform.python_version()}.\n"
        + ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        + "."
    )
    return 0 if every else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
