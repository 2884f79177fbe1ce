"""Readers for what solvers and network analysers export. None of them writes anything."""

from sim_backends.solver_files.patterns import ImportedArray, read_element, read_patterns
from sim_backends.solver_files.positions import read_positions
from sim_backends.solver_files.states import StateTable, read_state_table
from sim_backends.solver_files.touchstone import Network, read_touchstone

__all__ = [
    "ImportedArray",
    "Network",
    "StateTable",
    "read_element",
    "read_patterns",
    "read_positions",
    "read_state_table",
    "read_touchstone",
]
