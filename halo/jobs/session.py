"""Running a job: open the backend, store each reading as it arrives, and record how it ended."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drivers.backend import Backend, Block, Capabilities, Readings, Request, Settings, collect
from drivers.control import Control, Event, Notice, Progress, Readout
from drivers.directions import Directions
from drivers.errors import InputError, Stopped
from halo.runs.layout import through_json
from halo.runs.lock import Claim
from halo.runs.run import Outcome
from halo.runs.writer import Place, RunWriter, StorageError, software_versions

if TYPE_CHECKING:
    from halo.project import Project
    from sim_backends.array.model import ArrayModel

__all__ = ["Outcome", "Session", "execute"]

JOBS = {
    "optimize": "halo.jobs.optimize",
    "calibrate": "halo.jobs.calibrate",
    "measure": "halo.jobs.measure",
    "codebook": "halo.studies.measuring",
}
"""A run file names its command, so only these modules are ever imported for one."""
LARGEST_SEED = 2**63 - 1


@dataclass(frozen=True)
class _Counted(Progress):
    """Progress through a batch. The readings themselves record it, so it is not stored."""


@dataclass(frozen=True)
class _Tap:
    """A backend whose blocks pass through a session."""

    capabilities: Capabilities
    blocks: Callable[[Request], Generator[Block, None, None]]

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        return self.blocks(request)

    def describe(self) -> dict[str, Any]:
        return {}

    def close(self) -> None:
        """The session's backend is closed by whoever opened it."""


class Session:
    """All that a job sees of the world. Whatever it measures here is recorded."""

    def __init__(self, project: Project, backend: Backend, control: Control, seed: int) -> None:
        self.project = project
        self.backend = backend
        """For its optional abilities only: readings taken from it directly are not recorded."""
        self.capabilities = backend.capabilities
        self.control = control
        self.seed = seed
        self.cuts = 0
        """Settings swept through several directions."""
        self.readings = 0
        """Settings read at a single direction."""
        self.writer: RunWriter | None = None
        self._values = self._predicted = 0

    def measure(self, settings: Settings, directions: Directions, label: str = "") -> Readings:
        """Every setting at every direction."""
        self.control.checkpoint()
        self.capabilities.check(settings)
        answer = self._answer(Request(settings, directions, label))
        if len(directions) > 1:
            self.cuts += len(settings)
        else:
            self.readings += len(settings)
        self._values += answer.predicted.size
        self._predicted += int(np.count_nonzero(answer.predicted))
        return answer

    def output(self, path: str | Path, overwrite: bool = False) -> Path:
        """Where to write the file that the user called `path`. Ask before measuring."""
        target = Path(path).absolute()
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"cannot write {path}; name a file in a folder that exists")
        if target.exists() and not overwrite:
            raise InputError(f"{path} already exists; name another file or pass --overwrite")
        if self.writer:
            self.writer.log("info", f"will write {path}", output=[str(path), str(target)])
        return target

    def export_model(self) -> ArrayModel | None:
        """A solver's embedded patterns; None from any other backend."""
        export = getattr(self.backend, "export_model", None)
        if export is None:
            return None
        from halo.runs.solver_export import GROUP, export_arrays

        model: ArrayModel = export()
        # A job that tunes design variables uses many exports, and needs the solver's cache.
        tuned = getattr(self.backend, "ranges", None)
        if self.writer and not tuned and (arrays := export_arrays(model)):
            self.writer.attach(GROUP, arrays)
        return model

    def run(self, command: str, options: dict[str, Any]) -> Outcome:
        outcome = import_module(JOBS[command]).run(self, options)
        summary = through_json(outcome.summary)
        measured = self._values - self._predicted
        if self._predicted or self.capabilities.name == "replay":
            summary |= {"values_measured": measured, "values_predicted": self._predicted}
        if self._predicted:
            self.control.warn(
                f"of the {self._values:,} values asked for, {measured:,} were in the recording "
                f"and {self._predicted:,} are predictions of the twin fitted to it"
            )
        return Outcome(summary, {name: np.asarray(a) for name, a in outcome.arrays.items()})

    def _answer(self, request: Request) -> Readings:
        return self._acquire(request, self.writer.begin(request) if self.writer else None)

    def _adjust(self, block: Block) -> Block:
        return block

    def _acquire(self, request: Request, place: Place | None) -> Readings:
        total = len(request.settings) * len(request.directions)

        def blocks(request: Request) -> Generator[Block, None, None]:
            done = 0 if request.wanted is None else total - int(request.wanted.sum())
            with closing(self.backend.acquire(request)) as arriving:
                for raw in arriving:
                    block = self._adjust(raw)
                    if self.writer and place:
                        self.writer.add(place, block)
                    done += len(block.setting_index) * len(block.direction_index)
                    self.control.emit(Readout(request, block))
                    self.control.emit(_Counted(request.label or "measuring", done, total))
                    yield block
                    # A bench waits out a pause itself, with RF off; here it would stay on.
                    if done < total and self.control.stopping:
                        self.control.checkpoint()

        return collect(_Tap(self.capabilities, blocks), request)


