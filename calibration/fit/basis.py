"""What a real channel's pattern can look like, given the nominal array.

    pattern = gain × nominal pattern + Σ coupling × neighbour's pattern + smooth remainder

Each channel has K coefficients in five groups, and the fit learns how large each group is. Every
term is defined in all directions, which is what lets the twin interpolate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from calibration.fit.samples import Samples
from drivers.arrays import Complexes, Floats, Ints
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.model import ArrayModel
from sim_backends.array.polarisation import Component, component_vector
from sim_backends.array.probe import CENTRED, Sightlines
from sim_backends.array.radiators import position_phase

GAIN, NEAR, FAR, BROAD, FINE = range(5)
TYPICAL_SIZE = np.array([1.0, 0.1, 0.02, 0.1, 0.03])
"""The RMS of each group's coefficients before any reading, against a typical channel's gain."""
NEIGHBOURS = 20
MOST_FED_ELEMENTS = 64
SMOOTH_WIDTHS_RAD = (0.6, 0.15)
MOST_CENTRES = 40
UNEXPLAINED_SHARE = 0.02
ENVELOPE_FLOOR = 0.1
"""Real elements radiate where a formula says that they do not."""
COMPONENTS: tuple[Component, ...] = ("x", "y", "theta", "phi")


@dataclass(frozen=True, eq=False)
class Smooth:
    """Gaussian bumps on the sphere, mixed so that unit coefficients give unit variance.

    This is the Nyström form of a Gaussian process, with centres from a pivoted Cholesky.
    """

    centres: Floats
    width_rad: float
    mix: Floats

    @classmethod
    def covering(cls, unit: Floats, width_rad: float) -> Smooth:
        left, columns, chosen = np.ones(len(unit)), np.zeros((len(unit), 0)), list[int]()
        while left.max() > UNEXPLAINED_SHARE:
            if len(chosen) == MOST_CENTRES:
                return cls.covering(unit, 1.25 * width_rad)
            pivot = int(left.argmax())
            column = _bumps(unit, unit[[pivot]], width_rad)[:, 0] - columns @ columns[pivot]
            columns = np.column_stack([columns, column / np.sqrt(left[pivot])])
            left -= columns[:, -1] ** 2
            chosen.append(pivot)
        return cls(unit[chosen], width_rad, np.linalg.inv(columns[chosen]).T)

    def at(self, unit: Floats) -> Floats:
        return _bumps(unit, self.centres, self.width_rad) @ self.mix


def _bumps(unit: Floats, centres: Floats, width_rad: float) -> Floats:
    bumps: Floats = np.exp((unit @ centres.T - 1) / width_rad**2)
    return bumps


@dataclass(frozen=True, eq=False)
class Terms:
    """The basis evaluated at Q points."""

    nominal: Complexes
    """(Q, C)"""
    elements: Complexes
    """(Q, N)"""
    carrier: Complexes
    """(Q, C): what the smooth remainder multiplies."""
    smooth: Complexes
    """(Q, L)"""
    uncovered: Floats
    """(Q, 2): the share of broad and fine variance that no coefficient describes."""
    neighbours: Ints
    reach: Floats

    def expand(self, coefficients: Complexes) -> Complexes:
        """(C, K) to the (Q, C) manifold."""
        channels, split = len(coefficients), 1 + self.reach.shape[1]
        coupling = np.zeros((self.elements.shape[1], channels), complex)
        coupling[self.neighbours, np.arange(channels)[:, None]] = (
            self.reach * coefficients[:, 1:split]
        )
        manifold: Complexes = (
            self.nominal * coefficients[:, 0]
            + self.elements @ coupling
            + self.carrier * (self.smooth @ coefficients[:, split:].T)
        )
        return manifold

    def adjoint(self, manifold: Complexes) -> Complexes:
        """(Q, C) to (C, K): the conjugate transpose of `expand`."""
        flipped = manifold.conj()
        coupling = np.take_along_axis(flipped.T @ self.elements, self.neighbours, axis=1)
        return np.column_stack(
            [
                (flipped * self.nominal).sum(axis=0),
                self.reach * coupling,
                (flipped * self.carrier).T @ self.smooth,
            ]
        ).conj()

    def of_channel(self, channel: int) -> Complexes:
        """(Q, K)"""
        return np.column_stack(
            [
                self.nominal[:, channel],
                self.elements[:, self.neighbours[channel]] * self.reach[channel],
                self.carrier[:, channel, None] * self.smooth,
            ]
        )


@dataclass(frozen=True, eq=False)
class Basis:
    model: ArrayModel
    frequency: int
    polarisations: int
    component: Component
    """Joins a scalar model to vector readings, or the reverse."""
    smooth: tuple[Smooth, ...]
    element_peak: float
    neighbours: Ints
    """(C, J) the elements that each channel may couple into."""
    reach: Floats
    """(C, J) how strongly, within the coefficient's group."""
    groups: Ints
    """(C, K)"""

    def at(self, directions: Directions, range_m: float | None = None) -> Terms:
        """The terms in the far field, or as a probe at `range_m` sees them."""
        model, frequency_hz = self.model, self.model.frequencies_hz[self.frequency]
        elements = self._polarise(_bare(model).manifold(directions, self.frequency), directions)
        envelope = np.linalg.norm(elements, axis=1) + ENVELOPE_FLOOR * self.element_peak
        carrier = envelope * position_phase(model.positions_m, frequency_hz, directions)
        if range_m is not None:
            nearness = Sightlines.of(directions, frequency_hz, range_m, CENTRED).factor(
                model.positions_m, frequency_hz
            )
            elements, carrier = elements * nearness[:, None], carrier * nearness
        nominal = flat = elements.reshape(-1, elements.shape[-1])
        if model.coupling is not None:
            nominal = nominal @ model.coupling[self.frequency]
        if model.feed is not None:
            feed = model.feed[self.frequency]
            nominal, carrier = nominal @ feed, carrier @ feed
        bumps = [scale.at(directions.unit()) for scale in self.smooth]
        uncovered = np.stack([np.maximum(1 - (b**2).sum(axis=1), 0.0) for b in bumps], axis=1)
        axes = np.ones((len(directions), 1, 1), complex)
        if self.polarisations == 2:
            # Ludwig's x and y stay smooth across the pole, where theta and phi do not.
            axes = np.stack([component_vector(name, directions) for name in COMPONENTS[:2]], -1)
        smooth = np.einsum("dk,dpi->dpki", np.hstack(bumps), axes)
        return Terms(
            nominal,
            flat,
            np.repeat(carrier, self.polarisations, axis=0),
            smooth.reshape(len(flat), -1),
            np.repeat(uncovered, self.polarisations, axis=0),
            self.neighbours,
            self.reach,
        )

    def _polarise(self, patterns: Complexes, directions: Directions) -> Complexes:
        if patterns.shape[1] == self.polarisations:
            return patterns
        vector = component_vector(self.component, directions)[:, :, None]
        if self.polarisations == 2:
            return patterns * vector
        scalar: Complexes = (patterns * vector.conj()).sum(axis=1, keepdims=True)
        return scalar


