"""From whatever a user gives as `backend=` to a declaration, and then to an open backend."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

from drivers.backend import Backend, Capabilities, Request
from drivers.bench.bench import Bench
from drivers.control import Control, Event, Notice
from drivers.errors import InputError, suggestion
from halo.backends import function
from halo.backends.function import FunctionBackend, MeasureFunction, Rig
from halo.backends.registry import BACKENDS, BENCH, BackendSpec, Implementation
from halo.backends.replay import Recording
from halo.project import Project
from sim_backends.array.model import ArrayModel
from sim_backends.model_backend import ModelBackend
from sim_backends.solver_backend import SolverBackend
from sim_backends.virtual.hidden import HiddenArray, SimulatedBench

BackendLike = str | Backend | FunctionBackend | MeasureFunction | BackendSpec


def named(name: str) -> BackendSpec:
    if name not in BACKENDS:
        raise InputError(f"there is no backend {name!r}: {suggestion(name, BACKENDS)}")
    return BACKENDS[name]


def choose(backend: BackendLike | None, project: Project) -> BackendSpec:
    """None is the project's own."""
    return declare(project.spec.backend if backend is None or backend == "" else backend)


def choose_bench(backend: BackendLike | None, project: Project) -> BackendSpec:
    """The same for a job that measures: where the project names no backend, its bench if any."""
    spec = project.spec
    described = spec.bench.receiver.address is not None or spec.bench.abfm.port is not None
    if backend is None and described and "backend" not in spec.model_fields_set:
        return BENCH
    return choose(backend, project)


def declare(backend: BackendLike, recorded: Capabilities | None = None) -> BackendSpec:
    """`recorded` is what it could do when a run that is now being resumed began."""
    if isinstance(backend, BackendSpec):
        return backend
    if isinstance(backend, str):
        return named(backend)
    if isinstance(backend, FunctionBackend):
        return _function(backend, None if recorded is None else recorded.complex_readings)
    try:
        capabilities = cast(Backend, backend).capabilities
    except AttributeError:
        if callable(backend):
            return declare(FunctionBackend(backend), recorded)
        raise InputError(
            "backend must be a name, a measure function, a halo.FunctionBackend, or a "
            f"halo.Backend with its capabilities set; not a {type(backend).__name__}"
        ) from None
    return _borrowed(cast(Backend, backend), capabilities)


def _function(backend: FunctionBackend, complex_readings: bool | None) -> BackendSpec:
    rig = Implementation(
        lambda project, _, control: Rig(backend, project, control, complex_readings)
    )
    return BackendSpec(
        function.NAME,
        "bench",
        function.NAME,
        lambda: rig,
        hardware=backend.hardware,
        exclusive=backend.hardware,
        noisy=True,
    )


def _borrowed(backend: Backend, capabilities: Capabilities) -> BackendSpec:
    def handed_over(project: Project, seed: int, control: Control) -> Backend:
        _check_same_array(project, capabilities)
        return backend

    bench = backend if isinstance(backend, Bench) else None
    implementation = Implementation(handed_over, make_bench=(lambda *_: bench) if bench else None)
    return BackendSpec(
        capabilities.name,
        capabilities.kind,
        capabilities.name,
        lambda: implementation,
        hardware=capabilities.hardware,
        exclusive=capabilities.hardware,
        noisy=not capabilities.deterministic,
        borrowed=True,
    )


def _check_same_array(project: Project, capabilities: Capabilities) -> None:
    if not project.draws_array:
        return
    channels = project.model().channels
    for name, theirs, ours in (
        ("channels", capabilities.channels, channels.count),
        ("phase_states", capabilities.phase_states, channels.phase_states),
        ("atten_states", capabilities.atten_states, channels.atten_states),
        ("frequencies_hz", _hertz(capabilities.frequencies_hz), _hertz(project.frequencies_hz)),
    ):
        if theirs != ours:
            raise InputError(
                f"backend {capabilities.name} has {name} = {theirs}, and {project.name} has {ours}"
            )


def _hertz(frequencies_hz: tuple[float, ...]) -> str:
    return ", ".join(f"{hertz:.7g}" for hertz in frequencies_hz)


@dataclass(frozen=True, eq=False)
class OpenBackend:
    """A backend, and what it offers beyond readings.

    It offers something only by being of the class that stands for that, never by having an
    attribute of some name.
    """

    backend: Backend
    spec: BackendSpec
    notices: tuple[Notice, ...] = ()
    """What it said while opening."""

    @property
    def exact_model(self) -> ArrayModel | None:
        """The backend is this model, so a search may use it directly."""
        return self.backend.model if isinstance(self.backend, ModelBackend) else None

    @property
    def solver(self) -> SolverBackend | None:
        return self.backend if isinstance(self.backend, SolverBackend) else None

    @property
    def recording(self) -> Recording | None:
        return self.backend if isinstance(self.backend, Recording) else None

    @property
    def bench(self) -> Bench | None:
        return self.backend if isinstance(self.backend, Bench) else None

    @property
    def hidden(self) -> HiddenArray | None:
        """A simulator's hidden array, for the final report alone."""
        return self.backend.hidden if isinstance(self.backend, SimulatedBench) else None

    @property
    def first_request(self) -> Request | None:
        """What it read while opening, which a job must record before anything else."""
        return self.backend.first_request if isinstance(self.backend, Rig) else None

    def release(self) -> None:
        if not self.spec.borrowed:
            self.backend.close()


@contextmanager
def opened(
    spec: BackendSpec, project: Project, seed: int, control: Control
) -> Iterator[OpenBackend]:
    if spec.noisy and project.spec.channels.subarray is not None:
        raise project.error(
            "channels.subarray",
            f"backend {spec.name} sets each channel on its own, and cannot share a delay line: "
            "use a model or a solver",
        )
    heard: list[Event] = []
    leave = control.record_with(heard.append)
    try:
        backend = spec.load().open(project, seed, control)
    finally:
        leave()
    ready = OpenBackend(backend, spec, tuple(each for each in heard if isinstance(each, Notice)))
    try:
        yield ready
    finally:
        ready.release()


@contextmanager
def safe_only_at_the_end(backend: BackendLike | None) -> Iterator[BackendLike | None]:
    """For a study of several jobs: `safe` may turn off what the next job's readings need."""
    if not isinstance(backend, FunctionBackend) or backend.safe is None:
        yield backend
        return
    try:
        yield FunctionBackend(backend.measure, probe=backend.probe, hardware=backend.hardware)
    finally:
        backend.safe()
