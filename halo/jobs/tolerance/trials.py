"""One set of codes on many imperfect copies of an array, and the theory to check them against.

Each channel gets a gain error, normal in dB, and a normal phase error. Each element fails on its
own, after the feed. A copy keeps its errors for every beam and frequency.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from drivers.arrays import Bools, Complexes, Floats, total_power
from drivers.backend import Settings
from drivers.directions import Directions
from halo.goals.evaluator import PatternEvaluator, PowerBudget, milliwatt, reference_power
from halo.goals.figures import POWER_FIGURES, Figures, Scales, figures
from halo.goals.goal import Goal
from halo.goals.sampling import Sampling, fine, sample_per_lobe
from sim_backends.array.model import ArrayModel
from sim_backends.array.power import power_matrix

NEPERS_PER_DB = np.log(10) / 20
POINTS_PER_LOBE_ON_SPHERE = 8


@dataclass(frozen=True, eq=False)
class ErrorModel:
    gain_sigma_db: float
    phase_sigma_deg: float
    survival: Floats
    """(N,) the chance that each element works."""

    def draw(self, seed: int, trial: int, channels: int) -> tuple[Complexes, Bools]:
        """(C,) error factors and (N,) working elements, set by the seed and trial alone."""
        rng = np.random.default_rng([seed, trial])
        gain, phase = rng.normal(size=(2, channels))
        exponent = (
            NEPERS_PER_DB * self.gain_sigma_db * gain
            + 1j * np.radians(self.phase_sigma_deg) * phase
        )
        return np.exp(exponent), rng.random(len(self.survival)) < self.survival

    @property
    def moments(self) -> tuple[float, float]:
        """The squared mean and the variance of an error factor."""
        gain = (NEPERS_PER_DB * self.gain_sigma_db) ** 2
        squared_mean = float(np.exp(gain - np.radians(self.phase_sigma_deg) ** 2))
        return squared_mean, float(np.exp(2 * gain)) - squared_mean


@dataclass(frozen=True, eq=False)
class NominalDesign:
    """(B, C) codes, the best knowledge of the array that they drive, and their goal."""

    model: ArrayModel
    goal: Goal
    beams: Settings

    def sampling(self) -> Sampling:
        if self.goal.region.is_cut:
            return fine(self.goal)
        return sample_per_lobe(self.goal, POINTS_PER_LOBE_ON_SPHERE)

    def weights(self, frequency: int = 0) -> Complexes:
        """(patterns, C)"""
        return self.model.channels.weights(self.goal.pattern_settings(self.beams), frequency)

    @property
    def elements(self) -> ArrayModel:
        """The model behind the feed: it takes (S, N) element drives as its weights."""
        count = len(self.model.positions_m)
        return replace(self.model, feed=None, channels=replace(self.model.channels, count=count))

    @property
    def faultless(self) -> tuple[Complexes, Bools]:
        """The errors and working elements of one perfect copy."""
        channels, elements = self.model.channels.count, len(self.model.positions_m)
        return np.ones((1, channels), complex), np.ones((1, elements), bool)

    def field(self, factors: Complexes, working: Bools, directions: Directions) -> Complexes:
        """(S, D, P) of the first pattern and frequency, for (S, C) errors and (S, N) elements."""
        drive = self.model.excitation(self.weights()[0] * factors) * working
        return self.elements.field(drive, directions)

    def figures(self, factors: Complexes, working: Bools) -> list[list[Figures]]:
        """[pattern][frequency] for S copies. Level is against the faultless array."""
        model, goal, sampling = self.model, self.goal, self.sampling()
        judge = PatternEvaluator(goal, model, sampling)
        found: list[list[Figures]] = [[] for _ in goal.patterns]
        for f in goal.frequencies:
            powered = any(goal.needs(pattern, f, *POWER_FIGURES) for pattern in goal.patterns)
            integrable = powered and model.radiators.covers_sphere
            matrix = power_matrix(self.elements, f) if integrable else None
            for number, weights in enumerate(self.weights(f)):
                pattern, erred = goal.patterns[number], weights * factors
                fed = model.excitation(erred, f)
                drive = fed * working
                power = total_power(self.elements.field(drive, sampling.directions, f))
                scales = Scales(reference_power(model, goal, pattern, f))
                if powered:
                    out = None if matrix is None else ((drive.conj() @ matrix) * drive).sum(1).real
                    # What a dead element would have taken is lost, as in a feed.
                    budget = PowerBudget(total_power(erred), total_power(drive), out)
                    scales = budget.scales(scales.reference, milliwatt(goal, model, f))
                # A copy with every element dead has no lobes; its NaN figures then fail.
                with np.errstate(divide="ignore", invalid="ignore"):
                    along = figures(pattern, sampling.grids[number], power, scales)
                    found[number].append(along | judge.modelled_on(self.elements, number, f, drive))
        return found


def error_floor(
    design: NominalDesign, errors: ErrorModel, directions: Directions
) -> tuple[Floats, Floats]:
    """The variance of the field, averaged over directions, as (C,) and (N,) contributions.

    The first come from channel errors and the second from failures. This is the mean sidelobe
    floor of Ruze (1952), extended to unequal element patterns and a feed network; it is exact.
    """
    squared_mean, variance = errors.moments
    weights, survival = design.weights()[0], errors.survival
    feed = None if design.model.feed is None else design.model.feed[0]
    manifold = design.elements.manifold(directions)
    seen = manifold * survival if feed is None else (manifold * survival) @ feed
    power = np.abs(weights) ** 2
    by_channel = variance * power * (np.abs(seen) ** 2).sum(axis=1).mean(axis=0)
    drive_power = squared_mean * np.abs(design.model.excitation(weights[None])[0]) ** 2
    drive_power += variance * (power if feed is None else np.abs(feed) ** 2 @ power)
    element_power = (np.abs(manifold) ** 2).sum(axis=1).mean(axis=0)
    return by_channel, survival * (1 - survival) * drive_power * element_power
