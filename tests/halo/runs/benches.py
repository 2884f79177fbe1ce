"""Backends and a small job for the tests of recording, resuming and replaying."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from drivers.backend import Block, Settings
from drivers.control import Control, Progress, Readout
from drivers.directions import Directions
from drivers.errors import InstrumentError
from halo.project import parse_project
from halo.results.record import Record
from halo.results.stored import OtherResult
from halo.results.summaries import Summary
from halo.session.execute import execute
from sim_backends.array.model import predict
from sim_backends.model_backend import model_capabilities

LINE = """
frequency = "10 GHz"
[array]
layout = "linear"
elements = 4
spacing = "0.5 lambda"
[goal]
cut_phi = 0
"""
CUT = Directions.of([-20, 0, 20], 0)
POINTS = 3 * 4 * len(CUT)


def line_project(folder, text=LINE):
    return parse_project(text, "line.toml", folder)


class SlowBench:
    """One reading at a time. Its cable is pulled after `lasts` of them."""

    def __init__(self, project, lasts=np.inf, gain=1.0, noise=0.0, power=False, clock_s=0.0):
        self._model, self.lasts, self.gain, self.noise = project.model(), lasts, gain, noise
        self._rng, self._clock_s = np.random.default_rng(int(clock_s)), clock_s
        self.capabilities = replace(
            model_capabilities("bench", self._model, "bench"),
            deterministic=not noise,
            complex_readings=not power,
        )
        self.labels, self.closed = [], False

    def field(self, request):
        return self.gain * predict(self._model, request.settings, request.directions)

    def acquire(self, request):
        values = self.field(request)
        for stop, row in np.ndindex(len(request.directions), len(request.settings)):
            if request.wanted is not None and not request.wanted[row, stop]:
                continue
            if len(self.labels) >= self.lasts:
                raise InstrumentError("the receiver does not answer")
            self.labels.append(request.label)
            value = values[[row]][:, :, [stop]] + self.noise * complex(*self._rng.normal(size=2))
            value = value if self.capabilities.complex_readings else np.abs(value) ** 2
            yield Block(np.array([row]), np.array([stop]), value, self._clock_s + len(self.labels))

    def describe(self):
        return {"receiver": "test bench"}

    def close(self):
        self.closed = True


def stop_after(blocks):
    """A control that stops its job once that many blocks have been acknowledged."""
    seen = []

    def count(event):
        seen.extend([event] * isinstance(event, Readout))
        if len(seen) == blocks:
            control.stop()

    control = Control(count)
    return control


class Climb(Record):
    """A hill climb: each batch depends on the seed and on the readings before it."""

    command: ClassVar[str] = "climb"
    save: str | None = None

    def __call__(self, session):
        target = session.output(self.save) if self.save else None
        session.control.warn("climbing")
        rng, best, trail = np.random.default_rng(session.seed), np.zeros(4), []
        for step in range(3):
            settings = Settings.of((best + rng.integers(-2, 3, (4, 4))) % 32)
            read = session.measure(settings, CUT, f"step {step}")
            best = settings.phase[read.power()[:, 0, 1].argmax()]
            trail.append(read.values)
            session.control.emit(Progress("climb", step + 1, 3, float(read.power().max())))
        if target:
            target.write_text(str(best))
        x_m = session.project.model().positions_m[-1, 0]
        summary = Summary(cuts=session.cuts, peak=read.power().max(), x_m=x_m)
        return OtherResult(summary, {"codes": best, "trail": np.array(trail)})


def climb(project, options=None, **arguments):
    return execute(Climb(**options or {}), project, **arguments)


def open_bench_with(monkeypatch, opener):
    """Backend "bench" becomes whatever `opener(project, seed, control)` gives."""
    monkeypatch.setattr("halo.backends.bench.open_backend", opener)
