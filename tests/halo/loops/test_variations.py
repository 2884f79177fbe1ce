import numpy as np
import pytest

from drivers.control import Control
from drivers.errors import InstrumentError
from drivers.hfss.design import NoSolution
from halo.loops.variations import tune_design
from sim_backends.solver_backend import DesignRange


class Solver:
    """Its model is just the variation, for the cost to read."""

    def __init__(self, max_solves, solves=lambda x, y: True):
        self.ranges = {"x": DesignRange(-5, 10, "mm"), "y": DesignRange(0, 15, "")}
        self.max_solves, self.solves, self.seen = max_solves, solves, []

    def select(self, values):
        self.point = (float(values["x"].removesuffix("mm")), float(values["y"]))

    def export_model(self):
        self.seen.append(self.point)
        if not self.solves(*self.point):
            raise NoSolution("parts intersect")
        return self.point


def branin(point):
    """Its least value is 0.398."""
    x, y = point
    valley = y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10


def test_forty_solves_come_close_to_branins_minimum():
    found = []
    for seed in range(10):
        solver = Solver(40)
        design = tune_design(solver, branin, seed, Control())
        assert len(set(solver.seen)) == len(solver.seen) == 40
        assert branin(solver.point) == min(each.cost for each in design.variations)
        found.append(branin(solver.point))
    # Forty random points give a median near 1.3.
    assert np.median(found) < 0.42


def test_a_larger_budget_retraces_the_smaller_one():
    runs = [Solver(solves) for solves in (3, 9, 14)]
    for solver in runs:
        tune_design(solver, branin, 1, Control())
    assert all(runs[-1].seen[: solver.max_solves] == solver.seen for solver in runs)


def test_variations_that_do_not_solve_are_skipped():
    solver, events = Solver(20, lambda x, y: x < 5), []
    design = tune_design(solver, branin, 0, Control(events.append))
    assert solver.point[0] < 5
    failed = [each for each in design.variations if each.cost is None]
    assert len(failed) == sum("parts intersect" in getattr(e, "text", "") for e in events) > 0


def test_a_design_that_never_solves_stops_early():
    with pytest.raises(InstrumentError, match="none of 3 variations"):
        tune_design(Solver(50, lambda x, y: False), branin, 0, Control())


def test_a_backend_without_variables_is_left_alone():
    solver = Solver(5)
    solver.ranges = {}
    assert tune_design(solver, branin, 0, Control()) is None
