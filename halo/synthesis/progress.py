"""Progress events from a search."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Floats, to_db
from drivers.backend import Settings
from drivers.control import BestPattern, Control, Progress
from halo.goals.evaluator import PatternEvaluator

STEPS = 100
MOST_PLOT_POINTS = 1000


class SearchProgress:
    """Tells listeners how far a search is, and the best sidelobe level and pattern so far."""

    def __init__(
        self, control: Control, evaluator: PatternEvaluator, stage: str, total: int = STEPS
    ) -> None:
        self._control, self._evaluator, self._stage, self._total = control, evaluator, stage, total
        self._cost = np.inf
        self._sll_db: float | None = None

    def offer(self, cost: float, beams: Settings, powers: list[Floats] | None = None) -> None:
        """A candidate, with its measured (1, F, D) patterns if it has any."""
        if cost >= self._cost:
            return
        shown = self._evaluator.predicted_power(beams) if powers is None else powers
        found = self._evaluator.figures(beams, shown)[0][0]
        self._cost = cost
        self._sll_db = float(found["sll_db"][0]) if "sll_db" in found else None
        grid = self._evaluator.sampling.grids[0]
        cut = grid.cuts(shown[0][:, 0])[0, 0]
        every = slice(None, None, len(cut) // MOST_PLOT_POINTS + 1)
        level_db = to_db(cut[every]) - to_db(cut.max())
        self._control.emit(BestPattern(grid.angle_deg[every], level_db, powers is not None))

    def advance(self, share: float) -> None:
        self._control.checkpoint()
        done = round(share * self._total)
        self._control.emit(Progress(self._stage, done, self._total, self._sll_db))
