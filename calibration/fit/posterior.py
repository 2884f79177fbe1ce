"""One frequency of a fit: the estimate, draws of its error, and what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.fit.basis import BROAD, FINE, GAIN, Basis, Terms, make_basis, rewired
from calibration.fit.problem import Problem, split, table_sizes
from calibration.fit.samples import Samples
from calibration.fit.solver import MapEstimate, draw_errors, first_estimate, refine
from calibration.fit.start import find_start
from drivers.arrays import Complexes, Floats, Ints
from drivers.backend import Settings
from drivers.directions import Directions
from sim_backends.array.channels import Channels
from sim_backends.array.model import ArrayModel

CHUNK_VALUES = 1 << 19


@dataclass(frozen=True, eq=False)
class Posterior:
    basis: Basis
    base: Channels
    """The tables that the fitted errors multiply, with unit gains."""
    source: Ints
    range_m: float | None
    estimate: MapEstimate
    errors: Complexes
    """(draws, unknowns)"""
    table_variance: Floats
    terms: Terms
    """At the measured points."""
    visits: Floats
    has_phase: bool

    @property
    def coefficients(self) -> Complexes:
        return split(self.estimate.unknowns, self.base)[0]

    @property
    def leakage(self) -> Complexes:
        """(P,): what reaches the receiver whatever the codes and the direction."""
        return self.estimate.unknowns[: self.basis.polarisations]

    @property
    def sure_leakage_power(self) -> float:
        """Zero unless it stands well clear of its own uncertainty."""
        power = float((np.abs(self.leakage) ** 2).sum())
        variance = (np.abs(self.errors[:, : len(self.leakage)]) ** 2).sum(axis=1).mean()
        return power if power > 16 * variance else 0.0

    def size(self, group: int) -> float:
        """The learnt RMS of a group of coefficients against a typical channel's gain."""
        variance, groups = split(self.estimate.prior_variance, self.base)[0], self.basis.groups
        chosen = variance[groups == group]
        return float(np.sqrt(chosen[0] / variance[0, GAIN])) if len(chosen) else 0.0

    def tables(self) -> list[Complexes | None]:
        """The (C, states) phase and attenuation tables; None where the control has no states."""
        return [
            table * (1 + error) if table.size else None
            for table, error in zip(
                state_tables(self.base, self.basis.frequency),
                split(self.estimate.unknowns, self.base)[1:],
                strict=True,
            )
        ]

    def table_sigmas(self) -> list[Floats | None]:
        """The RMS error of each entry of `tables`."""
        return [
            np.abs(table) * np.sqrt(variance) if table.size else None
            for table, variance in zip(
                state_tables(self.base, self.basis.frequency),
                split(self.table_variance, self.base)[1:],
                strict=True,
            )
        ]

    @cached_property
    def exposure(self) -> Floats:
        """(C,): how strongly the readings saw each nominal pattern."""
        seen: Floats = self.visits @ np.abs(self.terms.nominal) ** 2
        return seen

    def _project(self, coefficients: Complexes) -> Complexes:
        overlap = self.visits @ (self.terms.nominal.conj() * self.terms.expand(coefficients))
        gain: Complexes = overlap / (self.exposure + 1e-300)
        return gain

    @cached_property
    def gain(self) -> Complexes:
        """(C,): each pattern against its nominal one, over the readings."""
        return self._project(self.coefficients)

    @cached_property
    def gain_sigma(self) -> Floats:
        errors = np.stack([self._project(split(error, self.base)[0]) for error in self.errors])
        if not self.has_phase:
            weight = np.sqrt(self.exposure)
            errors = _without_common_phase(errors * weight, self.gain * weight) / (weight + 1e-300)
        sigma: Floats = np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))
        return sigma

    def manifold(self, directions: Directions, range_m: float | None = None) -> Complexes:
        """(D, P, C) with the gains in it."""
        parts = [terms.expand(self.coefficients) for terms in self._chunks(directions, range_m)]
        return np.concatenate(parts).reshape(len(directions), self.basis.polarisations, -1)

    def weights(self, settings: Settings, errors: Complexes | None = None) -> Complexes:
        """(S, C) without the gains."""
        unknowns = self.estimate.unknowns if errors is None else self.estimate.unknowns + errors
        weights = self.base.weights(settings, self.basis.frequency)
        each = np.arange(self.base.count)
        for error, codes in zip(
            split(unknowns, self.base)[1:], (settings.phase, settings.atten), strict=True
        ):
            if error.size:
                weights *= 1 + error[each, codes.astype(int)]
        return weights

    def _field_errors(self, settings: Settings, terms: Terms) -> Iterator[Complexes]:
        """(S, Q) for each draw."""
        weights, manifold = self.weights(settings), terms.expand(self.coefficients)
        for error in self.errors:
            wrong = terms.expand(split(error, self.base)[0])
            if not self.has_phase:
                wrong = _without_common_phase(wrong, manifold)
            yield weights @ wrong.T + (self.weights(settings, error) - weights) @ manifold.T

    def draw_fields(self, settings: Settings, directions: Directions) -> Complexes:
        """(draws, S, D, P)"""
        parts = [
            self.weights(settings) @ terms.expand(self.coefficients).T
            + np.stack(list(self._field_errors(settings, terms)))
            for terms in self._chunks(directions, None)
        ]
        fields = np.concatenate(parts, axis=-1)
        return fields.reshape(*fields.shape[:2], len(directions), -1)

    def error_power(
        self, settings: Settings, directions: Directions, range_m: float | None = None
    ) -> Floats:
        """(S, D): the expected |error|² of the predicted field."""
        drive = np.abs(self.weights(settings)) ** 2
        scale = split(self.estimate.prior_variance, self.base)[0][0, GAIN]
        smooth_variance = scale * np.array([self.size(BROAD), self.size(FINE)]) ** 2
        parts = []
        for terms in self._chunks(directions, range_m):
            drawn = sum(np.abs(error) ** 2 for error in self._field_errors(settings, terms))
            unmeasured = (
                drive @ (np.abs(terms.carrier) ** 2).T * (terms.uncovered @ smooth_variance)
            )
            parts.append(drawn / len(self.errors) + unmeasured)
        total: Floats = np.hstack(parts).reshape(len(settings), len(directions), -1).sum(axis=-1)
        return total

    def _chunks(self, directions: Directions, range_m: float | None) -> Iterator[Terms]:
        rows = max(1, CHUNK_VALUES // max(len(self.basis.model.positions_m), 64))
        for first in range(0, len(directions), rows):
            yield self.basis.at(directions[first : first + rows], range_m)


def state_tables(channels: Channels, frequency: int) -> list[Complexes]:
    """The (C, states) response of the shifter alone and of the attenuator alone."""
    phase_states, atten_states = table_sizes(channels)
    ideal = (
        np.exp(2j * np.pi * np.arange(phase_states) / max(phase_states, 1)),
        10.0 ** (-np.arange(atten_states) * channels.atten_step_db / 20.0) + 0j,
    )
    return [
        np.broadcast_to(
            plain if table is None or not len(plain) else table[min(frequency, len(table) - 1)],
            (channels.count, len(plain)),
        )
        for plain, table in zip(ideal, (channels.phase_table, channels.atten_table), strict=True)
    ]


def fit_posterior(
    samples: Samples,
    nominal: ArrayModel,
    frequency: int,
    *,
    range_m: float | None,
    least_noise: float,
    state_error: float,
    draws: int,
    earlier: Posterior | None,
    checkpoint: Callable[[], None],
) -> Posterior:
    """Fit one frequency, from nothing or onward from an `earlier` fit to part of the readings."""
    if earlier is None:
        basis = make_basis(nominal, frequency, samples)
        base = replace(nominal.channels, gain=np.ones((1, 1), complex))
        table = state_tables(base, frequency)[0]
        gains = nominal.channels.gain
        start = find_start(
            samples,
            basis.at(samples.directions, range_m).nominal,
            base.weights(samples.settings, frequency),
            table,
            np.broadcast_to(gains[min(frequency, len(gains) - 1)], base.count),
            np.random.default_rng(frequency),
        )
        source = start.source
        if table.size:
            base = replace(base, phase_table=np.take_along_axis(table, start.reached, 1)[None])
        basis = make_basis(rewired(nominal, source), frequency, samples)
    else:
        basis, base, source = earlier.basis, earlier.base, earlier.source
    problem = Problem(samples, basis.at(samples.directions, range_m), base, frequency)
    estimate = (
        first_estimate(problem, basis.groups, start.gain, start.residual_power, state_error)
        if earlier is None
        else earlier.estimate
    )
    starts: list[Complexes | None] = [None] * draws if earlier is None else list(earlier.errors)
    estimate = refine(problem, basis.groups, estimate, least_noise, starts, checkpoint)
    errors, variance = draw_errors(problem, estimate, starts, checkpoint)
    return Posterior(
        basis,
        base,
        source,
        range_m,
        estimate,
        errors,
        variance,
        problem.terms,
        samples.visits(),
        samples.is_complex,
    )


def _without_common_phase(errors: Complexes, values: Complexes) -> Complexes:
    """Remove the turn of all channels together, which power cannot see and no pattern shows."""
    energy = (np.abs(values) ** 2).sum(axis=-1, keepdims=True) + 1e-300
    turn = (values.conj() * errors).imag.sum(axis=-1, keepdims=True) / energy
    rest: Complexes = errors - 1j * turn * values
    return rest
