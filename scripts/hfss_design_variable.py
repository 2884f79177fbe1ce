"""HFSS in the loop: a design variable. Usage: hfss_design_variable.py [PROJECT.toml]"""

import sys
from pathlib import Path

import halo

project = halo.load(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("hfss_array.toml"))

# "pitch" is a variable of the HFSS design. Each value tried costs one solve, in halo's copy of
# the project, and is judged by the best codes that it allows. Solves are cached: run this again
# after a crash, or with a larger max_solves, and none is repeated.
varied = project.with_values({"hfss.variables.pitch": ["12 mm", "24 mm"], "hfss.max_solves": 8})
result = halo.optimize(varied)

design = result.summary["design"]
for variation in design["variations"]:
    print(variation["values"], "cost", variation["cost"])  # None where HFSS found no solution
print(f"best: {design['values']}, sidelobes {result.sll_db:.1f} dB; goal met: {result.met}")
result.export(codes="codes.csv")
