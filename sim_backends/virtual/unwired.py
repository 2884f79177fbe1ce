"""The hidden array as a backend with no instruments between: for fast tests and benchmarks."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from itertools import pairwise

import numpy as np

from drivers.arrays import Floats
from drivers.backend import CONTINUOUS, Block, Capabilities, Request, Settings
from drivers.positioners.config import PositionerConfig, Reading
from drivers.positioners.mount import check_fixed
from drivers.positioners.path import one_pass, run_up, travel
from sim_backends.virtual.hidden import HiddenArray, SimulatedBench


class UnwiredBench(SimulatedBench):
    """Reads in a bench's order: every setting at one direction, then the next direction.

    With a `positioner` it takes that one's path, and its clock counts the travel.
    """

    def __init__(
        self,
        hidden: HiddenArray,
        complex_readings: bool = True,
        fixed_direction: tuple[float, float] | None = None,
        can_switch_off: bool = False,
        positioner: PositionerConfig | None = None,
    ) -> None:
        self.hidden, self._positioner = hidden, positioner
        self._position: Reading = (0.0,) * (positioner.mount.count if positioner else 0)
        self._codes = b""
        channels = hidden.truth.channels
        self.capabilities = Capabilities(
            name="virtual-bench",
            channels=channels.count,
            phase_states=channels.phase_states,
            atten_states=channels.atten_states,
            frequencies_hz=hidden.truth.frequencies_hz,
            complex_readings=complex_readings,
            can_switch_off=can_switch_off,
            fixed_direction=fixed_direction,
            costly=True,
            deterministic=False,
            range_m=hidden.stated_range_m,
        )

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        capabilities, directions = self.capabilities, request.directions
        if capabilities.fixed_direction is not None:
            check_fixed(capabilities.fixed_direction, directions)
        hidden, settings = self.hidden, self._as_set(request.settings)
        weights, manifold = hidden.weights(settings), hidden.manifold(directions)
        everything = np.arange(len(weights))
        for stop in self._route(request):
            rows = everything if request.wanted is None else everything[request.wanted[:, stop]]
            if not len(rows):
                continue
            time_s = hidden.tick(self._durations_s(settings[rows]))
            values = hidden.observe(weights[rows] * manifold[stop], time_s)
            read = (values if capabilities.complex_readings else np.abs(values) ** 2)[
                :, :, None, None
            ]
            column = np.array([stop])
            if not self.hidden.drifts:
                yield Block(rows, column, read, float(time_s.mean()))
                continue
            for index, when in enumerate(time_s):
                yield Block(rows[index : index + 1], column, read[index : index + 1], float(when))

    def _route(self, request: Request) -> Iterator[int]:
        """The stops in turn, with the clock moved on to each."""
        stops, config = np.arange(len(request.directions)), self._positioner
        if request.wanted is not None:
            stops = stops[request.wanted.any(axis=0)]
        if config is None or config.kind == "none":
            yield from stops.tolist()
            return
        readings = config.mount.readings(request.directions[stops])
        for index in one_pass(readings, np.array(self._position)):
            here, self._position = self._position, tuple(readings[index].tolist())
            path = [here, run_up(config, here, self._position) or here, self._position]
            self.hidden.tick(np.array([self.hidden.pace.moving_s(travel(np.array(path)))]))
            yield int(stops[index])

    def _durations_s(self, settings: Settings) -> Floats:
        codes = [self._codes, *(row.tobytes() for row in np.hstack([*vars(settings).values()]))]
        self._codes, pace = codes[-1], self.hidden.pace
        return np.array([pace.reading_s + pace.change_s * (a != b) for a, b in pairwise(codes)])

    def describe(self) -> dict[str, object]:
        return {"backend": self.capabilities.name, "wires": False}

    def close(self) -> None:
        """There is nothing to release."""

    def _as_set(self, settings: Settings) -> Settings:
        if self.capabilities.can_switch_off:
            return settings
        channels = self.hidden.truth.channels
        continuous = channels.atten_states == CONTINUOUS
        deepest = channels.max_atten_db if continuous else channels.atten_states - 1
        return Settings.of(settings.phase, np.where(settings.on, settings.atten, deepest))
