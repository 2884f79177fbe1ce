"""Gauss-Newton on the posterior, learning the noise and the prior's sizes as it goes.

Sizes follow MacKay's (1992) evidence update. Uncertainty comes from posterior draws, each the
solution for a freshly perturbed data set and prior (Papandreou and Yuille 2010). The same draws
count the parameters that the data determine.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.fit.basis import GAIN, TYPICAL_SIZE
from calibration.fit.problem import LEAKS, Linearised, Normal, Problem, split, table_sizes
from drivers.arrays import Complexes, Floats, Ints

TYPICAL_STATE_ERROR = 0.07
SHARED_STATE_ERROR = 0.2
TYPICAL_LEAKAGE = 0.03
"""Against the strongest RMS field that was read."""
PRIOR_DOF = 2.0
"""How many well-determined parameters the typical sizes are worth."""
NOISE_FLOOR = 1e-9
"""Against the mean power read. It keeps a noise-free simulator from making the system singular."""
MOST_ROUNDS = 30
SETTLED = 0.03
COUNTING_DRAWS = 2
DRAW_STREAM = 0x7477696E


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The unknowns and everything learnt about their sizes."""

    unknowns: Complexes
    prior_mean: Complexes
    prior_variance: Floats
    typical_variance: Floats
    """What the prior variance returns to where the readings say nothing."""
    noise_power: float
    """All that the model leaves unexplained in one reading, misfit included."""
    spare: float = 0.0
    """Readings beyond the parameters that they determine."""


def first_estimate(
    problem: Problem, groups: Ints, gain: Complexes, noise_power: float, state_error: float
) -> MapEstimate:
    """Gains alone, with every other unknown at zero."""
    channels = problem.channels
    tables = channels.count * sum(table_sizes(channels))
    unknowns = np.zeros(LEAKS + groups.size + tables, complex)
    variance = np.full(len(unknowns), state_error**2)
    # Channels that the probe hardly sees have no say in what a typical gain is.
    exposure = problem.grams[:, 0, 0].real
    typical_power = np.average(np.abs(gain) ** 2, weights=exposure + 1e-300) + 1e-300
    split(unknowns, channels)[0][:, 0] = gain
    split(variance, channels)[0][:] = typical_power * TYPICAL_SIZE[groups] ** 2
    variance[:LEAKS] = TYPICAL_LEAKAGE**2 * problem.samples.mean_power().max()
    return MapEstimate(unknowns, np.zeros_like(unknowns), variance, variance, noise_power)


def refine(
    problem: Problem,
    groups: Ints,
    estimate: MapEstimate,
    least_noise: float,
    errors: Sequence[Complexes | None],
    checkpoint: Callable[[], None],
) -> MapEstimate:
    """The most probable unknowns. `least_noise` is the receiver's noise power where known.

    `errors` are the draws of an earlier fit, or None for each, to start from.
    """
    least_noise = max(least_noise, NOISE_FLOOR * float(problem.samples.mean_power().mean()))
    estimate = replace(estimate, noise_power=max(estimate.noise_power, least_noise))
    at = Linearised(problem, estimate.unknowns, estimate.noise_power)
    draws = [
        PosteriorDraw(at, number, start) for number, start in enumerate(errors[:COUNTING_DRAWS])
    ]
    for _ in range(MOST_ROUNDS):
        checkpoint()
        normal = Normal(at, estimate.noise_power, estimate.prior_variance)
        unknowns, moved, gained = _step(at, normal, estimate)
        used = np.mean([draw.determined(at, normal, estimate) for draw in draws], axis=0)
        before = estimate
        estimate = _learn(problem, groups, replace(estimate, unknowns=unknowns), normal, used)
        spare = max(problem.samples.count - float(used.sum()), 0.0)
        noise_power = (moved.residual_energy + PRIOR_DOF * before.noise_power) / (spare + PRIOR_DOF)
        estimate = replace(estimate, noise_power=max(noise_power, least_noise), spare=spare)
        at = moved
        change = abs(np.log(estimate.noise_power / before.noise_power))
        if change < SETTLED and gained < SETTLED * max(float(used.sum()), 1.0):
            break
    return estimate


def draw_errors(
    problem: Problem,
    estimate: MapEstimate,
    errors: Sequence[Complexes | None],
    checkpoint: Callable[[], None],
) -> tuple[Complexes, Floats]:
    """(draws, unknowns) draws of the estimate's error, and each table entry's variance."""
    at = Linearised(problem, estimate.unknowns, estimate.noise_power)
    normal = Normal(at, estimate.noise_power, estimate.prior_variance)
    draws = []
    for number, start in enumerate(errors):
        checkpoint()
        draws.append(PosteriorDraw(at, number, start).error(at, normal, estimate))
    # A few draws give a rough variance for one entry but a good one for a whole table.
    variance = normal.lone_variance.copy()
    drawn = split(np.mean(np.abs(draws) ** 2, axis=0), problem.channels)
    for lone, seen in zip(split(variance, problem.channels)[1:], drawn[1:], strict=True):
        if lone.size:
            lone *= (seen / lone).mean(axis=1, keepdims=True)
    return np.stack(draws), variance


