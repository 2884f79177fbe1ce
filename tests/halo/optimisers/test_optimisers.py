import copy
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import InputError
from halo.optimisers import METHODS, Space, make_optimiser

every_method = pytest.mark.parametrize("name", METHODS)
BOX = Space(np.full(5, -5.0), 5.0)
MIXED = Space(
    lower=[0, 0, 0, -1.5, 3, 2, -2],
    upper=[31, 20, 360, 2.5, 3, 2, -1],
    integer=[1, 1, 0, 0, 1, 0, 1],
    periodic=[1, 0, 1, 0, 0, 0, 1],
    group=[0, 0, 1, 1, 1, 7, 7],
)


def make(name, space=BOX, seed=0, generations=150, **settings):
    return make_optimiser(name, space, np.random.default_rng(seed), generations, **settings)


def run(optimiser, cost, generations=None):
    for _ in range(generations or optimiser.generations):
        optimiser.tell(cost(optimiser.ask()))
    return optimiser


def bowl(points):
    return ((points - 1.25) ** 2).sum(axis=1)


@every_method
def test_finds_the_bottom_of_a_bowl(name):
    optimiser = run(make(name), bowl)
    # As many random points would come no closer than about 1.
    assert optimiser.best_cost < 0.01
    assert optimiser.best_cost == bowl(optimiser.best[None])[0]


@every_method
def test_finds_codes_on_the_seam_and_on_the_walls(name):
    space = Space(0, np.full(6, 31), integer=True, periodic=[1, 1, 1, 0, 0, 0])
    wanted = np.array([0, 31, 1, 0, 31, 12])

    def cost(points):
        error = points - wanted
        return (np.where(space.periodic, (error + 16) % 32 - 16, error) ** 2).sum(axis=1)

    # In plain binary, 11 and 12 are three flips apart, and a converged population may not cross.
    assert cost(run(make(name, space), cost).best[None]) <= (name == "binary-ga")


def test_without_wrap_a_phase_has_walls():
    space = Space(0, np.full(8, 360), periodic=True)
    coasting = {"inertia": 1, "c1": 0, "c2": 0}
    for wrap in (True, False):
        points = run(make("pso-classic", space, wrap=wrap, **coasting), bowl).ask()
        assert (np.isin(points, (0, 360)).mean() > 0.8) != wrap


def test_binary_ga_mutates_only_its_children():
    space = Space(0, np.ones(60), integer=True)
    optimiser = make("binary-ga", space, population=8, mutation_rate=0.5)
    parents = optimiser.ask()[:4]
    assert np.array_equal(run(optimiser, lambda _: np.arange(8), 1).ask()[:4], parents)


@given(st.sampled_from(list(METHODS)), st.integers(0, 1000), st.integers(4, 12))
def test_points_are_valid_whatever_the_costs(name, seed, population):
    rng = np.random.default_rng(seed)
    optimiser = make(name, MIXED, seed, 8, population=population)
    for _ in range(12):
        points = optimiser.ask()
        assert points.shape == (population, len(MIXED))
        assert ((points >= MIXED.lower) & (points <= MIXED.upper)).all()
        assert (points[:, MIXED.integer] % 1 == 0).all()
        optimiser.tell(rng.choice([np.nan, np.inf, 0.0, 1.0, -3.0], population))
    assert not np.isnan(optimiser.best_cost)


@every_method
def test_a_copy_and_an_equal_seed_carry_on_alike(name):
    optimiser = run(make(name), bowl, 5)
    assert np.array_equal(optimiser.ask(), optimiser.ask())
    twin = copy.deepcopy(optimiser)
    expected = run(optimiser, bowl, 5).ask()
    assert np.array_equal(run(twin, bowl, 5).ask(), expected)
    assert np.array_equal(run(make(name), bowl, 10).ask(), expected)
    assert not np.array_equal(run(make(name, seed=1), bowl, 10).ask(), expected)


@every_method
def test_the_start_is_tried_first_and_never_lost(name):
    optimiser = make(name, start=np.full(5, 1.25), spread=0.1, generations=5)
    assert np.abs(optimiser.ask() - 1.25).max() <= 1.0
    assert run(optimiser, bowl).best == pytest.approx(1.25)


def test_a_start_outside_the_space_is_wrapped_or_clipped():
    first = make("de", MIXED, start=[33, 25, -10, -9, 0, 0, 0]).ask()[0]
    assert first == pytest.approx([1, 20, 350, -1.5, 3, 2, -2])


