"""The driver that follows a `ReceiverProfile`."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.errors import InputError, InstrumentError
from drivers.receivers import meter
from drivers.receivers.config import ReceiverConfig
from drivers.receivers.meter import Meter, check_frequencies, check_power, is_even, number
from drivers.receivers.profile import ReceiverProfile
from drivers.receivers.scpi import Scpi

SPAN_IN_BANDWIDTHS = 20
"""A spectrum analyser's span: wide enough for a source on another reference."""
MODE_CHANGE_S = 20.0
_VALUE = re.compile(rb"[ -\"$-:<-~]+")
"""A setting that can safely be sent back: one line of text, and no block or second command."""


@dataclass(frozen=True)
class _Tuning:
    """The commands that make one trigger read these frequencies."""

    commands: list[str]
    stimulus: str | None
    stimulus_hz: list[float]
    points: int
    kept: slice | None = None
    """The points that were asked for. None if all lie at one frequency, to be averaged."""


def point_s(profile: ReceiverProfile, config: ReceiverConfig) -> float:
    periods = meter.POINT_IN_PERIODS * (SPAN_IN_BANDWIDTHS if profile.reads == "dbm" else 1)
    return profile.reading_ms / 1000 or periods / config.bandwidth_hz


class ProfileMeter(Meter):
    def __init__(self, config: ReceiverConfig, profile: ReceiverProfile, session: Scpi) -> None:
        super().__init__(config)
        self._profile, self._scpi = profile, session
        session.one_query |= profile.one_query
        self.is_vector = profile.reads == "complex"
        self.switches_rf, self.sets_power = bool(profile.output), bool(profile.power)
        self._averaging = profile.averaging if config.averages > 1 else None
        self.averages_itself = self._averaging is not None
        self._fields = {
            "parameter": config.parameter,
            "source_port": config.parameter[2],
            "power": number(config.power_dbm),
            "bandwidth": number(config.bandwidth_hz),
            "span": number(SPAN_IN_BANDWIDTHS * config.bandwidth_hz),
            "averages": str(config.averages),
        }
        self._trigger, self._fetch = self._fill(
            [(self._averaging or profile).trigger, profile.fetch]
        )
        self._found: list[str] | None = None
        """The commands that put its settings back."""
        self._told: dict[str, bytes] = {}
        self._found_corrected: bool | None = None
        self._tunings: dict[tuple[float, ...], list[_Tuning]] = {}
        self._tuned: _Tuning | None = None
        self._in_step = False
        if profile.bandwidths and config.bandwidth_hz not in profile.bandwidths:
            choices = ", ".join(f"{hertz:g}" for hertz in profile.bandwidths)
            raise InputError(
                f"{session.name} has other bandwidths: set `bandwidth` to {choices} Hz"
            )

    def connect(self) -> str:
        profile, scpi = self._profile, self._scpi
        self._in_step, self._tuned = False, None
        identity = scpi.open()
        if profile.output:
            scpi.switch(profile.output, False)
        self._enter_mode()
        if self._found is None:
            self._found_corrected = self._is_corrected()
            self._found = self._settings()
        scpi.attempt(self._fill(profile.clear))
        scpi.run(self._fill([*profile.setup, *(self._averaging.setup if self._averaging else ())]))
        tunings, states = self._plan(self.config.tuned_hz), set()
        for tuning in reversed(tunings):
            self._tune(tuning, check=True)
            states.add(self._is_corrected())
        if profile.power:
            (level_dbm,) = scpi.numbers(self._one(profile.power), 1)
            check_power(scpi.name, level_dbm, self.config.power_dbm)
        self.corrected = None if None in states else all(states)
        self.cautions = self._cautions(tunings[0])
        sweeps = self.config.averages if self._averaging else 1
        sweep_s = sweeps * tunings[0].points * point_s(profile, self.config)
        scpi.link.allow(meter.SWEEP_ALLOWANCE * sweep_s)
        self._in_step = True
        return identity

    def set_rf(self, on: bool) -> None:
        if self._profile.output:
            in_step, self._in_step = self._in_step, False
            if not in_step:
                self._scpi.open()  # Nothing that could be refused may stand before RF off.
            self._scpi.switch(self._profile.output, on)
            self._in_step = True

    def read(self, frequencies_hz: Sequence[float]) -> list[complex]:
        profile, values = self._profile, list[complex]()
        self._in_step = False
        for tuning in self._plan(frequencies_hz):
            if tuning is not self._tuned:
                self._tune(tuning, check=False)
            self._scpi.complete(self._trigger)
            count = tuning.points * (1 + self.is_vector)
            parts = self._scpi.numbers(self._fetch, count, profile.data)
            points: Sequence[complex]
            if self.is_vector:
                points = list(map(complex, parts[::2], parts[1::2]))
            else:
                points = [10 ** (v / 10) if profile.reads == "dbm" else 1000 * v for v in parts]
            values += points[tuning.kept] if tuning.kept else [sum(points) / len(points)]
        self._in_step = True
        return values

    def restore(self) -> None:
        found, self._found, self._told = self._found, None, {}
        if found is None:
            return
        if not self._in_step:
            self._scpi.open()
        self._in_step = False
        self._scpi.attempt(self._fill(self._profile.clear))
        self._scpi.attempt(found)
        # A sweep that runs again may bring its source back with it.
        if self._profile.output:
            self._scpi.switch(self._profile.output, False)

    def close(self) -> None:
        self._in_step = False
        self._scpi.close()

    def _fill(self, commands: Sequence[str], **fields: float | str) -> list[str]:
        texts = {
            key: each if isinstance(each, str) else number(each) for key, each in fields.items()
        }
        return [command.format(**self._fields, **texts) for command in commands]

    def _one(self, command: str) -> str:
        return command.format(**self._fields)

    def _ask(self, query: str) -> bytes | None:
        reply = self._scpi.ask(query)
        if reply is not None and reply != self._scpi.ask(query):
            raise InstrumentError(f'{self._scpi.name} gave two different replies to "{query}"')
        return reply

    def _enter_mode(self) -> None:
        """Only if it is in another, as entering a mode resets its calibration."""
        mode, scpi = self._profile.mode, self._scpi
        if mode and scpi.query(f"{mode.header}?").strip(b'"') != mode.value.strip('"').encode():
            scpi.link.allow(MODE_CHANGE_S)
            scpi.complete(f"{mode.header} {mode.value}")
            scpi.link.allow(0.0)

    def _is_corrected(self) -> bool | None:
        if not self._profile.correction:
            return None
        reply = self._ask(self._one(self._profile.correction))
        if reply is None:
            self._scpi.attempt([])
        return None if reply is None else reply.upper() in (b"1", b"+1", b"ON")

    def _settings(self) -> list[str]:
        """Those that this model can tell, last first."""
        found = []
        for header in self._fill(self._profile.keep):
            if " " in header:
                self._scpi.attempt([header])
                continue
            if header not in self._told:  # A retry goes on from where this was.
                self._told[header] = self._ask(f"{header}?") or b""
            if _VALUE.fullmatch(value := self._told[header]):
                found.append(f"{header} {value.decode()}")
        return [command for command in reversed(found) if not self._overdrives(command)]

    def _overdrives(self, command: str) -> bool:
        """Whether it would leave a source that cannot be switched off above `max_power`."""
        header, _, value = command.partition(" ")
        if self.switches_rf or f"{header}?" != self._one(self._profile.power or ""):
            return False
        try:
            return float(value) > self.config.max_power_dbm
        except ValueError:
            return True

    def _cautions(self, tuning: _Tuning) -> list[tuple[str, str]]:
        cautions, segments = [], self._profile.segments
        if self._found_corrected and not self.corrected:
            text = "its error correction went off at the project's frequencies, so levels are raw"
            fix = "calibrate it over a linear sweep that spans them, or switch correction off"
            cautions.append(
                (text, fix + ("" if is_even(self.config.tuned_hz) else "; space them evenly"))
            )
        in_use = any(re.search(r"TYPE? SEGM", command) for command in self._found or ())
        if in_use and segments and segments.each and len(tuning.stimulus_hz) > 1:
            cautions.append(
                ("its own segment table is overwritten", "recall its saved state afterwards")
            )
        return cautions

    def _tune(self, tuning: _Tuning, check: bool) -> None:
        self._tuned = None
        if check:
            self._scpi.run(tuning.commands)
        else:
            self._scpi.complete(";:".join(tuning.commands))
        if check and tuning.stimulus:
            data = self._profile.data if len(tuning.stimulus_hz) > 1 else "text"
            got_hz = self._scpi.numbers(self._one(tuning.stimulus), len(tuning.stimulus_hz), data)
            check_frequencies(self._scpi.name, got_hz, tuning.stimulus_hz)
        self._tuned = tuning

    def _plan(self, frequencies_hz: Sequence[float]) -> list[_Tuning]:
        key = tuple(frequencies_hz)
        if key not in self._tunings:
            whole = self._at_once(key)
            self._tunings[key] = [whole] if whole else [self._plan([each])[0] for each in key]
        return self._tunings[key]

    def _at_once(self, hertz: tuple[float, ...]) -> _Tuning | None:
        profile, count = self._profile, len(hertz)
        cw, segments = profile.cw if count == 1 else None, profile.segments
        if profile.linear and is_even(hertz) and (self._found_corrected or not (cw or segments)):
            fewest = profile.linear.fewest_points
            stride = max(math.ceil((fewest - 1) / max(count - 1, 1)), 1)
            points = fewest if count == 1 else stride * (count - 1) + 1
            commands = self._fill(
                profile.linear.setup, start=hertz[0], stop=hertz[-1], points=points
            )
            swept = np.linspace(hertz[0], hertz[-1], points).tolist()
            kept = slice(None, None, stride) if count > 1 else None
            return _Tuning(commands, profile.linear.stimulus, swept, points, kept)
        if cw:
            commands = self._fill(cw.setup, frequency=hertz[0])
            return _Tuning(commands, cw.stimulus, list(hertz), cw.fewest_points)
        if segments is None:
            return None
        repeats = math.ceil(segments.fewest_points / count)
        commands, rows = self._fill(segments.setup), []
        for index, each in enumerate(hertz, 1):
            commands += self._fill(segments.each, frequency=each, index=index, points=repeats)
            rows += self._fill([segments.row], frequency=each, index=index, points=repeats)
        commands += self._fill(segments.finish, count=count, rows=",".join(rows))
        swept = np.repeat(hertz, repeats).tolist()
        kept = slice(None, None, repeats) if count > 1 else None
        return _Tuning(commands, segments.stimulus, swept, len(swept), kept)
