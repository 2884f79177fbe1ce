"""The readings as a function of the unknowns, and that function linearised.

    reading = Σ_channels weight(codes) × (1 + phase error) × (1 + attenuator error) × pattern
              + leakage

The unknowns are one complex vector: the leakage past the array in each polarisation, pattern
coefficients (C, K), then the relative errors of the phase states (C, states) and of the
attenuation states. No Jacobian is ever formed, so a step costs a few predictions of the readings.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from calibration.fit.basis import Terms
from calibration.fit.samples import Samples, amplitude
from drivers.arrays import Complexes, Floats, Ints, Numbers
from sim_backends.array.channels import Channels

LEAKS = 2
SETTLED_STEPS = 4
MOST_STEPS = 400


def table_sizes(channels: Channels) -> tuple[int, int]:
    """The states that a fit estimates. A continuous or absent control has none."""
    phase, atten = channels.phase_states, channels.atten_states
    return (phase if phase > 1 else 0), (atten if atten > 1 else 0)


def split(vector: Numbers, channels: Channels) -> list[Numbers]:
    """Views of all but the leakage: (C, K), (C, phase states) and (C, attenuation states)."""
    count = channels.count
    phase, atten = (count * size for size in table_sizes(channels))
    parts = np.split(vector, [LEAKS, len(vector) - phase - atten, len(vector) - atten])[1:]
    return [part.reshape(count, len(part) // count) for part in parts]


class Problem:
    """What stays fixed while the unknowns move."""

    def __init__(self, samples: Samples, terms: Terms, channels: Channels, frequency: int) -> None:
        self.samples, self.terms, self.channels = samples, terms, channels
        self.nominal_weights = channels.weights(samples.settings, frequency)
        self.drive = samples.drive(self.nominal_weights)
        each = np.arange(channels.count)
        self.states: dict[int, Ints] = {
            control: each * size + codes.astype(int)
            for control, (size, codes) in enumerate(
                zip(
                    table_sizes(channels),
                    (samples.settings.phase, samples.settings.atten),
                    strict=True,
                ),
                start=1,
            )
            if size
        }
        """For each part of the unknowns that is a table: the (S, C) entry that a setting uses."""
        self.polarisation = [patch.points % samples.polarisations for patch in samples.patches]
        self.leak_information = np.zeros(LEAKS)
        self.leak_information[: samples.polarisations] = (
            samples.visits().reshape(-1, samples.polarisations).sum(axis=0)
        )
        points = np.concatenate([patch.points for patch in samples.patches])
        self.scatter = csr_array(
            (np.ones(len(points), complex), (points, np.arange(len(points)))),
            shape=(samples.points, len(points)),
        )

    @cached_property
    def grams(self) -> Complexes:
        """(C, K, K): what the readings say of each channel's pattern, were the others known."""
        terms = (self.terms.of_channel(c) for c in range(self.channels.count))
        return np.stack([(t.conj().T * self.drive[:, c]) @ t for c, t in enumerate(terms)])

    def factors(self, unknowns: Complexes) -> dict[int, Complexes]:
        parts = split(unknowns, self.channels)
        return {part: 1 + parts[part].take(entry) for part, entry in self.states.items()}


