"""The optimisers by name, with their default settings and the checks on a user's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError, suggestion
from halo.optimisers.base import Optimiser
from halo.optimisers.differential import DeBest, DeCurrentToBest, DeRand, DeRbm2sx, Jade
from halo.optimisers.genetic import BinaryGa, RealGa, gene_bits
from halo.optimisers.space import Space
from halo.optimisers.swarm import Clpso, Pso

SMALLEST_POPULATION = 4
LARGEST_BINARY_POPULATION = 600


@dataclass(frozen=True)
class Method:
    """An optimiser with its defaults. A population of None is set from the space."""

    summary: str
    kind: type[Optimiser]
    population: int | None
    settings: Mapping[str, Any]


def _method(summary: str, kind: type[Optimiser], population: int | None, **settings: Any) -> Method:
    return Method(summary, kind, population, {"wrap": True, **settings, "spread": 1.0})


METHODS: Mapping[str, Method] = {
    "ga": _method(
        "real-coded genetic algorithm", RealGa, 60, crossover_rate=0.9, mutation_rate=None
    ),
    "pso": _method(
        "particle swarm following the best few",
        Pso,
        60,
        inertia=(0.5, 0.3),
        c1=2.0,
        c2=1.4,
        velocity_limit=(0.3, 0.02),
        walls="absorbing",
        top=0.08,
        mutation_rate=None,
    ),
    "de": _method(
        "differential evolution towards the best few",
        DeCurrentToBest,
        60,
        f=0.5,
        f_best=0.8,
        cr=0.7,
        top=0.15,
    ),
    "pso-classic": _method(
        "global-best particle swarm with falling inertia",
        Pso,
        60,
        inertia=(0.9, 0.4),
        c1=2.0,
        c2=2.0,
        velocity_limit="inertia",
        walls="absorbing",
        top=0.0,
        mutation_rate=0.0,
    ),
    "binary-ga": _method(
        "binary genetic algorithm with subpopulations",
        BinaryGa,
        None,
        crossover_rate=0.8,
        mutation_rate=0.025,
        bits=10,
    ),
    "de-rand-1": _method("DE/rand/1/bin", DeRand, 60, f=0.5, cr=0.9),
    "de-best-1": _method("DE/best/1/bin", DeBest, 60, f=0.7, cr=0.9),
    "de-current-to-best-1": _method(
        "DE/current-to-best/1/bin", DeCurrentToBest, 60, f=0.7, f_best=0.7, cr=0.9, top=0.0
    ),
    "de-rbm-2sx": _method(
        "DE with random-best mutation and two-parent crossover",
        DeRbm2sx,
        60,
        f=(0.75, 0.45),
        f_best=0.9,
        cr1=0.01,
        cr2=0.86,
        top=0.1,
        wrap=False,
    ),
    "jade": _method("self-adapting DE", Jade, 60, f=0.5, cr=0.5, top=0.1, adaptation=0.1),
    "clpso": _method(
        "comprehensive learning particle swarm",
        Clpso,
        40,
        inertia=(0.9, 0.4),
        c1=1.49445,
        velocity_limit=0.2,
        walls="absorbing",
        refresh_gap=7,
    ),
}


@dataclass(frozen=True)
class _Rule:
    """The values a setting takes: numbers from `low` to `high`, or one of `words`."""

    low: float | None = 0.0
    high: float = 1.0
    whole: bool = False
    scheduled: bool = False
    words: tuple[str, ...] = ()

    def _fits(self, value: Any) -> bool:
        number = isinstance(value, Integral if self.whole else Real) and not isinstance(value, bool)
        return number and self.low is not None and bool(self.low <= value <= self.high)

    def checked(self, name: str, value: Any) -> Any:
        if self._fits(value) or (isinstance(value, str) and value in self.words):
            return value
        pair = isinstance(value, list | tuple) and len(value) == 2
        if self.scheduled and pair and all(map(self._fits, value)):
            return tuple(value)
        allowed = [f'"{word}"' for word in self.words]
        if self.low is not None:
            allowed.append(f"a {'whole ' * self.whole}number from {self.low:g} to {self.high:g}")
        if self.scheduled:
            allowed.append("[first, last] of such numbers")
        raise InputError(f"optimiser setting {name} = {value!r} must be {' or '.join(allowed)}")


_RULES = {
    **dict.fromkeys(("crossover_rate", "mutation_rate", "top", "adaptation", "spread"), _Rule()),
    **dict.fromkeys(("cr", "cr1", "cr2"), _Rule(scheduled=True)),
    **dict.fromkeys(("f", "f_best", "inertia"), _Rule(high=2.0, scheduled=True)),
    **dict.fromkeys(("c1", "c2"), _Rule(high=4.0, scheduled=True)),
    "velocity_limit": _Rule(low=0.001, scheduled=True, words=("inertia",)),
    "walls": _Rule(low=None, words=("absorbing", "reflecting")),
    "bits": _Rule(1, 30, whole=True),
    "refresh_gap": _Rule(1, 1000, whole=True),
}


def method_settings(name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A method's defaults overlaid with `settings`, checked. None keeps a default."""
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}: {suggestion(name, METHODS)}")
    merged = dict(METHODS[name].settings)
    for key, value in settings.items():
        if value is None:
            continue
        if key not in merged:
            raise InputError(
                f"method {name} has no setting {key!r}: its settings are {', '.join(merged)}"
            )
        if key == "wrap" and not isinstance(value, bool):
            raise InputError(f"optimiser setting wrap = {value!r} must be true or false")
        merged[key] = value if key == "wrap" else _RULES[key].checked(key, value)
    return merged


def make_optimiser(
    name: str,
    space: Space,
    rng: np.random.Generator,
    generations: int,
    population: int | None = None,
    start: ArrayLike | None = None,
    **settings: Any,
) -> Optimiser:
    """One of `METHODS`, paced for `generations` rounds of ask and tell, the first included.

    `start` is (n,) or (K, n) points for the first generation. The other members are drawn within
    `spread` (a share of each range; 1 is anywhere) of them.
    """
    merged = method_settings(name, settings)
    if population is None:
        population = METHODS[name].population or _binary_population(space, merged["bits"])
    if population < SMALLEST_POPULATION:
        raise InputError(
            f"a population of {population} is too small: use {SMALLEST_POPULATION} or more"
        )
    if generations < 1:
        raise InputError(f"generations = {generations} must be 1 or more")
    points = None if start is None else np.atleast_2d(np.asarray(start, dtype=float))
    if points is not None and not (
        points.size and points.shape[1:] == (len(space),) and np.isfinite(points).all()
    ):
        raise InputError(f"each start point needs {len(space)} finite values")
    if not merged["wrap"]:
        space = Space(space.lower, space.upper, space.integer, False, space.group)
    return METHODS[name].kind(space, rng, generations, population, points, merged)


def _binary_population(space: Space, continuous_bits: int) -> int:
    """Three times the longest chromosome, as Bae and Choi (2022) have it."""
    group = np.unique(space.group, return_inverse=True)[1]
    longest = np.bincount(group, gene_bits(space, continuous_bits)).max()
    return int(np.clip(3 * longest, 2 * SMALLEST_POPULATION, LARGEST_BINARY_POPULATION))
