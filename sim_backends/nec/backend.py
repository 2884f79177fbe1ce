"""nec2c behind the backend interface."""

from __future__ import annotations

import time
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from drivers.angle_grids import cover
from drivers.arrays import Complexes
from drivers.backend import Block, Request, wanted_rectangles
from drivers.directions import Directions
from sim_backends.array.model import ArrayModel
from sim_backends.array.polarisation import project
from sim_backends.model_backend import model_capabilities
from sim_backends.nec.embedded import above_ground, embedded_patterns
from sim_backends.nec.solver import Case, Nec2c
from sim_backends.nec.structure import Structure
from sim_backends.solver_backend import SolverBackend

ROWS_PER_RUN = 1_000_000
"""Pattern rows asked of one run, which prints 120 bytes for each."""


class NecBackend(SolverBackend):
    """Every reading is a fresh solve with all ports driven at once.

    `circuit` gives the channels, feed and field component; its radiators are not used.
    """

    def __init__(self, structure: Structure, circuit: ArrayModel, solver: Nec2c) -> None:
        self.structure, self._circuit, self._solver = structure, circuit, solver
        self._exported: ArrayModel | None = None
        self.capabilities = model_capabilities("nec", circuit, "solver")

    @property
    def solver_calls(self) -> int:
        return self._solver.calls

    def export_model(self) -> ArrayModel:
        if self._exported is None:
            radiators, s_matrix = embedded_patterns(
                self._solver, self.structure, self._circuit.frequencies_hz
            )
            self._exported = replace(
                self._circuit, radiators=radiators, coupling=None, s_matrix=s_matrix
            )
        return self._exported

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        circuit, directions = self._circuit, request.directions
        per_run = max(1, ROWS_PER_RUN // (len(directions) * len(circuit.frequencies_hz)))
        for wanted, columns in wanted_rectangles(request):
            for start in range(0, len(wanted), per_run):
                rows = wanted[start : start + per_run]
                incident = [
                    circuit.excitation(circuit.channels.weights(request.settings[rows], f), f)
                    for f in range(len(circuit.frequencies_hz))
                ]
                # Every direction is solved even when some are wanted, so that the cards, and
                # with them the last printed digit, are the same in a resumed run.
                field = project(self._fields(incident, directions), circuit.component, directions)
                yield Block(rows, columns, field[:, :, columns], time.time())

    def _fields(self, incident: list[Complexes], directions: Directions) -> Complexes:
        """(S, F, D, 2) for one (S, N) array of waves at each frequency."""
        field = np.zeros((len(incident[0]), len(incident), len(directions), 2), complex)
        # NEC leaves directions under the ground out of its table.
        lit = above_ground(directions) | (self.structure.ground == "none")
        if lit.any():
            grids = cover(directions[lit])
            cases = [
                Case(frequency_hz, waves, grids.grids)
                for frequency_hz, waves in zip(self._circuit.frequencies_hz, incident, strict=True)
            ]
            solved = self._solver.solve(self.structure, cases)
            field[:, :, lit] = grids.gather(np.stack([each.field for each in solved], axis=1))
        return field

    def describe(self) -> dict[str, object]:
        return {
            "backend": "nec",
            "program": self._solver.program,
            "ports": len(self.structure.ports),
            "rotational_symmetry": self.structure.order,
            "cards": self.structure.cards(),
        }

    def close(self) -> None:
        """No process outlives its run."""
