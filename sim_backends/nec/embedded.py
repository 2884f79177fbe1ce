"""Embedded element patterns and the S-matrix from one cached run of nec2c."""

from __future__ import annotations

import shutil
import zipfile
from dataclasses import dataclass, replace

import numpy as np

from drivers.angle_grids import AngleGrid
from drivers.arrays import Bools, Complexes, Floats, Ints, wavenumber
from drivers.cache import cache_entry, filling
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.radiators import CHUNK_VALUES, Radiators, position_phase
from sim_backends.array.sphere_series import evaluate, half_turn_steps, series_of, sphere_grid
from sim_backends.nec.solver import Case, Nec2c
from sim_backends.nec.structure import Structure

LOSSY_GROUND_STEPS = 360
"""Reflection from real ground is not band-limited: it turns quickly near the horizon."""
MAX_SAMPLES = 10_000_000
IMAGE_SIGNS = {"perfect": (1.0, -1.0), "lossy": (-1.0, -1.0)}
"""How E_theta and E_phi continue smoothly below the horizon."""


@dataclass(frozen=True, eq=False)
class WirePatterns(Radiators):
    """The patterns of M solved ports, turned about z to serve all N."""

    positions_m: Floats
    series: dict[float, Complexes]
    """By frequency, (M, 2, phi, theta) Fourier coefficients about `centre_m`."""
    centre_m: Floats
    source: Ints
    """(N,) index into M."""
    turn: Ints
    """(N,) in steps of 360°/`order`."""
    order: int
    grounded: bool

    @property
    def polarisations(self) -> int:
        return 2

    def _placed(self, frequency_hz: float, directions: Directions) -> Complexes:
        """(D, 1): the centre's phase, and nothing under the ground."""
        phase = position_phase(self.centre_m[None], frequency_hz, directions)
        return phase * above_ground(directions)[:, None] if self.grounded else phase

    def patterns(self, frequency_hz: float, directions: Directions) -> Complexes:
        back_deg = 360.0 * np.arange(self.order)[:, None] / self.order
        seen = Directions.of(directions.theta_deg, directions.phi_deg - back_deg)
        values = evaluate(self.series[frequency_hz], seen.theta_deg, seen.phi_deg)
        values = values.reshape(-1, 2, self.order, len(directions))[self.source, :, self.turn]
        patterns: Complexes = values.T * self._placed(frequency_hz, directions)[:, None]
        return patterns

    def radiate(self, frequency_hz: float, directions: Directions, drive: Complexes) -> Complexes:
        series = self.series[frequency_hz]
        by_turn = np.zeros((len(drive), len(series), self.order), complex)
        by_turn[:, self.source, self.turn] = drive
        # Turning a pattern multiplies each phi harmonic by a phase, so the sum over turns is a DFT.
        harmonics = np.fft.fftfreq(series.shape[2], 1 / series.shape[2]).round().astype(int)
        weights = np.fft.fft(by_turn)[:, :, harmonics % self.order]
        rows = max(1, CHUNK_VALUES // series[0].size)
        parts = [
            evaluate(
                np.einsum("smf,mpft->spft", weights[start : start + rows], series),
                directions.theta_deg,
                directions.phi_deg,
            )
            for start in range(0, len(drive), rows)
        ]
        return np.concatenate(parts).swapaxes(1, 2) * self._placed(frequency_hz, directions)


def above_ground(directions: Directions) -> Bools:
    return np.cos(np.radians(directions.theta_deg)) > -1e-9


def embedded_patterns(
    solver: Nec2c, structure: Structure, frequencies_hz: tuple[float, ...]
) -> tuple[WirePatterns, Complexes]:
    """Each port's pattern with the others terminated, and the (F, N, N) S-matrix."""
    first, source, turn = structure.orbits()
    centre_m, radius_m = structure.enclosing_sphere()
    centre_m = centre_m - structure.origin_m
    grid = _sampling(structure, radius_m * wavenumber(max(frequencies_hz)))
    if len(first) * len(frequencies_hz) * len(grid) > MAX_SAMPLES:
        raise InputError(
            f"{len(first)} ports at {len(frequencies_hz)} frequencies, {2 * radius_m:.3g} m "
            f"across, need over {MAX_SAMPLES:,} pattern samples: use fewer, or a smaller array"
        )
    incident = np.eye(len(structure.ports), dtype=complex)[first]
    reflected, fields = _solve_once(
        solver, structure, [Case(frequency, incident, [grid]) for frequency in frequencies_hz]
    )

    series = {}
    for frequency_hz, field in zip(frequencies_hz, fields, strict=True):
        centred = field * position_phase(-centre_m[None], frequency_hz, grid.directions())
        samples = centred.swapaxes(1, 2).reshape(-1, 2, grid.phi.count, grid.theta.count)
        if structure.ground != "none":
            signs = np.array(IMAGE_SIGNS[structure.ground])[:, None, None]
            samples = np.concatenate([samples, signs * samples[..., -2::-1]], axis=-1)
        series[frequency_hz] = series_of(samples)

    # Port m answers port n as m's copy, turned back as far as n is, answers n's in the first cell.
    port_at = np.empty((len(first), structure.order), int)
    port_at[source, turn] = np.arange(len(source))
    answering = port_at[source[:, None], (turn[:, None] - turn) % structure.order]
    grounded = structure.ground != "none"
    patterns = WirePatterns(
        structure.positions_m, series, centre_m, source, turn, structure.order, grounded
    )
    return patterns, reflected[:, source, answering]


def _sampling(structure: Structure, radius_rad: float) -> AngleGrid:
    steps = half_turn_steps(radius_rad)
    theta_steps = max(steps, LOSSY_GROUND_STEPS) if structure.ground == "lossy" else steps
    grid = sphere_grid(theta_steps, steps)
    if structure.ground == "none":
        return grid
    return replace(grid, theta=replace(grid.theta, count=theta_steps // 2 + 1))


def _solve_once(
    solver: Nec2c, structure: Structure, cases: list[Case]
) -> tuple[Complexes, Complexes]:
    """(F, M, N) reflected waves and (F, M, G, 2) fields, from the cache if they are there."""
    key = {
        "cards": structure.cards(),
        "origin_m": structure.origin_m.tolist(),
        "cases": [(case.frequency_hz, len(case.incident), repr(case.grids)) for case in cases],
    }
    entry = cache_entry("nec", key)
    try:
        with (entry / "solution.npz").open("rb") as file, np.load(file) as stored:
            return stored["reflected"], stored["field"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        shutil.rmtree(entry, ignore_errors=True)
    with filling(entry) as folder:
        solutions = solver.solve(structure, cases)
        reflected = np.stack([solution.reflected for solution in solutions])
        field = np.stack([solution.field for solution in solutions])
        np.savez(folder / "solution.npz", reflected=reflected, field=field)
        (folder / "model.nec").write_text("\n".join([*structure.cards(), "EN", ""]), "ascii")
    return reflected, field
