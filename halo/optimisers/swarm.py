"""Particle swarms. `genes` and `costs` hold each particle's personal best."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from drivers.arrays import Floats, Ints
from halo.optimisers.base import Optimiser


class _Swarm(Optimiser):
    def _begin(self) -> None:
        self.position = self.genes.copy()
        self.velocity = 0.5 * self.space.towards(self.rng.permutation(self.genes), self.genes)

    @abstractmethod
    def _pull(self) -> Floats:
        """(M, n) change of velocity."""

    def _propose(self) -> Floats:
        inertia = self._scheduled("inertia")
        tied = self.settings["velocity_limit"] == "inertia"
        limit = inertia if tied else self._scheduled("velocity_limit")
        self.velocity = np.clip(inertia * self.velocity + self._pull(), -limit, limit)
        free = self.position + self.velocity
        self._mutate(free)
        free = self.space.wrap(free)
        self.position = np.clip(free, 0.0, 1.0)
        hit = free != self.position
        if self.settings["walls"] == "absorbing":
            self.velocity[hit] = 0.0
        else:
            self.velocity[hit] *= -1.0
            self.position = 2.0 * self.position - free
        return self.position

    def _select(self, genes: Floats, costs: Floats) -> None:
        self._keep_better(genes, costs)


class Pso(_Swarm):
    """Inertia-weight PSO (Shi and Eberhart 1998). The leader is drawn from the `top` share."""

    def _pull(self) -> Floats:
        own = self.space.towards(self.genes, self.position)
        social = self.space.towards(self.genes[self._draw_top()], self.position)
        own *= self._scheduled("c1") * self._uniform()
        social *= self._scheduled("c2") * self._uniform()
        return own + social


class Clpso(_Swarm):
    """Comprehensive learning PSO (Liang, Qin, Suganthan and Baskar 2006).

    Each variable of a particle follows some particle's personal best. The paper skips particles
    that leave the space; here they meet a wall, so that every generation is a full batch.
    """

    def _begin(self) -> None:
        super()._begin()
        self.exemplar = self._draw_exemplars()
        self.stalled = np.zeros(self.population, dtype=int)

    def _draw_exemplars(self) -> Ints:
        count, size = self.genes.shape
        own = np.arange(count)[:, None]
        chance = 0.05 + 0.45 * np.expm1(10 * own / (count - 1)) / np.expm1(10)
        learns = self._uniform() < chance
        alone = np.flatnonzero(~learns.any(axis=1))
        learns[alone, self.rng.integers(size, size=len(alone))] = True
        first, second = (own + self.rng.integers(1, count, size=(2, count, size))) % count
        teacher = np.where(self.costs[first] <= self.costs[second], first, second)
        return np.where(learns, teacher, own)

    def _pull(self) -> Floats:
        stale = self.stalled >= self.settings["refresh_gap"]
        if stale.any():
            self.exemplar[stale] = self._draw_exemplars()[stale]
            self.stalled[stale] = 0
        target = np.take_along_axis(self.genes, self.exemplar, axis=0)
        return self._scheduled("c1") * self._uniform() * self.space.towards(target, self.position)

    def _select(self, genes: Floats, costs: Floats) -> None:
        self.stalled = np.where(costs < self.costs, 0, self.stalled + 1)
        self._keep_better(genes, costs)