def _step(
    at: Linearised, normal: Normal, estimate: MapEstimate
) -> tuple[Complexes, Linearised, float]:
    """One Gauss-Newton step, shortened until it helps, and the log-probability gained."""

    def cost(point: Linearised, unknowns: Complexes) -> float:
        prior = np.abs(unknowns - estimate.prior_mean) ** 2 / estimate.prior_variance
        return point.residual_energy / estimate.noise_power + float(prior.sum())

    pull = (estimate.unknowns - estimate.prior_mean) / estimate.prior_variance
    at = Linearised(at.problem, estimate.unknowns, estimate.noise_power)
    step = normal.solve(at.backward(at.residuals) / estimate.noise_power - pull, tolerance=0.3)
    before = cost(at, estimate.unknowns)
    for length in 0.5 ** np.arange(6):
        unknowns = estimate.unknowns + length * step
        moved = Linearised(at.problem, unknowns, estimate.noise_power)
        if (after := cost(moved, unknowns)) < before:
            return unknowns, moved, before - after
    return estimate.unknowns, at, 0.0


class PosteriorDraw:
    """One fixed perturbation of the readings and the prior, and the error that it causes."""

    def __init__(self, at: Linearised, number: int, start: Complexes | None) -> None:
        # Drawn in this order, it stays the same for old readings when new ones are added.
        rng = np.random.default_rng([DRAW_STREAM, number])
        self._prior = np.exp(2j * np.pi * rng.random(at.size))
        self._readings = [np.exp(2j * np.pi * rng.random(p.read.shape)) for p in at.patches]
        self._error = start

    def error(self, at: Linearised, normal: Normal, estimate: MapEstimate) -> Complexes:
        right = at.backward(at.seen(self._readings)) / np.sqrt(estimate.noise_power)
        right += self._prior / np.sqrt(estimate.prior_variance)
        if self._error is None:
            # From the prior's own draw, so that a solve cut short overstates the error.
            self._error = normal.constrain(self._prior * np.sqrt(estimate.prior_variance))
        self._error = normal.solve(right, tolerance=max(0.05, 1e-3 * at.size), start=self._error)
        return self._error

    def determined(self, at: Linearised, normal: Normal, estimate: MapEstimate) -> Floats:
        """For each unknown, a rough value of 1 − posterior variance / prior variance."""
        whitened = self.error(at, normal, estimate) / np.sqrt(estimate.prior_variance)
        free = normal.constrain(self._prior.copy())
        share: Floats = ((free - whitened) * free.conj()).real
        return share


def _learn(
    problem: Problem, groups: Ints, estimate: MapEstimate, normal: Normal, used: Floats
) -> MapEstimate:
    """New prior sizes: each group's energy over the number of its parameters in use."""
    mean, variance = estimate.prior_mean.copy(), estimate.prior_variance.copy()
    values, means, variances, typicals, useds, lones = (
        split(vector, problem.channels)
        for vector in (
            estimate.unknowns,
            mean,
            variance,
            estimate.typical_variance,
            used,
            normal.lone_variance,
        )
    )
    leak_power = np.abs(estimate.unknowns[:LEAKS]) ** 2
    variance[:LEAKS] = np.maximum(leak_power, estimate.typical_variance[:LEAKS])
    for group in np.unique(groups[groups != GAIN]):
        member = groups == group
        energy = (np.abs(values[0][member]) ** 2).sum() + PRIOR_DOF * typicals[0][member][0]
        variances[0][member] = energy / (max(useds[0][member].sum(), 0.0) + PRIOR_DOF)
    for part in problem.states:
        own = values[part] - means[part]
        share = 1 - lones[part] / variances[part]
        share *= np.clip(useds[part].sum() / (share.sum() + 1e-9), 0.0, 1.0)
        # Each channel has its own size, so that one with a stuck bit does not loosen the rest.
        energy, count = (np.abs(own) ** 2).sum(axis=1), share.sum(axis=1)
        usual = np.median(
            (energy + PRIOR_DOF / len(own) * typicals[part][:, 0]) / (count + PRIOR_DOF / len(own))
        )
        # Channels are built alike, so what they share (phase against attenuation, above all)
        # becomes the mean of each.
        trust = (share / variances[part]).sum(axis=0)
        shared = (means[part][0] * trust + (own / variances[part]).sum(axis=0)) / (
            trust + SHARED_STATE_ERROR**-2
        )
        if len(own) > 2 and count.sum() > 2 * own.shape[1]:
            means[part][:] = shared
        variances[part][:] = ((energy + 2 * PRIOR_DOF * usual) / (count + 2 * PRIOR_DOF))[:, None]
    return replace(estimate, prior_mean=normal.constrain(mean), prior_variance=variance)
