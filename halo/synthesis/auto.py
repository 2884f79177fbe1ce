"""The default method: convex and analytic starts, gradient descent, then a search on the codes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Floats
from drivers.backend import CONTINUOUS, Settings
from drivers.control import Control
from halo.goals.costs import score
from halo.goals.figures import limits_of, overshoot
from halo.goals.goal import Goal
from halo.goals.judge import Judge
from halo.goals.sampling import fine, natural_nulls_deg, sample_per_lobe
from halo.synthesis.anneal import Annealer
from halo.synthesis.convex import relax
from halo.synthesis.gradient import Descent
from halo.synthesis.problem import ErrorPower, Found
from halo.synthesis.starts import analytic_starts, edge_trials
from halo.synthesis.surrogate import Surrogate
from halo.synthesis.terms import Layout
from halo.synthesis.variables import Variables
from halo.synthesis.watch import Watch
from sim_backends.array.model import LinearModel

# Points for each lobe while exploring, polishing and annealing: on a cut, and on a sphere.
DENSITY = {True: (4.0, 16.0, 10.0), False: (2.5, 4.0, 4.0)}
EXPLORE_STEPS = 300
EXPLORE_ROWS = 60_000
"""Starts × rows explored at effort 1."""
ANNEAL_WORK = 6e9
"""Moves × rows at effort 1."""
MOVE_OVERHEAD_ROWS = 400
MOST_MOVES_IN_A_WALK = 1_500_000
QUICK = np.array([1.0, 3.0, 8.0, 8.0])
THOROUGH = np.array([3.0, 8.0, 20.0, 20.0, 50.0, 50.0, 120.0, 120.0, 120.0])
ROTATIONS = 24
FREEZE_SHARES = (0.4, 0.65, 0.8, 0.9, 0.95, 0.98)


@dataclass(frozen=True, eq=False)
class Candidate:
    cost: float
    settings: Settings
    layout: Layout
    polar: Floats | None = None


class Auto:
    """One search over patterns that share variables."""

    def __init__(
        self,
        model: LinearModel,
        goal: Goal,
        effort: float,
        rng: np.random.Generator,
        control: Control,
        error_power: ErrorPower | None,
    ) -> None:
        self.goal, self.effort, self.rng, self.control = goal, effort, rng, control
        self.error_power = error_power
        self.variables = Variables(model, goal)
        sampling = fine(goal) if goal.region.is_cut else sample_per_lobe(goal, 6)
        self.judge = Judge(goal, model, sampling)
        self.density = DENSITY[goal.region.is_cut]
        self.watch = Watch(control, self.judge, f"search {goal.patterns[0].name}")
        self.evaluations = 0
        channels = self.variables.channels
        self.coded = channels.phase_states != CONTINUOUS or channels.atten_states > 1
        self._error = error_power and np.sqrt(
            [error_power(sampling.directions, f) for f in goal.frequencies]
        )

    def _descent(self, layout: Layout) -> Descent:
        surrogate = Surrogate(self.judge, self.variables, layout, self.error_power)
        return Descent(surrogate, self.variables, self.control)

    def _judged(self, settings: Settings, layout: Layout, polar: Floats | None = None) -> Candidate:
        """The best of M candidates, by the goal's own definitions."""
        powers = self.judge.predicted_power(settings)
        if self._error is not None:
            for power in powers:
                low = power < 0.1 * power.max(axis=-1, keepdims=True)
                power[:] = (np.sqrt(power) + self._error * low) ** 2
        cost = score(self.judge, settings, powers).cost
        self.evaluations += len(cost)
        beams, best = len(self.goal.beams), int(cost.argmin())
        return Candidate(
            float(cost[best]), settings[best * beams : (best + 1) * beams], layout, polar
        )

    def _ideal(self, polar: Floats, layout: Layout, cost: float) -> Candidate:
        """On continuous channels the true cost is known now; on a code grid it is still to come."""
        if self.coded:
            return Candidate(cost, self.variables.realise(polar[None]), layout, polar)
        polar = polar.copy()
        amplitudes = polar[self.variables.phases :]
        amplitudes /= amplitudes.max(initial=1e-30)
        candidate = self._judged(self.variables.realise(polar[None]), layout, polar)
        self.watch.offer(candidate.cost, candidate.settings)
        return candidate

    def _polished(self, descent: Descent, polar: Floats, stages: Floats, steps: int) -> Candidate:
        before = descent.evaluations
        polar, cost = descent.polish(polar, stages, steps)
        self.evaluations += descent.evaluations - before
        return self._ideal(polar, descent.surrogate.layout, cost)

    def _explored(self, seeds: list[Floats], convex: bool) -> list[Candidate]:
        """The most promising basins for each place where the sidelobes might start."""
        edges = edge_trials(self.goal)
        found = []
        for number, edge in enumerate(edges):
            self.watch.advance(0.3 * number / len(edges))
            descent = self._descent(Layout(self.density[0], (edge, edge)))
            rows = descent.surrogate.rows * (1 + len(self.variables) / 200)
            hard = any(pattern.shape != "pencil" for pattern in self.goal.patterns)
            count = int(self.effort * EXPLORE_ROWS * (4 if hard else 1) / rows / len(edges))
            starts = np.vstack([*seeds, analytic_starts(self.variables, max(count, 1), self.rng)])
            keep = max(1, min(round(self.effort * (24 if hard else 8) / len(edges)), count // 4))
            if convex or len(starts) < 4:
                starts = starts[:1]
            else:
                starts, cost = descent.explore(starts, EXPLORE_STEPS * (2 if hard else 1))
                self.evaluations += descent.evaluations
                starts = starts[np.argsort(cost)[:keep]]
            if descent.surrogate.dense:
                descent = self._descent(Layout(2 * self.density[0], (edge, edge)))
            found += [self._polished(descent, start, QUICK, 60) for start in starts]
        return sorted(found, key=lambda candidate: candidate.cost)

    def _tightened(self, candidate: Candidate) -> Layout | None:
        """A layout that asks for as much more as the fine grid says the terms missed."""
        extra: dict[str, float] = {}
        found = self.judge.figures(candidate.settings)
        for pattern, by_frequency in zip(self.goal.patterns, found, strict=True):
            for limits, figures in zip(pattern.limits, by_frequency, strict=True):
                for name, limit in limits_of(limits, figures).items():
                    if (
                        name not in figures
                        or (over := overshoot(name, figures[name], limit)[0]) <= 0
                    ):
                        continue
                    null = natural_nulls_deg(self.goal, pattern, np.zeros(1)).min()
                    worth = (
                        {"hpbw_deg": 7 / limit, "pointing_deg": 50 * limit / null**2}
                        if limit
                        else {}
                    )
                    extra[name] = max(
                        extra.get(name, 0.0), min(1.3 * over * worth.get(name, 1), 0.5)
                    )
        extra.pop("sll_db", None)
        before = candidate.layout.tighten_db
        tighten = {name: before.get(name, 0) + extra.get(name, 0) for name in {*before, *extra}}
        return replace(candidate.layout, tighten_db=tighten) if extra else None

    def _refined(self, candidate: Candidate) -> Candidate:
        """Converge on a dense grid, then move the sidelobes' edges while that helps."""

        def again(start: Candidate, layout: Layout, stages: Floats) -> Candidate:
            assert start.polar is not None
            descent = self._descent(replace(layout, per_lobe=self.density[1]))
            trial = self._polished(descent, start.polar, stages, 150)
            for _ in range(0 if self.coded else 2):
                if (tighter := self._tightened(trial)) is not None and trial.polar is not None:
                    trial = self._polished(self._descent(tighter), trial.polar, stages[2:], 150)
            return trial

        best = again(candidate, candidate.layout, THOROUGH[: 4 if self.coded else None])
        trials = edge_trials(self.goal)
        if len(trials) > 1 and not self.coded:
            step = (trials[1] - trials[0]) / 2
            for change in np.array([[1, 1], [-1, -1], [1, -1], [-1, 1], [0.5, 0.5], [-0.5, -0.5]]):
                edge = np.array(best.layout.edge) + step * change
                trial = again(best, Layout(0, (edge[0], edge[1])), THOROUGH[1:-1])
                best = min(best, trial, key=lambda each: each.cost)
        return best if self.coded else min(best, candidate, key=lambda each: each.cost)

    def _rounded(self, candidate: Candidate) -> Candidate:
        """The common phase is free, and decides how the weights fall on the code grid."""
        assert candidate.polar is not None
        count = ROTATIONS if self.goal.region.is_cut else 1
        polar = np.repeat(candidate.polar[None], count, axis=0)
        # An irrational share of a turn never lands on the same grid offset twice.
        polar[:, : self.variables.phases] += 2 * np.pi * 0.381966 * np.arange(count)[:, None]
        return self._judged(self.variables.realise(polar), candidate.layout)

    def _frozen_by_degrees(self, candidate: Candidate) -> Candidate:
        """For arrays too large to anneal: round some variables, and let the rest make up for it."""
        variables, descent = self.variables, self._descent(candidate.layout)
        assert candidate.polar is not None
        polar, frozen = candidate.polar, np.zeros(len(variables), bool)
        for share in FREEZE_SHARES:
            self.watch.advance(0.5 + share / 2)
            weights = variables.channels.weights(variables.realise(polar[None]))
            change = variables.polar(weights[None])[0] - polar
            change[: variables.phases] = np.angle(np.exp(1j * change[: variables.phases]))
            miss = np.abs(change) / np.append(np.ones(variables.phases), polar[variables.phases :])
            joining = ~frozen & (miss <= np.quantile(np.where(frozen, 0, miss), share))
            polar, frozen = polar + change * joining, frozen | joining
            polar = descent.polish(polar, np.array([2.0]), 25, frozen)[0]
        self.evaluations += descent.evaluations
        return self._judged(variables.realise(polar[None]), candidate.layout)

    def _annealer(self, layout: Layout) -> Annealer | None:
        dense = replace(layout, per_lobe=self.density[2])
        surrogate = Surrogate(self.judge, self.variables, dense, self.error_power, merged=False)
        return Annealer(surrogate, self.variables) if surrogate.dense else None

    def _on_codes(self, ideal: list[Candidate], given: list[Candidate]) -> Candidate:
        pool = given + [self._rounded(candidate) for candidate in ideal]
        annealers: dict[int, Annealer | None] = {}
        spent = walks = 0
        while spent < self.effort * ANNEAL_WORK:
            self.control.checkpoint()
            best = min(pool, key=lambda each: each.cost)
            self.watch.offer(best.cost, best.settings)
            self.watch.advance(0.5 + 0.5 * spent / (self.effort * ANNEAL_WORK))
            # Each start has its turn; after that every second walk continues from the best.
            fresh = walks < len(pool) or walks % 2
            start = pool[walks % len(pool)] if fresh else best
            if id(start.layout) not in annealers:
                annealers[id(start.layout)] = self._annealer(start.layout)
            annealer = annealers[id(start.layout)]
            if annealer is None:
                return min([best, self._frozen_by_degrees(ideal[0])], key=lambda each: each.cost)
            work = annealer.tables.columns[0].size // 2 + MOVE_OVERHEAD_ROWS
            work *= max(1, len(self.variables.beam) // len(self.variables))
            moves = min(MOST_MOVES_IN_A_WALK, 150 * len(self.variables) ** 2 + 20_000)
            moves = int(min(moves, self.effort * ANNEAL_WORK / work / 4)) + 1
            warmest = float(self.rng.choice(WARMTH))
            result = self._judged(
                annealer.run(start.settings, moves, warmest, self.rng), start.layout
            )
            self.evaluations += moves
            spent, walks = spent + moves * work, walks + 1
            place = next(number for number, each in enumerate(pool) if each is start)
            if result.cost < start.cost:
                pool[place] = result
            if len(annealers) < 4 * len(pool) and (tighter := self._tightened(result)):
                self._keep.append(tighter)
                pool[place] = replace(pool[place], layout=tighter)
        return min(pool, key=lambda each: each.cost)

    def run(self, start: Settings | None) -> Found:
        self._keep: list[Layout] = []
        variables = self.variables
        plain = Layout(self.density[1], (edge_trials(self.goal)[0],) * 2)
        given = [self._judged(variables.steered, plain)]
        if not len(variables):
            return Found(given[0].settings, given[0].cost, self.evaluations)
        bound = None
        if start is not None:
            start = variables.settings(variables.point(start))
            seeds = [variables.polar(variables.channels.weights(start)[None])]
            ideal = self._explored(seeds, convex=True)
            given.append(self._judged(start, ideal[0].layout))
        else:
            relaxed = [relax(self.judge, variables, n) for n in range(len(self.goal.patterns))]
            weights = variables.weights.copy()
            for pattern, each in zip(self.goal.patterns, relaxed, strict=True):
                if each is not None:
                    weights[pattern.beams[0]] = each.weights
            bounds = [each.bound_db for each in relaxed if each and np.isfinite(each.bound_db)]
            bound = max(bounds, default=None)
            seeds = [variables.polar(weights[None])] if any(relaxed) else []
            ideal = self._explored(seeds, all(relaxed) and self.goal.freedom.amplitude != "fixed")
        finalists = []
        for number, candidate in enumerate(ideal[: max(1, round(3 * min(self.effort, 4)))]):
            self.watch.advance(0.3 + (0.2 if self.coded else 0.7) * number / len(ideal[:12]))
            finalists.append(self._refined(candidate))
        if self.coded:
            finalists = [self._on_codes(finalists + ideal[len(finalists) : 6], given[1:])]
        best = min(finalists + given, key=lambda each: each.cost)
        self.watch.offer(best.cost, best.settings)
        self.watch.advance(1.0)
        return Found(best.settings, best.cost, self.evaluations, bound)


WARMTH = (0.03, 0.08, 0.2)
