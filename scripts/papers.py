"""Regenerate docs/results.md: each example beside its paper and the paper's own method.

python scripts/papers.py [--seeds 10] [--workers 1] [NAME ...]

With names, it prints those examples' tables and leaves the page alone.
"""

from __future__ import annotations

import argparse
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import halo
from halo.examples import examples
from halo.report import plot_pattern
from halo.results.wording import show_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
COLUMNS = {
    "sll_db": "SLL",
    "hpbw_deg": "HPBW",
    "pointing_deg": "pointing",
    "ripple_db": "ripple",
    "mask_excess_db": "over mask",
    "level_db": "level",
    "directivity_dbi": "D",
    "worst_lobe_db": "worst lobe",
}


@dataclass(frozen=True)
class Study:
    published: str
    method: str
    values: dict[str, Any] = field(default_factory=dict)
    """The project keys that turn the example into the paper's own method."""
    remark: str = ""


def search(method: str, population: int, generations: int, **settings: object) -> dict[str, Any]:
    table = {"method": method, "population": population, "generations": generations}
    return {"search": table | {"settings": settings}}


def ka(published: str) -> Study:
    values = search("binary-ga", 240, 27) | {"goal.cost": "sll", "goal.main_lobe_half_width": 9}
    return Study(published, "binary GA, 240 × 27, lowest level beyond ±9°", values)


def rings(published: str, *beams: tuple[float, float], remark: str = "") -> Study:
    values = search("de-rbm-2sx", 60, 300) | {"goal.cost": "beyond-spec"}
    for number, (sll, fnbw) in enumerate(beams):
        values |= {f"beam.{number}.max_sll": sll, f"beam.{number}.max_fnbw": fnbw}
    return Study(published, "DE_rBM_2SX, 60 × 300, its cost and specification", values, remark)


KA_MASKS = [
    {"span": [-2, 2], "max": -20},
    {"span": [-90, -20], "max": -25},
    {"span": [20, 90], "max": -25},
]
LBAND = search("pso-classic", 15, 50, c1=0.35, c2=0.35, velocity_limit=1) | {
    "variables.phase": "steered",
    "goal.cost": "cubed",
    "goal.frequency_weights": [0.7, 0.3],
    "goal.max_sll": -25,
    "goal.max_hpbw": 7,
}
ONE_DB = "Its 1 dB ripple limit is not met by its own tables."
STUDIES = {
    "ka-single-0": ka("−20.4 dB at 7.2° (measured −19.25 dB), Bae and Choi (2022)"),
    "ka-single-5": ka("−19.39 dB at 7.14° (measured −18.02 dB)"),
    "ka-dual": Study(
        "the inner lobe down by about 10 dB, against a mask of −20 dB inner and −25 dB outer",
        "binary GA, two subpopulations of 240 × 27, equations 8 to 10, its mask",
        search("binary-ga", 240, 27, crossover_rate=0.82, mutation_rate=0.02)
        | {"goal.cost": "reference-mask", "goal.mask": KA_MASKS},
        "The example's mask is −22 dB inner and −26 dB outer.",
    ),
    "ka-four": Study("four independent beams", "steering alone", {"variables.phase": "steered"}),
    "lband-sum": Study(
        "−25 dB at 7°, 1030 MHz",
        "PSO, 15 × 50, amplitudes only, equation 4",
        LBAND,
        "Each cell gives 1030 MHz, then 1090 MHz. The full-wave case is in [NEC-2](nec.md).",
    ),
    "corps-linear": Study(
        "Arce et al. give below −24 dB near broadside, with D of 9.5 to 10 dB",
        "PSO, 200 × 500, SLL + 1/D, both beams at once",
        search("pso-classic", 200, 500) | {"goal.cost": "sll-directivity"},
    ),
    "acra-dual": Study(
        "−19.67 and −17.59 dB; uniform radii −14.49 dB, Arce et al. (2021)",
        "DE/rand/1/bin, 120 × 1,000, SLL + 1/D",
        search("de-rand-1", 120, 1000) | {"goal.cost": "sll-directivity"},
        "Uniform radii give −16.8 dB on this cut.",
    ),
    "rings-pencil-pencil": rings(
        "−38.06 and −37.74 dB (from its tables: −37.76, −37.58), PIER M 22 (2012)",
        (-30, 30),
        (-35, 30),
        remark="The bound allows rings in antiphase, down to the example's 10 dB of level. "
        "With every ring in phase the limit is −39.94 dB.",
    ),
    "rings-pencil-flat": rings(
        "from its tables: −25.87, −37.04 dB at 3.0 dB ripple", (-25, 28), (-25, 60)
    ),
    "rings-pencil-flat-1db": rings("−25.87 and −37.11 dB", (-25, 28), (-25, 60), remark=ONE_DB),
    "rings-flat-flat": rings(
        "from its tables: −33.20, −28.38 dB at 2.96, 4.18 dB ripple", (-20, 50), (-25, 50)
    ),
    "rings-flat-flat-1db": rings("−33.20 and −28.38 dB", (-20, 50), (-25, 50), remark=ONE_DB),
    "line-32": Study(
        "no paper; the best rounded Chebyshev taper gives −33.97 dB",
        "halo's GA, 100 × 200",
        search("ga", 100, 200),
    ),
}
OPENING = """# Results on five published arrays

`python scripts/papers.py` writes this page. Every figure is from the analytic model, on a 0.02°
grid, by the definitions in [Goals](goals.md). Where a cell has several figures there is one for
each beam. "halo" is `halo optimize NAME` with seed 0. "Paper's method" is one run of that method
with the paper's settings on the same model; it pursues the paper's cost, not the example's
limits. The papers leave out their starts and bounds, so these runs start about the steered beam;
where one falls short of its published figure, the published one is the fair comparison. Times are
CPU seconds and leave out start-up. {machine}

## What does not reproduce, and what is not like for like

- **Ka-band 4×4.** The paper gives no pitch. The lattice and element here give 6.30° and −13.71 dB
  unoptimised, against its 6.34° and −13.47 dB, so the array is close to its own but not the same.
  Phase-only tapering of one cut raises lobes in other planes: see "worst lobe".
- **L-band cylinder.** The example moves phases as well as amplitudes, where the paper moves only
  amplitudes.
- **CORPS line.** The published figure is for beams near broadside, and the example's are at ±30°.
- **Aperiodic rings.** The paper gives neither its cut's theta nor its port phases, and its radii
  do not reproduce its Table 1 at any theta from 10° to 90°. The example fixes theta = 20°, so the
  figures are not like for like.
- **Dual-pattern rings.** The paper's Tables 4 to 6 reproduce its sidelobes within 0.35 dB. They
  do not reproduce its ripple (0.24 to 0.47 dB printed, 3.0 to 4.2 dB over its own ±15°) or its
  directivity (31.38 dB printed, 22.36 dBi). halo's flat-top cases reach their sidelobes with
  rings that largely cancel, at a level far below the paper's weights. They answer the problem as
  posed, and would be hard to build; `max_level_loss` trades those sidelobes back for level.
  The paper's cost attends to nothing else until the ripple is within its limit. With ripple taken
  over the whole ±15° that uses up most of its run, hence its poor flat tops here.

## Summary

| example | seeds that meet the target | SLL: median (worst) | bound | slowest run |
| --- | --- | --- | --- | --- |
"""