def execute(
    command: str,
    project: Project,
    options: Mapping[str, Any],
    *,
    backend: str | Backend | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    control: Control | None = None,
) -> Outcome:
    """Run a job, recording it in `out` if that is given.

    `backend` is a name, None for the project's own, or an open backend, which is left open.
    """
    if command not in JOBS:
        raise InputError(f"there is no job {command!r}; choose from {', '.join(JOBS)}")
    if not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"seed {seed} must be a whole number from 0 to 2^63 − 1")
    control = control or Control()
    options = through_json(options)
    with ExitStack() as stack:
        # Claimed first, so that a refused second writer never touches the instruments.
        claim = None if out is None else stack.enter_context(Claim(out))
        if claim and not overwrite:
            claim.refuse_existing()
        if claim and claim.path.exists() and claim.path in map(Path.resolve, project.input_files()):
            raise InputError(f"{out} is an input of this job; name another file to write")
        opened, release, notices = connect(backend, project, seed, control)
        stack.callback(release)
        session = Session(project, opened, control, seed)
        if claim is None:
            return session.run(command, options)
        writer = RunWriter.create(claim, command, project, options, seed, opened.capabilities)
        try:
            with recording(session, writer, release, notices, "started"):
                outcome = session.run(command, options)
                writer.finish(outcome)
        except InputError:
            if not writer.points:
                writer.discard()
            raise
        return outcome


def connect(
    backend: str | Backend | None, project: Project, seed: int, control: Control
) -> tuple[Backend, Callable[[], None], list[Notice]]:
    """The open backend, what to call when done with it, and what it said while opening."""
    if backend is not None and not isinstance(backend, str):
        return backend, lambda: None, []
    from halo.backends import open_backend

    heard: list[Event] = []
    leave = control.subscribe(heard.append)
    try:
        opened = open_backend(backend or project.spec.backend, project, seed, control)
    finally:
        leave()
    return opened, opened.close, [event for event in heard if isinstance(event, Notice)]


@contextmanager
def recording(
    session: Session,
    writer: RunWriter,
    release: Callable[[], None],
    notices: list[Notice],
    opening: str,
    logged: list[str] | None = None,
) -> Iterator[None]:
    """Store a session's readings and events, and the cause if the block raises.

    `logged` holds notices already in the file, which a rerun is about to repeat.
    """

    def store(event: Event) -> None:
        # A full disk must not break off a driver that is making the bench safe. The next reading
        # will report it.
        with suppress(StorageError):
            if isinstance(event, Notice):
                if logged and event.text in logged:
                    logged.remove(event.text)
                else:
                    writer.log(event.level, event.text, notice=True)
            elif type(event) is Progress:
                writer.progress(event)

    session.writer = writer
    leave = session.control.subscribe(store)
    try:
        instruments = session.backend.describe()
        writer.log("info", opening, instruments=instruments, versions=software_versions())
        for notice in notices:
            store(notice)
        yield
    except BaseException as error:
        try:
            release()
        finally:
            _record_end(writer, error)
        raise
    finally:
        leave()
        writer.close()


def _record_end(writer: RunWriter, error: BaseException) -> None:
    stopped = isinstance(error, Stopped | KeyboardInterrupt | SystemExit)
    with suppress(StorageError):
        if stopped:
            writer.log(
                "warning", str(error) if isinstance(error, Stopped) else "stopped by a signal"
            )
        else:
            trace = "".join(traceback.format_exception(error))
            writer.log("error", str(error) or type(error).__name__, traceback=trace)
    with suppress(StorageError):
        writer.mark("stopped" if stopped else "failed")
    # An error of two lines already says what to do.
    if writer.points and "\n" not in str(error):
        error.add_note(
            f"{writer.points:,} values are stored; to carry on: halo resume {writer.name}"
        )
