"""The lowest sidelobes that any weights can give: a second-order cone program.

After Lebret and Boyd (1997). Dropping the code grid and every limit but level and pointing leaves a
convex problem, so its optimum is both a good start and a true bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drivers.arrays import Complexes, Floats, to_db, total_power
from halo.goals.evaluator import PatternEvaluator
from halo.goals.figures import sidelobe_region
from halo.goals.sampling import lobe_deg
from halo.synthesis.terms import POINTING_SHARE
from halo.synthesis.variables import Variables

MOST_COLUMNS = 160
EXCHANGES = 4
SETTLED_DB = 0.03
SIDE_SCALE = 100.0
"""Brings t near 1, where the solver's absolute tolerances mean little in dB."""
LARGEST_WEIGHT = 1e2
"""Against a uniform beam's, where no level limit bounds the weights."""


@dataclass(frozen=True, eq=False)
class ConvexSolution:
    weights: Complexes
    """(C,)"""
    bound_db: float


def _real(matrix: Complexes) -> Floats:
    """(..., n) complex rows as (..., 2, 2n) real ones."""
    real = np.concatenate([matrix.real, -matrix.imag], axis=-1)
    return np.stack([real, np.concatenate([matrix.imag, matrix.real], axis=-1)], axis=-2)


def _solve(
    beam: Complexes, side: Complexes, flanks: Complexes, largest: float
) -> tuple[Complexes, float] | None:
    """Minimise t with beam·z = 1, ‖side[r]·z‖ ≤ t, ‖flanks[r]·z‖ ≤ 1 and |z| ≤ largest.

    Returns z and the dual's t, which is never above the optimum.
    """
    import clarabel

    count = len(beam)
    matrices, rights = [np.pad(_real(beam), ((0, 0), (0, 1)))], [np.array([1.0, 0.0])]
    cones = [clarabel.ZeroConeT(2)]
    sizes = np.eye(count, dtype=complex)[:, None]
    for rows, slope, limit in ((side * SIDE_SCALE, 1, 0), (flanks, 0, 1), (sizes, 0, largest)):
        depth = 1 + 2 * rows.shape[1]
        matrix, right = np.zeros((len(rows), depth, 2 * count + 1)), np.zeros((len(rows), depth))
        matrix[:, 1:, :-1] = _real(rows).reshape(len(rows), depth - 1, 2 * count)
        matrix[:, 0, -1], right[:, 0] = slope, limit
        matrices.append(-matrix.reshape(-1, 2 * count + 1))
        rights.append(right.ravel())
        cones += [clarabel.SecondOrderConeT(depth)] * len(rows)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_rel, settings.tol_feas = 1e-4, 1e-7
    aim = np.zeros(2 * count + 1)
    aim[-1] = 1.0
    nothing = sparse.csc_matrix((len(aim), len(aim)))
    solution = clarabel.DefaultSolver(
        nothing,
        aim,
        sparse.csc_matrix(np.vstack(matrices)),
        np.concatenate(rights),
        cones,
        settings,
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        return None
    x = np.array(solution.x)
    return x[:count] + 1j * x[count:-1], max(float(solution.obj_val_dual), 0.0) / SIDE_SCALE


def _strongest(variables: Variables) -> Floats:
    """(C,) the largest magnitude that any code gives."""
    channels = variables.channels
    tables = (channels.phase_table, channels.atten_table, channels.pair_table)
    size: Floats = np.abs(channels.gain[0]) * np.ones(channels.count)
    for table in tables:
        if table is not None:
            size = size * np.abs(table[0]).reshape(table.shape[1], -1).max(axis=1)
    return size


def relax(evaluator: PatternEvaluator, variables: Variables, number: int) -> ConvexSolution | None:
    """For one pencil beam with a stated sidelobe region on a cut, at the first frequency."""
    goal, model = evaluator.goal, evaluator.model
    pattern, grid = goal.patterns[number], evaluator.sampling.grids[number]
    simple = pattern.shape == "pencil" and len(pattern.beams) == 1 and goal.region.is_cut
    if pattern.half_width_deg is None or not simple or goal.raised:
        return None
    mine = variables.beam == pattern.beams[0]
    channel, label = variables.channel[mine], np.arange(mine.sum())
    # On a code grid a group's channels round differently, so only single channels give a bound.
    if variables.channels.phase_states == 0 and variables.channels.atten_table is None:
        label = np.maximum(variables.phase_of, variables.amplitude_of)[mine]
        label = np.unique(label, return_inverse=True)[1]
    if label.max() >= MOST_COLUMNS or variables.phases == 0:
        return None
    expand = np.zeros((model.channels.count, label.max() + 1), complex)
    steering = np.exp(1j * np.angle(variables.weights[pattern.beams[0], channel]))
    expand[channel, label] = _strongest(variables)[channel] * steering
    expand /= np.sqrt(evaluator.references[number][0][0])

    at_beam = model.manifold(pattern.peaks)[0] @ expand
    rotated = np.linalg.svd(at_beam)[0].conj().T @ at_beam
    # The level may also be carried by the cross-polar field, of which there is at most this much.
    cross = float(np.abs(rotated[1:]).sum())
    level_db = pattern.limits[0].level_db
    least = 1 / LARGEST_WEIGHT if level_db is None else 10 ** (level_db / 20)
    copolar = np.sqrt(max(least**2 - cross**2, 0.0))
    provable = copolar > least / 2
    outside = sidelobe_region(pattern, grid.angle_deg, pattern.half_width_deg)
    side = model.manifold(evaluator.sampling.directions[grid.index[0, outside]]) @ expand
    # A lobe that peaks at the beam is no higher on either side of it.
    shift = 2 * POINTING_SHARE * (pattern.limits[0].pointing_deg or 0.0)
    beside = pattern.peak_angles_deg[0] + np.array([-shift, shift])[: 2 * bool(shift)]
    beside = beside[(beside >= grid.angle_deg[0]) & (beside <= grid.angle_deg[-1])]
    flanks = side[:0]
    if len(beside):
        flanks = model.manifold(goal.region.directions(pattern.centre, beside)) @ expand
        flanks *= copolar / least if provable else 1.0
    angle = grid.angle_deg[outside]
    chosen = np.diff(np.floor(angle / lobe_deg(goal, pattern) * 3), prepend=np.inf) != 0
    chosen[:-1] |= np.diff(angle) > pattern.half_width_deg
    for _ in range(EXCHANGES):
        solved = _solve(rotated[0], side[chosen], flanks, 1 / (copolar if provable else least))
        if solved is None:
            return None
        power = np.pad(total_power(side @ solved[0]), 1)
        if to_db(power.max()) - to_db(solved[1] ** 2) < SETTLED_DB:
            break
        middle = power[1:-1]
        chosen |= (middle >= power[:-2]) & (middle >= power[2:]) & (middle > solved[1] ** 2)
    assert solved is not None
    weights = (
        expand @ solved[0] / np.abs(solved[0]).max() * np.sqrt(evaluator.references[number][0][0])
    )
    if level_db is None and np.abs(solved[0]).max() > 0.99 * LARGEST_WEIGHT:
        provable = False  # only the numerical cap stopped it going lower
    bound = to_db(solved[1] ** 2 * (copolar / least) ** 2) if provable else -np.inf
    return ConvexSolution(weights, float(bound))
