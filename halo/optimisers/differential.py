"""Differential evolution (Storn and Price 1997) and its variants."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from drivers.arrays import Bools, Floats, Ints
from halo.optimisers.base import Optimiser, draw_excluding

JADE_SPREAD = 0.1


class _De(Optimiser):
    @abstractmethod
    def _mutant(self) -> Floats:
        """(M, n) donor vectors."""

    def _cross(self, mutant: Floats) -> Floats:
        return self._binomial(mutant, self._scheduled("cr"))

    def _binomial(self, mutant: Floats, rate: float | Floats) -> Floats:
        return np.where(self._with_one_forced(self._uniform() < rate), mutant, self.genes)

    def _with_one_forced(self, from_mutant: Bools) -> Bools:
        forced = self.rng.integers(len(self.space), size=self.population)
        from_mutant[np.arange(self.population), forced] = True
        return from_mutant

    def _difference(self, first: Ints, second: Ints) -> Floats:
        return self.space.towards(self.genes[first], self.genes[second])

    def _towards_top(self) -> Floats:
        """(M, n) steps to a member drawn from the best `top` share."""
        return self.space.towards(self.genes[self._draw_top()], self.genes)

    def _propose(self) -> Floats:
        free = self.space.wrap(self._cross(self._mutant()))
        # Halfway to the wall, as clipping would pile members on it and zero their differences.
        out = np.flatnonzero((free < 0.0) | (free > 1.0))
        free.flat[out] = 0.5 * ((free.flat[out] > 1.0) + self.genes.flat[out])
        return free

    def _select(self, genes: Floats, costs: Floats) -> None:
        self._keep_better(genes, costs)


class DeRand(_De):
    """DE/rand/1/bin."""

    def _mutant(self) -> Floats:
        base, first, second = self._others(3)
        return self.genes[base] + self._scheduled("f") * self._difference(first, second)


class DeBest(_De):
    """DE/best/1/bin."""

    def _mutant(self) -> Floats:
        step = self._scheduled("f") * self._difference(*self._others(2))
        mutant: Floats = self.genes[self.costs.argmin()] + step
        return mutant


class DeCurrentToBest(_De):
    """DE/current-to-best/1/bin, where "best" is drawn from the `top` share (0 for the best)."""

    def _mutant(self) -> Floats:
        step = self._scheduled("f") * self._difference(*self._others(2))
        mutant: Floats = self.genes + self._scheduled("f_best") * self._towards_top() + step
        return mutant


class DeRbm2sx(DeCurrentToBest):
    """DE_rBM_2SX (PIER M 22, 2012): the trial also inherits from the member nearest in cost.

    A draw below `cr1` keeps the member's own gene and one above `cr2` takes that neighbour's.
    """

    def _cross(self, mutant: Floats) -> Floats:
        order = np.argsort(self.costs, kind="stable")
        with np.errstate(invalid="ignore"):
            gaps = np.diff(self.costs[order])
        downward = np.concatenate([[False], gaps[:-1] <= gaps[1:], [True]])
        closest = np.empty_like(order)
        closest[order] = order[np.arange(self.population) + np.where(downward, -1, 1)]
        draw = self._uniform()
        own, neighbour = draw < self._scheduled("cr1"), draw > self._scheduled("cr2")
        inherited = np.where(own, self.genes, self.genes[closest])
        return np.where(self._with_one_forced(~(own | neighbour)), mutant, inherited)


class Jade(_De):
    """JADE with its archive (Zhang and Sanderson 2009). `f` and `cr` are where the means start."""

    def _begin(self) -> None:
        self.mean_f, self.mean_cr = self._scheduled("f"), self._scheduled("cr")
        self.archive = self.genes[:0].copy()

    def _mutant(self) -> Floats:
        # A Cauchy draw limited to positive values, by its inverse distribution function.
        angle = self.rng.uniform(np.arctan(-self.mean_f / JADE_SPREAD), np.pi / 2, self.population)
        self._f = np.minimum(self.mean_f + JADE_SPREAD * np.tan(angle), 1.0)
        pool = np.concatenate([self.genes, self.archive])
        (first,) = self._others(1)
        second = draw_excluding(self.rng, len(pool), [np.arange(self.population), first])
        step = self._towards_top() + self.space.towards(self.genes[first], pool[second])
        mutant: Floats = self.genes + self._f[:, None] * step
        return mutant

    def _cross(self, mutant: Floats) -> Floats:
        self._cr = np.clip(self.rng.normal(self.mean_cr, JADE_SPREAD, self.population), 0.0, 1.0)
        return self._binomial(mutant, self._cr[:, None])

    def _select(self, genes: Floats, costs: Floats) -> None:
        won = costs < self.costs
        if won.any():
            rate, f = self.settings["adaptation"], self._f[won]
            self.mean_cr += rate * float(self._cr[won].mean() - self.mean_cr)
            self.mean_f += rate * float((f**2).sum() / f.sum() - self.mean_f)
            archive = np.concatenate([self.archive, self.genes[won]])
            self.archive = archive[self.rng.permutation(len(archive))[: self.population]]
        self._keep_better(genes, costs)