class Linearised:
    """The problem at one value of the unknowns."""

    def __init__(self, problem: Problem, unknowns: Complexes, noise_power: float) -> None:
        self.problem, self.patches = problem, problem.samples.patches
        self.size = len(unknowns)
        self._factors = problem.factors(unknowns)
        self.weights = problem.nominal_weights.copy()
        for factor in self._factors.values():
            self.weights *= factor
        self.manifold = problem.terms.expand(split(unknowns, problem.channels)[0])
        self._blocks = [(self.weights[p.rows], self.manifold[p.points]) for p in self.patches]
        self._along: list[Complexes | None] = []
        """For power readings, the direction in the complex plane that they can see."""
        self.residuals: list[Numbers] = []
        for patch, (weights, manifold), which in zip(
            self.patches, self._blocks, problem.polarisation, strict=True
        ):
            field = weights @ manifold.T + unknowns[which]
            expected = field if patch.is_complex else amplitude(field, noise_power)
            self._along.append(None if patch.is_complex else field / expected)
            self.residuals.append((patch.values - expected) * patch.read)
        self.residual_energy = sum(float(np.vdot(r, r).real) for r in self.residuals)

    @cached_property
    def _slopes(self) -> dict[int, tuple[Complexes, csr_array]]:
        """For each table: d(weight)/d(entry) as (S, C), and the adjoint of that look-up."""
        slopes = {}
        for part, entry in self.problem.states.items():
            slope = self.problem.nominal_weights.copy()
            for other, factor in self._factors.items():
                if other != part:
                    slope *= factor
            entries = self.problem.channels.count * table_sizes(self.problem.channels)[part - 1]
            gather = (slope.conj().ravel(), (entry.ravel(), np.arange(entry.size)))
            slopes[part] = slope, csr_array(gather, shape=(entries, entry.size))
        return slopes

    def seen(self, changes: list[Complexes]) -> list[Numbers]:
        """The part of a change in the fields that the readings show."""
        return [
            (change if along is None else (along.conj() * change).real) * patch.read
            for patch, along, change in zip(self.patches, self._along, changes, strict=True)
        ]

    def forward(self, step: Complexes) -> list[Numbers]:
        """The change in the readings."""
        parts = split(step, self.problem.channels)
        manifold_step = self.problem.terms.expand(parts[0])
        weight_step = np.zeros_like(self.weights)
        for part, (slope, _) in self._slopes.items():
            weight_step += slope * parts[part].take(self.problem.states[part])
        return self.seen(
            [
                weight_step[patch.rows] @ manifold.T
                + weights @ manifold_step[patch.points].T
                + step[which]
                for patch, (weights, manifold), which in zip(
                    self.patches, self._blocks, self.problem.polarisation, strict=True
                )
            ]
        )

    def backward(self, readings: list[Numbers]) -> Complexes:
        """The adjoint of `forward`."""
        by_weight, by_point = np.empty_like(self.weights), []
        result = np.zeros(self.size, complex)
        for patch, (weights, manifold), along, values, which in zip(
            self.patches,
            self._blocks,
            self._along,
            readings,
            self.problem.polarisation,
            strict=True,
        ):
            field = values if along is None else values * along
            by_weight[patch.rows] = np.dot(field, manifold.conj())
            by_point.append((field.conj().T @ weights).conj())
            np.add.at(result, which, field.sum(axis=0))
        parts = split(result, self.problem.channels)
        parts[0][:] = self.problem.terms.adjoint(self.problem.scatter @ np.concatenate(by_point))
        for part, (_, adjoint) in self._slopes.items():
            parts[part][:] = (adjoint @ by_weight.ravel()).reshape(parts[part].shape)
        return result

    @cached_property
    def table_information(self) -> Floats:
        """The diagonal of JᴴJ for the leakage and tables; zero for the pattern coefficients."""
        exposure = np.concatenate(
            [
                patch.share * patch.read @ np.abs(manifold) ** 2
                for patch, (_, manifold) in zip(self.patches, self._blocks, strict=True)
            ]
        )
        result = np.zeros(self.size)
        result[:LEAKS] = self.problem.leak_information
        parts = split(result, self.problem.channels)
        for part, (slope, _) in self._slopes.items():
            entry, energy = self.problem.states[part], exposure * np.abs(slope) ** 2
            total = np.bincount(entry.ravel(), energy.ravel(), parts[part].size)
            parts[part][:] = total.reshape(parts[part].shape)
        return result


class Normal:
    """The posterior precision JᴴJ/noise + 1/prior, solved by conjugate gradients.

    Random codes leave channels nearly independent, so one block per channel preconditions well.
    A channel's scale lives in its pattern: the mean error of the phase states that were read,
    and the error of its first attenuation state, are held at zero.
    """

    def __init__(self, at: Linearised, noise_power: float, prior_variance: Floats) -> None:
        self._at, self._noise_power, self._prior_variance = at, noise_power, prior_variance
        self._channels = at.problem.channels
        self._read = split(at.table_information, self._channels)[1] > 0
        root = np.sqrt(split(prior_variance, self._channels)[0])
        scale = root[:, :, None] * root[:, None, :]
        whitened = at.problem.grams * scale / noise_power + np.eye(root.shape[1])
        self._blocks = np.linalg.inv(whitened) * scale
        self.lone_variance = 1 / (at.table_information / noise_power + 1 / prior_variance)
        """Of each table entry, were everything else known."""

    def _apply(self, step: Complexes) -> Complexes:
        data = self._at.backward(self._at.forward(step))
        return data / self._noise_power + step / self._prior_variance

    def constrain(self, vector: Complexes) -> Complexes:
        """Project onto the constraints, in place."""
        _, phase, atten = split(vector, self._channels)
        count = np.maximum(self._read.sum(axis=1, keepdims=True), 1)
        phase -= self._read * (phase * self._read).sum(axis=1, keepdims=True) / count
        atten[:, :1] = 0
        return vector

    def _precondition(self, residual: Complexes) -> Complexes:
        result = self.constrain(self.constrain(residual.copy()) * self.lone_variance)
        patterns = split(residual, self._channels)[0]
        split(result, self._channels)[0][:] = (self._blocks @ patterns[:, :, None])[:, :, 0]
        return result

    def solve(
        self, right: Complexes, tolerance: float, start: Complexes | None = None
    ) -> Complexes:
        """Stops when a few steps together gain less than `tolerance` in log-probability."""
        solution = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._apply(start)
        direction = self._precondition(residual)
        size = float(np.vdot(residual, direction).real)
        gains: list[float] = []
        while size > 1e-9 * tolerance and len(gains) < MOST_STEPS:
            curved = self._apply(direction)
            length = size / float(np.vdot(direction, curved).real)
            solution += length * direction
            residual -= length * curved
            gains.append(length * size)
            if len(gains) >= SETTLED_STEPS and sum(gains[-SETTLED_STEPS:]) < tolerance:
                break
            turned = self._precondition(residual)
            size, before = float(np.vdot(residual, turned).real), size
            direction = turned + size / before * direction
        return solution