def test_every_code_is_equally_likely_at_first():
    points = make("ga", Space(0, [3], integer=True), population=4000).ask()
    assert np.bincount(points[:, 0].astype(int)) == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize(
    ("name", "settings", "donor"),
    [
        ("de-rand-1", {}, lambda own, best, a, b, c: a + 0.3 * (b - c)),
        ("de-best-1", {}, lambda own, best, a, b, c: best + 0.3 * (a - b)),
        (
            "de-current-to-best-1",
            {"f_best": 0.6},
            lambda own, best, a, b, c: own + 0.6 * (best - own) + 0.3 * (a - b),
        ),
    ],
)
def test_de_donors_follow_the_published_equations(name, settings, donor):
    members = np.random.default_rng(3).uniform(-1, 1, (4, 5))
    optimiser = make(name, population=4, start=members, f=0.3, cr=1, **settings)
    run(optimiser, lambda _: [3, 2, 0, 1], 1)
    for index, trial in enumerate(optimiser.ask()):
        others = permutations(np.delete(members, index, axis=0))
        assert any(np.allclose(trial, donor(members[index], members[2], *abc)) for abc in others)


def test_two_parent_crossover_inherits_from_the_member_nearest_in_cost():
    members = np.random.default_rng(4).uniform(-1, 1, (4, 5))
    optimiser = make("de-rbm-2sx", population=4, start=members, cr1=0, cr2=0)
    trials = run(optimiser, lambda _: [10, 0, 9, 2], 1).ask()
    assert np.isclose(trials, members[[2, 3, 0, 1]]).sum(axis=1).tolist() == [4] * 4


def test_jade_learns_a_high_crossover_rate_where_variables_interact():
    space = Space(np.full(12, -5.0), 5.0)
    coupled = run(make("jade", space), lambda x: (np.cumsum(x, axis=1) ** 2).sum(axis=1))
    separable = run(make("jade", space), lambda x: (x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1))
    assert separable.mean_cr < 0.4 < 0.6 < coupled.mean_cr


def test_binary_ga_crosses_three_parents_within_each_group():
    space = Space(0, np.ones(60), integer=True, group=np.arange(60) // 30)
    optimiser = make("binary-ga", space, population=6, crossover_rate=1, mutation_rate=0)
    parents = optimiser.ask()[:3]
    points = run(optimiser, lambda _: np.arange(6), 1).ask()
    assert np.array_equal(points[:3], parents)
    for own in (slice(0, 30), slice(30, 60)):
        possible = {
            (*a[:first], *b[first:second], *c[second:])
            for a, b, c in permutations(parents[:, own].tolist())
            for first in range(1, 30)
            for second in range(first, 30)
        }
        assert {tuple(child) for child in points[3:, own].tolist()} <= possible


def test_binary_ga_population_is_three_chromosome_lengths():
    two_beams = Space(0, np.full(32, 31), integer=True, group=np.arange(32) // 16)
    assert make("binary-ga", two_beams).population == 3 * 16 * 5


def test_pso_obeys_its_velocity_limit():
    optimiser = make("pso-classic", velocity_limit=0.01)
    before = optimiser.ask()
    assert np.abs(run(optimiser, bowl, 1).ask() - before).max() == pytest.approx(0.1)


def test_pso_inertia_falls_linearly_to_its_last_value():
    optimiser = make(
        "pso-classic", generations=4, inertia=[0.9, 0.4], c1=0, c2=0, start=[0] * 5, spread=0.01
    )
    places = [optimiser.ask()] + [run(optimiser, bowl, 1).ask() for _ in range(3)]
    steps = np.abs(np.diff(places, axis=0)).sum(axis=(1, 2))
    assert steps[1:] / steps[:-1] == pytest.approx([0.65, 0.4])


@pytest.mark.parametrize(("walls", "rests"), [("absorbing", True), ("reflecting", False)])
def test_coasting_particles_stop_only_at_absorbing_walls(walls, rests):
    optimiser = run(make("pso-classic", inertia=1, c1=0, c2=0, walls=walls), bowl)
    assert (np.mean(np.abs(optimiser.ask()) == 5) > 0.8) == rests


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("psoo", {}, 'did you mean "pso"'),
        ("ga", {"inertia": 0.5}, "ga has no setting 'inertia'.*crossover_rate"),
        ("de", {"cr": 1.5}, "cr = 1.5 must be a number from 0 to 1"),
        ("de", {"f": float("nan")}, "f = nan"),
        ("pso", {"inertia": [0.9, 0.5, 0.4]}, r"\[first, last\]"),
        ("pso", {"walls": "soft"}, '"absorbing" or "reflecting"'),
        ("binary-ga", {"bits": 2.5}, "whole number"),
        ("de", {"population": 3}, "4 or more"),
        ("de", {"generations": 0}, "1 or more"),
        ("de", {"start": [1, 2]}, "5 finite values"),
    ],
)
def test_bad_settings_are_explained(name, settings, message):
    with pytest.raises(InputError, match=message):
        make(name, **settings)


@pytest.mark.parametrize("bounds", [([1], [0]), ([0], [np.inf]), ([0], [2.5], True), ([], [])])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError):
        Space(*bounds)


def test_tell_must_match_an_ask():
    optimiser = make("ga")
    with pytest.raises(InputError, match="ask"):
        optimiser.tell(np.zeros(60))
    optimiser.ask()
    with pytest.raises(InputError, match="60 costs"):
        optimiser.tell(np.zeros(3))
