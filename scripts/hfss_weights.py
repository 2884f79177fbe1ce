"""HFSS in the loop: codes for a solved design. Usage: hfss_weights.py [PROJECT.toml]"""

import sys
from pathlib import Path

import halo

project = halo.load(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("hfss_array.toml"))

# The first beam pays for one export of the embedded patterns; the others find it in the cache.
for theta in (0, 15):
    # The search runs on those patterns, and HFSS then checks the result with its own sum.
    # With loop="direct", method="pso", every candidate goes through HFSS instead.
    result = halo.optimize(project.with_values({"beam.0.theta": theta}))
    result.export(codes=f"codes-{theta}.csv")
    print(
        f"{theta:3}°: sidelobes {result.sll_db:.1f} dB in HFSS, "
        f"within {result.summary['disagreement_db']:.2f} dB of the prediction"
    )