def run(name: str, values: dict[str, Any], seed: int) -> tuple[halo.Result, float]:
    start = time.process_time()
    result = halo.optimize(halo.load(name).with_values(values), seed=seed)
    return result, time.process_time() - start


def searched(result: halo.Result) -> list[dict[str, Any]]:
    return [entry for entry in result.summary["patterns"] if entry["shape"] != "difference"]


def cell(name: str, values: list[float | None]) -> str:
    if all(value is None for value in values):
        return "–"
    return " / ".join(show_figure(name, value) or "–" for value in values).replace("-", "−")


def section(name: str, default: halo.Result, paper: halo.Result) -> str:
    study, entries = STUDIES[name], searched(default)
    limits = [{check["figure"]: check["limit"] for check in entry["checks"]} for entry in entries]
    rows = {
        "target": limits,
        "paper's method": [entry["figures"] for entry in searched(paper)],
        "halo": [entry["figures"] for entry in entries],
    }
    lines = [f"## {name}", "", f"{examples()[name]}. {study.remark}".strip(), ""]
    lines += [f"- Published: {study.published}.", f"- Paper's method: {study.method}.", ""]
    lines += ["| | " + " | ".join(rows) + " |", "| --- " * 4 + "|"]
    for figure, title in COLUMNS.items():
        if any(figure in each for each in rows["halo"]):
            cells = (cell(figure, [each.get(figure) for each in row]) for row in rows.values())
            lines.append(f"| {title} | " + " | ".join(cells) + " |")
    return "\n".join([*lines, "", f"![{name}](images/{name}.png)", ""])


def plot(name: str, result: halo.Result) -> None:
    count = min(len(result.arrays["angle_deg"]), 2)
    figure = Figure((8.5, 3.3 * count), layout="constrained")
    for number, part in enumerate(figure.subfigures(count, 1, squeeze=False)[:, 0]):
        plot_pattern(result, part, pattern=number)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=80, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    names, summary, sections = arguments.names or list(STUDIES), [], []
    with ProcessPoolExecutor(arguments.workers) as pool:
        papers = {name: pool.submit(run, name, STUDIES[name].values, 0) for name in names}
        seeds = {
            name: [pool.submit(run, name, {}, s) for s in range(arguments.seeds)] for name in names
        }
        for name in names:
            results, seconds = zip(*(future.result() for future in seeds[name]), strict=True)
            levels = [result.sll_db for result in results]
            median, worst = (cell("sll_db", [pick(levels)]) for pick in (statistics.median, max))
            summary.append(
                f"| [{name}](#{name}) | {sum(result.met for result in results)} of {len(results)} "
                f"| {median} ({worst}) "
                f"| {cell('sll_db', [results[0].summary.get('bound_db')])} | {max(seconds):.0f} s |"
            )
            sections.append(section(name, results[0], papers[name].result()[0]))
            print(summary[-1], sections[-1], sep="\n", flush=True)
            if not arguments.names:
                plot(name, results[0])
    if not arguments.names:
        packages = ", ".join(f"{each} {version(each)}" for each in ("numpy", "scipy", "numba"))
        machine = (
            f"Run on {os.cpu_count()} {platform.machine()} cores with {arguments.workers} at work, "
            f"Python {platform.python_version()}, {packages}."
        )
        page = OPENING.format(machine=machine) + "\n".join([*summary, "", *sections])
        (DOCS / "results.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
