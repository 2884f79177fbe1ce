"""Genetic algorithms: a real-coded one for general use, and a binary one with subpopulations."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Bools, Floats, Ints
from halo.optimisers.base import Optimiser
from halo.optimisers.space import Space

BLEND_REACH = 0.5
"""How far beyond its parents a child may fall: BLX-0.5 of Eshelman and Schaffer (1993)."""


class RealGa(Optimiser):
    """Tournaments, blend crossover, and the best of parents and children survive."""

    def _propose(self) -> Floats:
        entrants = self.rng.integers(self.population, size=(2, 2, self.population))
        winners = np.where(self.costs[entrants[0]] <= self.costs[entrants[1]], *entrants)
        mother, father = self.genes[winners]
        crossed = self.rng.random((self.population, 1)) < self.settings["crossover_rate"]
        blend = self._uniform() * (1 + 2 * BLEND_REACH) - BLEND_REACH
        children = mother + crossed * blend * self.space.towards(father, mother)
        self._mutate(children)
        return self.space.confine(children)

    def _select(self, genes: Floats, costs: Floats) -> None:
        pooled = np.concatenate([costs, self.costs])
        order = np.argsort(pooled, kind="stable")
        # Equal costs are nearly always the same point. Copies go last, or they would take over.
        repeated = np.concatenate([[False], pooled[order[1:]] == pooled[order[:-1]]])
        kept = order[np.argsort(repeated, kind="stable")[: self.population]]
        self.genes, self.costs = np.concatenate([genes, self.genes])[kept], pooled[kept]


def gene_bits(space: Space, continuous_bits: int) -> Ints:
    """(n,) length of each variable's binary string."""
    needed = np.ceil(np.log2(np.maximum(space.span, 2.0)))
    return np.where(space.integer, needed, continuous_bits).astype(np.int64)


class BinaryGa(Optimiser):
    """Bae and Choi (2022): one subpopulation per group, judged together by one cost.

    Each generation drops the worse half, refills it by two-point crossover over three
    chromosomes, and mutates only those children.
    """

    def _begin(self) -> None:
        bits = gene_bits(self.space, self.settings["bits"])
        self._first_bit = np.cumsum(bits) - bits
        self._variable = np.repeat(np.arange(len(bits)), bits)
        self._shift = np.cumsum(bits)[self._variable] - 1 - np.arange(bits.sum())
        self._levels = 2.0**bits
        codes = np.minimum(self.genes * self._levels, self._levels - 1).astype(np.int64)
        self.strings: Bools = (codes[:, self._variable] >> self._shift & 1).astype(bool)

    def _propose(self) -> Floats:
        ranked = self.strings[np.argsort(self.costs, kind="stable")]
        survivors = max(self.population // 2, 3)
        bit_group = self.space.group[self._variable]
        for group in np.unique(bit_group):
            own = bit_group == group
            ranked[survivors:, own] = self._offspring(ranked[:survivors, own])
        children = ranked[survivors:]
        children ^= self.rng.random(children.shape) < self.settings["mutation_rate"]
        self.strings = ranked
        codes = np.add.reduceat(ranked.astype(np.int64) << self._shift, self._first_bit, axis=1)
        genes: Floats = (codes + 0.5) / self._levels
        return genes

    def _offspring(self, parents: Bools) -> Bools:
        """Each child takes its head, middle and tail from three different parents."""
        count, length = self.population - len(parents), parents.shape[1]
        trio = self.rng.random((count, len(parents))).argpartition((0, 1, 2), axis=1)[:, :3]
        cuts = self.rng.integers(1, max(length, 2), size=(2, count, 1))
        crossed = self.rng.random((count, 1)) < self.settings["crossover_rate"]
        segment = (np.arange(length) >= cuts).sum(axis=0) * crossed
        return np.take_along_axis(parents, np.take_along_axis(trio, segment, axis=1), axis=0)

    def _select(self, genes: Floats, costs: Floats) -> None:
        self.genes, self.costs = genes, costs
