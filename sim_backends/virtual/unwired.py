"""The hidden array as a backend with no instruments between: for fast tests and benchmarks."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from drivers.backend import CONTINUOUS, Block, Capabilities, Request, Settings
from drivers.positioners.mount import check_fixed
from sim_backends.virtual.hidden import HiddenArray, SimulatedBench


class UnwiredBench(SimulatedBench):
    """Reads in a bench's order: every setting at one direction, then the next direction."""

    def __init__(
        self,
        hidden: HiddenArray,
        complex_readings: bool = True,
        fixed_direction: tuple[float, float] | None = None,
        can_switch_off: bool = False,
    ) -> None:
        self._hidden = hidden
        self.truth = hidden.truth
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
        )

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        capabilities, directions = self.capabilities, request.directions
        if capabilities.fixed_direction is not None:
            check_fixed(capabilities.fixed_direction, directions)
        weights = self._hidden.weights(self._as_set(request.settings))
        everything = np.arange(len(weights))
        for stop, paths in enumerate(self._hidden.manifold(directions)):
            rows = everything if request.wanted is None else everything[request.wanted[:, stop]]
            if not len(rows):
                continue
            values, time_s = self._hidden.observe(np.einsum("sfc,fc->sf", weights[rows], paths))
            read = (values if capabilities.complex_readings else np.abs(values) ** 2)[
                :, :, None, None
            ]
            column = np.array([stop])
            if not self._hidden.drifts:
                yield Block(rows, column, read, float(time_s.mean()))
                continue
            for index, when in enumerate(time_s):
                yield Block(rows[index : index + 1], column, read[index : index + 1], float(when))

    def describe(self) -> dict[str, object]:
        return {"backend": self.capabilities.name, "wires": False}

    def close(self) -> None:
        """There is nothing to release."""

    def _as_set(self, settings: Settings) -> Settings:
        if self.capabilities.can_switch_off:
            return settings
        channels = self.truth.channels
        continuous = channels.atten_states == CONTINUOUS
        deepest = channels.max_atten_db if continuous else channels.atten_states - 1
        return Settings.of(settings.phase, np.where(settings.on, settings.atten, deepest))
