"""What coupling does to analytic weights on the L-band ring, and what it takes to recover.

    python scripts/lband_story.py [--direct]

--direct adds the paper's way: a swarm of 15 for 50 iterations, each candidate solved by nec2c.
"""

import argparse
from contextlib import closing

import numpy as np

import halo
from drivers.control import Control
from halo.backends.nec import open_backend
from halo.results.verdict import figures_on

PAPERS_SWARM = {
    "search.population": 15,
    "search.generations": 50,
    "search.settings": {"inertia": [0.9, 0.4], "c1": 0.35, "c2": 0.35, "velocity_limit": 1},
}


def show(label, by_frequency):
    cells = [f"{each['sll_db']:6.2f} dB at {each['hpbw_deg']:.2f}°" for each in by_frequency]
    print(f"{label:44}", *cells, sep="   ")


def beam(result, number):
    patterns = result.summary["patterns"]
    return [each["figures"] for each in patterns if each["name"] == f"beam {number}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--direct", action="store_true")
    direct = parser.parse_args().direct

    ring = halo.load("lband-nec")
    analytic = halo.optimize(halo.load("lband-sum").with_values({"array.spacing": "0.605 lambda"}))
    with closing(open_backend(ring, 0, Control())) as nec:
        model = nec.export_model()
        result = halo.optimize(ring, backend=nec)

    print(f"{'sum pattern':47}{'1030 MHz':21}1090 MHz")
    show("analytic weights, analytic model", beam(analytic, 0))
    show("analytic weights, NEC", figures_on(model, ring.goal_on(model), analytic.settings)[0])
    show("weights from embedded patterns, fresh solve", beam(result, 0))
    if direct:
        swarm = halo.optimize(ring.with_values(PAPERS_SWARM), method="pso", loop="direct")
        show("direct swarm, 750 candidates in NEC", beam(swarm, 0))
    print(f"\nfresh solve against prediction: {result.summary['disagreement_db']:.3f} dB")
    print(f"nec2c runs: {nec.solver_calls} (an export found in the cache is not counted)")
    for hz, figures in zip(ring.frequencies_hz, beam(result, 1), strict=True):
        print(
            f"difference at {hz / 1e6:.0f} MHz: null {figures['null_depth_db']:.1f} dB, "
            f"slope {figures['slope_per_deg']:.3f} per degree, sidelobes {figures['sll_db']:.1f} dB"
        )

    print("\n n       element     Butler input (sum)   (difference)")
    sector = result.excitations[0, :16]
    columns = [(np.abs(sector), np.angle(sector, deg=True))]
    columns += [(each["amplitude"], each["phase_deg"]) for each in result.summary["network_inputs"]]
    for n in range(len(sector)):
        print(f"{n:2}", *(f"{size[n]:8.3f} {phase[n]:7.1f}°" for size, phase in columns))


if __name__ == "__main__":
    main()
