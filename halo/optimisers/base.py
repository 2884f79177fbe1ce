"""What every optimiser shares: the ask/tell cycle, the first generation and the best point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.arrays import Floats, Ints
from drivers.errors import InputError
from halo.optimisers.space import Space

MUTATION_STEP = 0.2
LARGEST_DEFAULT_MUTATION_RATE = 0.1


class Optimiser(ABC):
    """Minimises a cost: `ask` for `population` points, then `tell` their costs, and repeat.

    All state is in the attributes, so a deep copy carries on exactly as the original would.
    `generations` only paces the schedules; the caller decides when to stop.
    """

    def __init__(
        self,
        space: Space,
        rng: np.random.Generator,
        generations: int,
        population: int,
        start: Floats | None,
        settings: Mapping[str, Any],
    ) -> None:
        self.space = space
        self.rng = rng
        self.generations = generations
        self.population = population
        self.settings = dict(settings)
        self.generation = 0
        self.genes = self._first_genes(start)
        """(M, n): the members that the next generation is made from."""
        self.costs: Floats = np.full(population, np.inf)
        self.best: Floats = space.points(self.genes[0])
        self.best_cost = float("inf")
        self._asked: Floats | None = None

    def ask(self) -> Floats:
        """(M, n) valid points. Asking again before `tell` gives the same ones."""
        if self._asked is None:
            self._asked = self._propose() if self.generation else self.genes
        return self.space.points(self._asked)

    def tell(self, costs: ArrayLike) -> None:
        """The (M,) costs of the points last asked for. NaN counts as the worst."""
        if self._asked is None:
            raise InputError("tell() needs an ask() before it")
        told = np.asarray(costs, dtype=float)
        if told.shape != (self.population,):
            raise InputError(f"tell() needs {self.population} costs, not shape {told.shape}")
        told = np.where(np.isnan(told), np.inf, told)
        leader = int(told.argmin())
        if told[leader] < self.best_cost:
            self.best, self.best_cost = self.space.points(self._asked[leader]), float(told[leader])
        if self.generation:
            self._select(self._asked, told)
        else:
            self.costs = told
            self._begin()
        self._asked = None
        self.generation += 1

    def _begin(self) -> None:  # noqa: B027
        """Set up a method's own state, once the first generation has its costs."""

    @abstractmethod
    def _propose(self) -> Floats:
        """(M, n) genes to try next."""

    @abstractmethod
    def _select(self, genes: Floats, costs: Floats) -> None:
        """Take the proposed genes and their costs into the state."""

    def _first_genes(self, start: Floats | None) -> Floats:
        draw = self.rng.random((self.population, len(self.space)))
        if start is None:
            return draw
        given = self.space.genes(start[: self.population])
        centre = given[np.arange(self.population) % len(given)]
        spread, periodic = self.settings["spread"], self.space.periodic
        low = np.where(periodic, centre - min(spread, 0.5), np.maximum(centre - spread, 0.0))
        high = np.where(periodic, centre + min(spread, 0.5), np.minimum(centre + spread, 1.0))
        genes = self.space.confine(low + draw * (high - low))
        genes[: len(given)] = given
        return genes

    def _scheduled(self, name: str) -> float:
        """A setting that is one number, or moves linearly from its first number to its second."""
        value = self.settings[name]
        first, last = value if isinstance(value, tuple) else (value, value)
        share = min((self.generation - 1) / max(self.generations - 2, 1), 1.0)
        return float(first + (last - first) * share)

    def _uniform(self) -> Floats:
        """(M, n) draws from [0, 1)."""
        return self.rng.random(self.genes.shape)

    def _others(self, count: int) -> list[Ints]:
        """`count` (M,) member indices that differ from each other and from the row's own."""
        taken = [np.arange(self.population)]
        for _ in range(count):
            taken.append(draw_excluding(self.rng, self.population, taken))
        return list(taken[1:])

    def _draw_top(self) -> Ints:
        """(M,) indices drawn from the best `top` share of the members; 0 leaves only the best."""
        count = max(1, round(self.settings["top"] * self.population))
        return np.argsort(self.costs, kind="stable")[self.rng.integers(count, size=self.population)]

    def _mutate(self, genes: Floats) -> None:
        """Nudge a `mutation_rate` share of the genes, in place; by default one for each member."""
        rate = self.settings.get("mutation_rate", 0.0)
        if rate == 0:
            return
        if rate is None:
            rate = min(1 / len(self.space), LARGEST_DEFAULT_MUTATION_RATE)
        count = self.rng.binomial(genes.size, rate)
        row, column = np.divmod(self.rng.integers(genes.size, size=count), len(self.space))
        # Scales spread over two decades serve both the rough search and the final polish.
        step = self.rng.normal(0.0, MUTATION_STEP, count) * 0.01 ** self.rng.random(count)
        # A step smaller than one code would usually change nothing.
        least = self.space.integer[column] / np.maximum(self.space.span[column], 1.0)
        genes[row, column] += np.copysign(np.maximum(np.abs(step), least), step)

    def _keep_better(self, genes: Floats, costs: Floats) -> None:
        """One-to-one selection. A tie goes to the newcomer, so that plateaus are crossed."""
        better = costs <= self.costs
        self.genes[better], self.costs[better] = genes[better], costs[better]


def draw_excluding(rng: np.random.Generator, size: int, taken: list[Any]) -> Any:
    """(M,) indices below `size`, uniform over those not in that row of the (M,) `taken` arrays."""
    index = rng.integers(size - len(taken), size=len(taken[0]))
    for skipped in np.sort(taken, axis=0):
        index += index >= skipped
    return index
