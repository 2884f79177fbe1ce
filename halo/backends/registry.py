"""The backends that have a name, and what each one is. No other code lists them.

Nothing heavy is imported until one is used, so that `halo --help` can show the names.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from drivers.backend import Backend, Kind
    from drivers.bench.bench import Bench
    from drivers.control import Control
    from drivers.findings import Finding
    from halo.project import Project


@dataclass(frozen=True)
class Implementation:
    open: Callable[[Project, int, Control], Backend]
    """Takes the seed, and gives the backend connected and safe."""
    diagnose: Callable[[Project, Control], list[Finding]] | None = None
    """For `halo doctor`. Without it, a bench is checked by its readings."""
    make_bench: Callable[[Project, int, Control], Bench] | None = None
    """For halo's own instrument drivers: the bench, not yet connected."""


@dataclass(frozen=True)
class BackendSpec:
    """What is known of a backend before it is opened."""

    name: str
    kind: Kind
    title: str
    load: Callable[[], Implementation]
    table: str | None = None
    """Where the project names its instruments. A resumed run may change those keys."""
    hardware: bool = False
    exclusive: bool = False
    """There is one chamber or one licence: runs go one at a time and are always recorded."""
    noisy: bool = False
    borrowed: bool = False
    """It was handed over open, and is left open."""

    @property
    def has_instruments(self) -> bool:
        """halo's own drivers reach it, so it has RF to switch and a positioner to turn."""
        return self.kind == "bench" and self.load().make_bench is not None


def _model(name: str, coupled: bool) -> Implementation:
    from halo.backends import models

    return Implementation(
        partial(models.open_backend, name, coupled), partial(models.diagnose, name, coupled)
    )


def _nec() -> Implementation:
    from halo.backends import nec

    return Implementation(nec.open_backend, nec.diagnose)


def _hfss() -> Implementation:
    from halo.backends import hfss

    return Implementation(hfss.open_backend, hfss.diagnose)


def _virtual_bench() -> Implementation:
    from halo.backends import virtual_bench

    return Implementation(virtual_bench.open_backend, make_bench=virtual_bench.make_bench)


def _bench() -> Implementation:
    from halo.backends import bench

    return Implementation(bench.open_backend, make_bench=bench.make_bench)


def _replay() -> Implementation:
    from halo.backends import replay

    return Implementation(replay.open_backend, replay.diagnose)


VIRTUAL_BENCH = BackendSpec(
    "virtual-bench", "bench", "virtual bench", _virtual_bench, "virtual_bench", noisy=True
)
BENCH = BackendSpec(
    "bench", "bench", "virtual bench", _bench, "bench", hardware=True, exclusive=True, noisy=True
)
"""Its title is for when its instruments turn out to be `halo emulate`."""
REPLAY = BackendSpec("replay", "recording", "recording", _replay, "replay")
BACKENDS = {
    spec.name: spec
    for spec in (
        BackendSpec("analytic", "model", "analytic model", partial(_model, "analytic", False)),
        BackendSpec("coupled", "model", "coupled model", partial(_model, "coupled", True)),
        BackendSpec("nec", "solver", "NEC-2", _nec, "nec"),
        BackendSpec("hfss", "solver", "HFSS", _hfss, "hfss", exclusive=True),
        VIRTUAL_BENCH,
        BENCH,
        REPLAY,
    )
}