def make_basis(model: ArrayModel, frequency: int, samples: Samples) -> Basis:
    """A basis whose smooth part covers the directions that were measured."""
    directions = samples.directions
    patterns = np.abs(_bare(model).manifold(directions, frequency))
    if not patterns.any():
        raise InputError(
            "the project's elements radiate nothing towards any measured direction: "
            "check the angles against the way the array faces"
        )
    power = samples.mean_power() if samples.polarisations == 2 else (patterns**2).sum(axis=-1)
    shares = [(np.abs(component_vector(c, directions)) ** 2 * power).sum() for c in COMPONENTS]
    smooth = tuple(Smooth.covering(directions.unit(), width) for width in SMOOTH_WIDTHS_RAD)
    neighbours, reach, near = _neighbours(model, frequency)
    sizes = [len(scale.centres) * samples.polarisations for scale in smooth]
    groups = np.column_stack(
        [
            np.full(len(near), GAIN),
            np.where(near, NEAR, FAR),
            np.tile(np.repeat([BROAD, FINE], sizes), (len(near), 1)),
        ]
    )
    component = COMPONENTS[int(np.argmax(np.array(shares) > 0.999 * max(shares)))]
    return Basis(
        model,
        frequency,
        samples.polarisations,
        component,
        smooth,
        float(patterns.max()),
        neighbours,
        reach,
        groups,
    )


def rewired(model: ArrayModel, source: Ints) -> ArrayModel:
    """The model with channel c on the cable meant for channel `source[c]`."""
    count = model.channels.count
    if np.array_equal(source, np.arange(count)):
        return model
    feed = model.feed
    if feed is None:
        feed = np.tile(np.eye(count, dtype=complex), (len(model.frequencies_hz), 1, 1))
    return replace(model, feed=feed[:, :, source])


def _bare(model: ArrayModel) -> ArrayModel:
    """The model with one channel per element and no coupling."""
    return replace(model, feed=None, coupling=None)


def _neighbours(model: ArrayModel, frequency: int) -> tuple[Ints, Floats, Ints]:
    """For each channel, the elements nearest to those it feeds, with a weight and a near flag."""
    distance = cdist(model.positions_m, model.positions_m)
    np.fill_diagonal(distance, np.inf)
    distance = np.maximum(distance, 1e-9)
    spacing = np.minimum(distance.min(axis=0), 1e9)
    closeness = (spacing / distance) ** 2
    most = NEIGHBOURS
    if model.feed is not None:
        fed = np.abs(model.feed[frequency]) ** 2
        shared = (fed > 0).sum(axis=0) > 1
        # Errors in a network unbalance the elements that one channel feeds, as coupling would.
        closeness = closeness @ fed + fed * shared
        most = max(most, min(int((fed > 0).sum(axis=0).max()), MOST_FED_ELEMENTS))
    neighbours = np.argsort(-closeness.T, axis=1, kind="stable")[:, :most]
    weight = np.take_along_axis(closeness.T, neighbours, axis=1)
    return neighbours, np.sqrt(weight), (weight > 0.55 * weight[:, :1]).astype(int)
