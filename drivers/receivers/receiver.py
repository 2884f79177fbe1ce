"""A receiver with its source: one triggered reading at every frequency."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from drivers.arrays import Numbers
from drivers.errors import InputError, InstrumentError
from drivers.receivers.config import ReceiverConfig
from drivers.receivers.dialects import DIALECTS, SweepCommands, number, recognise
from drivers.receivers.scpi import Scpi
from drivers.retry import Unrecoverable

SWEEP_ALLOWANCE = 4.0
"""Times the nominal sweep: a corrected measurement sweeps both ports, and retraces."""
FREQUENCY_TOLERANCE = 1e-7
POWER_TOLERANCE_DB = 0.06


class Receiver:
    """After any fault, the next call opens new sessions and sets everything again, RF off."""

    def __init__(self, config: ReceiverConfig) -> None:
        self._config = config
        self._frequencies_hz = sorted(set(config.frequencies_hz))
        self._order = [self._frequencies_hz.index(hertz) for hertz in config.frequencies_hz]
        self._meter = Scpi("receiver", config.address, config.timeout_s, config.visa_library)
        self._generator = (
            Scpi("source", config.source_address, config.timeout_s, config.visa_library)
            if config.source_address
            else None
        )
        self.dialect = None if config.dialect == "auto" else config.dialect
        self.identity = ""
        self._sweep: SweepCommands | None = None
        """None unless the instruments are known to be set up and in step."""
        self._rf_on = False

    @property
    def is_vector(self) -> bool:
        return self.dialect is None or DIALECTS[self.dialect].is_vector

    @property
    def has_source(self) -> bool:
        return self._source is not None

    @property
    def _source(self) -> Scpi | None:
        return self._generator or (self._meter if self.is_vector else None)

    def connect(self) -> str:
        self._sweep = self._set_up()
        return self.identity

    def set_rf(self, on: bool) -> None:
        """Returns once the source has confirmed it. Does nothing where there is no source."""
        sweep, self._sweep = self._sweep, None
        if sweep is None and on:
            sweep = self._set_up()
        elif sweep is None and self._source is not None:
            # Nothing that could fail, such as a refused setting, may stand before RF off.
            self._source.open()
        if not (on and self._rf_on):
            self._switch(on)
        self._sweep = sweep

    def read(self) -> Numbers:
        """(F,) complex S-parameter, or power in mW, with RF on."""
        if self._sweep is None or not self._rf_on:
            self.set_rf(True)
        sweep, self._sweep = self._sweep, None
        assert sweep is not None
        for _ in range(self._config.discard if self.is_vector else 0):
            self._read_trace(sweep)
        values = self._read_trace(sweep) if self.is_vector else self._read_powers(sweep)
        self._sweep = sweep
        return np.array([values[index] for index in self._order])

    def close(self) -> None:
        self._sweep = None
        self._meter.close()
        if self._generator is not None:
            self._generator.close()

    def _set_up(self) -> SweepCommands:
        config, self._sweep = self._config, None
        source_identity = ""
        if self._generator is not None:
            source_identity = f"; source {self._generator.open()}"
            self._switch(False)
        identity = self._meter.open()
        self.identity = identity + source_identity
        self.dialect = self.dialect or recognise(identity)
        if self.dialect is None:
            self._meter.close()
            raise InputError(
                f'{self._meter.name} is "{identity}", which halo does not know: '
                f"set `dialect` to the nearest of {', '.join(DIALECTS)}"
            )
        if self.is_vector and self._generator is not None:
            raise InputError("a network analyser is its own source: remove `source`")
        if self._source is None and len(self._frequencies_hz) > 1:
            raise InputError(
                f"a {self.dialect} reads several frequencies only if halo can tune the "
                "signal generator: give its VISA address as `source`"
            )
        sweep = DIALECTS[self.dialect].sweep(config, self._frequencies_hz)
        if self.is_vector:
            self._switch(False)
            self._meter.run(sweep.setup)
            wanted_hz = np.repeat(self._frequencies_hz, sweep.points_per_frequency).tolist()
            _check_frequencies(self._meter, sweep.stimulus, wanted_hz)
            self._check_power(self._meter, "SOUR1:POW?")
        else:
            lowest = number(self._frequencies_hz[0])
            self._meter.run([f"{sweep.tune} {lowest}", *sweep.setup])
            if self._generator is not None:
                self._generator.run([f"POW {number(config.power_dbm)} DBM", f"FREQ {lowest}"])
                self._check_power(self._generator, "POW?")
        self._meter.allow(SWEEP_ALLOWANCE * sweep.duration_s)
        return sweep

    def _check_power(self, source: Scpi, query: str) -> None:
        (level_dbm,) = source.numbers(query, 1)
        if abs(level_dbm - self._config.power_dbm) > POWER_TOLERANCE_DB:
            raise Unrecoverable(
                f"{source.name} set {level_dbm:g} dBm when asked for "
                f"{self._config.power_dbm:g} dBm: choose a `power` within its range"
            )

    def _switch(self, on: bool) -> None:
        if self._source is not None:
            # A source that restarted while idle is at its factory power: find out before RF on.
            if on:
                self._source.numbers("OUTP?", 1)
            self._source.complete("OUTP ON" if on else "OUTP OFF")
            if self._source.numbers("OUTP?", 1) != [on]:
                raise InstrumentError(f"{self._source.name} did not switch its RF output")
        self._rf_on = on

    def _read_trace(self, sweep: SweepCommands) -> list[complex]:
        self._meter.complete(sweep.trigger)
        repeats = sweep.points_per_frequency
        parts = self._meter.numbers(sweep.fetch, 2 * repeats * len(self._frequencies_hz))
        points = list(map(complex, parts[::2], parts[1::2]))
        if repeats == 1:
            return points
        return [sum(points[at : at + repeats]) / repeats for at in range(0, len(points), repeats)]

    def _read_powers(self, sweep: SweepCommands) -> list[float]:
        powers_mw = []
        for hertz in self._frequencies_hz:
            if len(self._frequencies_hz) > 1 and self._generator is not None:
                self._generator.complete(f"FREQ {number(hertz)}")
                self._meter.complete(f"{sweep.tune} {number(hertz)}")
            total_mw = 0.0
            for count in range(-self._config.discard, self._config.averages):
                self._meter.complete(sweep.trigger)
                (value,) = self._meter.numbers(sweep.fetch, 1)
                if count >= 0:
                    total_mw += 10 ** (value / 10) if sweep.in_dbm else 1000 * value
            if self._generator is not None:
                _check_frequencies(self._generator, "FREQ?", [hertz])
            powers_mw.append(max(total_mw, 0.0) / self._config.averages)
        return powers_mw


def _check_frequencies(instrument: Scpi, query: str, wanted_hz: Sequence[float]) -> None:
    """Some instruments clip a setting to their range and report no error."""
    for got, wanted in zip(instrument.numbers(query, len(wanted_hz)), wanted_hz, strict=True):
        if abs(got - wanted) > FREQUENCY_TOLERANCE * wanted:
            raise Unrecoverable(
                f"{instrument.name} tuned to {got / 1e9:g} GHz when asked for "
                f"{wanted / 1e9:g} GHz: it does not cover the project's frequency"
            )
