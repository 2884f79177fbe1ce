"""The bench as a backend: one pass of the positioner, every setting read at each stop."""

from __future__ import annotations

import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal, Self, TypeVar

import numpy as np

from drivers.abfm.codes import Codes
from drivers.abfm.driver import make_abfm
from drivers.arrays import Ints, Numbers
from drivers.backend import Block, Capabilities, Request, Settings
from drivers.bench import exits
from drivers.bench.config import BenchConfig
from drivers.control import PAUSE_POLL_S, Control, RfState
from drivers.directions import Directions
from drivers.errors import HaloError, InstrumentError
from drivers.findings import Finding
from drivers.positioners.config import Reading
from drivers.positioners.mount import check_fixed
from drivers.positioners.path import one_pass
from drivers.positioners.positioner import Positioner
from drivers.receivers.receiver import Receiver
from drivers.retry import retry

Role = Literal["receiver", "abfm", "positioner"]
ROLES: tuple[Role, ...] = ("receiver", "abfm", "positioner")
"""In the order of connecting: the receiver first, because that turns RF off."""
RISKS: dict[Role, str] = {
    "receiver": "RF MAY STILL BE ON: switch it off by hand",
    "positioner": "the positioner may still be moving",
    "abfm": "the channels may not be attenuated",
}
"""What it means when an instrument cannot be made safe."""
EMULATED = re.compile(r"halo[ -]virtual", re.IGNORECASE)
"""In the identity of halo's emulators, which the real drivers reach like any instrument."""

_T = TypeVar("_T")


@dataclass(frozen=True)
class Instrument:
    role: Role
    address: str
    state: Literal["closed", "ready", "fault"] = "closed"
    detail: str = ""
    """Its identity, or what went wrong."""


class Bench:
    """Opens nothing until `connect`. RF is on only within `acquire` and after `hold`.

    Calls may come from any thread, one at a time. To end one from another thread, stop
    `control`, which may be replaced between jobs.
    """

    name = "bench"

    def __init__(
        self, config: BenchConfig, control: Control, clock: Callable[[], float] = time.time
    ) -> None:
        self.config, self.control = config, control
        self.rf_on = False
        self.retries = 0
        """How many there have been."""
        self._clock, self._coding = clock, config.coding
        self._abfm = make_abfm(config.abfm)
        self._receiver = Receiver(config.receiver)
        self._positioner = Positioner(
            config.positioner,
            lambda text: self.control.warn(text),
            lambda text: self.control.ask(text),
        )
        addresses = (config.receiver.address, config.abfm.port, config.positioner.address)
        self._instruments = {
            role: Instrument(role, address) for role, address in zip(ROLES, addresses, strict=True)
        }
        self._identities: dict[Role, str] = {}
        self._lock = threading.RLock()
        self._unsafe: list[Role] = []
        self._interrupted = self._has_moved = False

    def __enter__(self) -> Self:
        try:
            self.connect()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def capabilities(self) -> Capabilities:
        """Whether readings are complex is settled once the receiver has connected."""
        config = self.config
        return Capabilities(
            name=self.name,
            channels=config.abfm.hardware.channels,
            phase_states=config.phase_states,
            atten_states=config.atten_states,
            frequencies_hz=config.receiver.frequencies_hz,
            complex_readings=self._receiver.is_vector,
            can_switch_off=config.abfm.hardware.can_switch_off,
            fixed_direction=None if self._can_turn else config.positioner.probe_deg,
            costly=True,
            deterministic=False,
            hardware=self.is_hardware,
        )

    @property
    def is_hardware(self) -> bool:
        """Until the receiver, which gives every reading, has said that it is an emulator."""
        return not EMULATED.search(self._receiver.identity)

    @property
    def instruments(self) -> list[Instrument]:
        return list(self._instruments.values())

    @property
    def position(self) -> Reading | None:
        """The positioner's readings, where they are known."""
        return self._positioner.position

    @property
    def switches_rf(self) -> bool:
        return self._receiver.switches_rf

    @property
    def correction(self) -> str:
        return self._receiver.correction

    @property
    def cautions(self) -> list[Finding]:
        """What the instruments said on connecting that could spoil a result."""
        told = {"receiver": self._receiver.cautions, "positioner": self._positioner.cautions}
        return [Finding(role, "warning", *each) for role in told for each in told[role]]

    @property
    def source_limits(self) -> Finding | None:
        """What halo cannot do to the source. It is a warning only where a key would mend it."""
        if self.switches_rf:
            return None
        text = "halo cannot switch RF off" + " or set its power" * (not self._receiver.sets_power)
        text += ", and relies on the attenuators between batches"
        if self._receiver.is_vector or self._receiver.dialect == "phaser":
            return Finding("source", "ok", text)
        fix = "give the signal generator's VISA address as `source` in [bench.receiver]"
        return Finding("source", "warning", text, fix)

    def check_reach(self, directions: Directions) -> None:
        """Refuse any that lies beyond `limits` or, once it is connected, the controller's own."""
        self._positioner.check(self.config.positioner.mount.readings(directions))

    @property
    def _can_turn(self) -> bool:
        return self.config.positioner.kind != "none"

    def connect(self) -> None:
        """Open every instrument that is not ready, so also after a fault. Leaves all safe."""
        for role in ROLES:
            if self._instruments[role].state != "ready":
                self.connect_one(role)

    def connect_one(self, role: Role) -> None:
        exits.guard(self._abandon)
        connect = {
            "receiver": self._receiver.connect,
            "abfm": self._abfm.connect,
            "positioner": self._positioner.connect,
        }[role]
        # Told only if it then works: a wrong address deserves one message, not one for each try.
        failures: list[str] = []
        attempt = partial(self._on, role, connect)
        try:
            identity = retry(attempt, self.config.retries, failures.append, self.control.sleep)
        except HaloError as error:
            self._note(role, "fault", str(error))
            raise
        self._identities[role] = identity
        for text in failures:
            self._log_retry(text)
        self._note(role, "ready", self._identities[role])
        if role == "receiver":
            self._report_rf(False)
        elif role == "abfm":
            self._retry(self._attenuate)

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        self.capabilities.check(request.settings)
        codes = self._coding.codes(request.settings)
        rows = np.arange(len(codes))
        stops = self._route(request)
        with self._safe_on_failure():
            for stop, target in stops:
                self._move(target)
                wanted = rows if request.wanted is None else rows[request.wanted[:, stop[0]]]
                for row in wanted.tolist():
                    values = self._retry(partial(self._read, codes[row]))
                    yield Block(
                        rows[row : row + 1], stop, values[None, :, None, None], self._clock()
                    )
            self._retry(self._quieten)

    def hold(self, setting: Settings, direction: Directions | None = None) -> Numbers:
        """Load one setting, leave RF on and return the (F,) reading; again for a live reading."""
        self.capabilities.check(setting)
        (codes,) = self._coding.codes(setting)
        route = [] if direction is None else self._route(Request(setting, direction))
        with self._safe_on_failure():
            for _, target in route:
                self._move(target)
            return self._retry(partial(self._read, codes))

    def make_safe(self, repeat_warnings: bool = True) -> bool:
        """RF off, the positioner stopped, full attenuation. False, with a warning, if one failed.

        It neither pauses nor stops, and one instrument's failure does not hold back the others.
        """
        steps: dict[Role, Callable[[], None]] = {
            "receiver": partial(self._set_rf, False),
            "positioner": partial(self._on, "positioner", self._positioner.stop),
            "abfm": self._attenuate,
        }
        # Every step gets its first try before any gets a second.
        left = [role for role in steps if role in self._identities]
        with exits.uninterrupted(), self._lock:
            for _ in range(self.config.retries + 1):
                left = [role for role in left if not _succeeds(steps[role])]
            untold = [role for role in left if repeat_warnings or role not in self._unsafe]
            self._unsafe = left
            for role in untold:
                text = f"{RISKS[role]} ({self._instruments[role].detail})"
                logging.getLogger("halo").warning(text)
                self.control.warn(text)
        return not left

    def describe(self) -> dict[str, object]:
        config = self.config
        abfm = asdict(replace(config.abfm, options={})) | {
            "profile": config.abfm.profile.model_dump(mode="json", exclude_defaults=True)
        }
        settings = {
            "receiver": asdict(replace(config.receiver, profile=None, options={}))
            | {"dialect": self._receiver.dialect, "correction": self._receiver.correction},
            "abfm": abfm,
            "positioner": asdict(replace(config.positioner, profile=None, options={})),
        }
        return {"backend": self.name} | {
            role: {"identity": self._identities.get(role, ""), **settings[role]} for role in ROLES
        }

    def close(self, leave_on: bool = False) -> None:
        """With `leave_on`, the setting last held stays loaded and RF stays on."""
        try:
            if not leave_on:
                is_safe = self.make_safe(repeat_warnings=False)
                self._restore_receiver()
                if is_safe:
                    self._park()
        finally:
            with self._lock:
                self._identities.clear()
                for driver in (self._receiver, self._abfm, self._positioner):
                    driver.close()
                for role in ROLES:
                    self._note(role, "closed", "")
            exits.release(self._abandon)

    def _abandon(self) -> None:
        self._interrupted = True
        self.close()

    def _restore_receiver(self) -> None:
        """Its own power may be higher, so not unless RF is off or else the array attenuated."""
        if ("receiver" if self.switches_rf else "abfm") in self._unsafe:
            return
        with exits.uninterrupted(), self._lock:
            if not self._receiver.restore() and "receiver" in self._identities:
                self.control.warn("the receiver's own settings could not be put back")

    def _park(self) -> None:
        """Unhomed, GRBL or Marlin takes wherever it is left as the next run's zero."""
        config = self.config.positioner
        if config.kind not in ("grbl", "marlin") or config.home:
            return
        if self.position is None or not self._has_moved:
            return
        if self._interrupted or self.control.stopping or sys.exception() is not None:
            return
        try:
            self._move((0.0,) * config.mount.count)
        except HaloError as error:
            self.control.warn(f"the positioner did not return to zero ({error})")
        finally:
            self.make_safe()

    def _route(self, request: Request) -> list[tuple[Ints, Reading | None]]:
        """Each stop as its index in the request and its readings. Checks the limits first."""
        stops = np.arange(len(request.directions))
        if request.wanted is not None:
            stops = stops[request.wanted.any(axis=0)]
        if not len(stops):
            return []
        config = self.config.positioner
        if not self._can_turn:
            check_fixed(config.probe_deg, request.directions)
            return [(stop, None) for stop in stops[:, None]]
        readings = config.mount.readings(request.directions[stops])
        self._positioner.check(readings)
        order = one_pass(readings, None if self.position is None else np.array(self.position))
        return [(stops[[index]], tuple(readings[index].tolist())) for index in order]

    @contextmanager
    def _safe_on_failure(self) -> Iterator[None]:
        try:
            self.connect()
            yield
        except BaseException:
            self._interrupted = True
            self.make_safe()
            raise
        self._interrupted = False

    def _move(self, target: Reading | None) -> None:
        if target is None:
            return
        self._has_moved = True
        if self.config.positioner.kind == "manual" and self.rf_on and target != self.position:
            self._retry(self._quieten)  # Someone is about to enter the chamber.

        def attempt() -> None:
            self._checkpoint()
            self._on("positioner", self._positioner.move, target, self._wait)

        self._retry(attempt)

    def _read(self, codes: Codes) -> Numbers:
        """A reading counts only once the ABFM has confirmed that it kept its codes."""
        self._checkpoint()
        self._on("abfm", self._abfm.load, codes)
        while self._checkpoint():
            self._on("abfm", self._abfm.load, codes)
        if not self.rf_on:
            self._set_rf(True)
        values = self._on("receiver", self._receiver.read)
        self._on("abfm", self._abfm.confirm)
        return values

    def _checkpoint(self) -> bool:
        """Whether it has waited out a pause, which may have attenuated the channels."""
        paused = self.control.paused
        if paused and self.rf_on:
            self._quieten()
        self.control.checkpoint()
        return paused

    def _quieten(self) -> None:
        """RF off; or, where it cannot be, full attenuation."""
        self._set_rf(False)
        if not self.switches_rf:
            self._attenuate()

    def _wait(self, duration_s: float) -> None:
        """A stop ends it. A pause turns RF off but does not hold up a move that has begun."""
        deadline = time.monotonic() + duration_s
        while not self.control.stopping:
            if (left_s := deadline - time.monotonic()) <= 0:
                return
            if self.control.paused and self.rf_on:
                _succeeds(self._quieten)
            time.sleep(min(left_s, PAUSE_POLL_S))
        self.control.checkpoint()

    def _attenuate(self) -> None:
        self._on("abfm", self._abfm.load, self.config.abfm.hardware.safe_codes())
        self._on("abfm", self._abfm.confirm)  # It may have reset since it was last made safe.

    def _set_rf(self, on: bool) -> None:
        # The display errs towards on: on before the command, off only once confirmed.
        if on:
            self._unsafe = []
            self._report_rf(True)
        self._on("receiver", self._receiver.set_rf, on)
        self._report_rf(on)

    def _report_rf(self, on: bool) -> None:
        on = on or not self.switches_rf
        if on != self.rf_on:
            self.rf_on = on
            self.control.emit(RfState(on))

    def _on(self, role: Role, action: Callable[..., _T], *arguments: object) -> _T:
        """One transaction with one instrument, whose state follows from how it went."""
        with self._lock:
            try:
                result = action(*arguments)
            except InstrumentError as error:
                self._note(role, "fault", str(error))
                raise
            if self._instruments[role].state == "fault" and role in self._identities:
                self._note(role, "ready", self._identities[role])
            return result

    def _note(self, role: Role, state: Literal["closed", "ready", "fault"], detail: str) -> None:
        self._instruments[role] = replace(self._instruments[role], state=state, detail=detail)

    def _retry(self, attempt: Callable[[], _T]) -> _T:
        return retry(attempt, self.config.retries, self._log_retry, self._wait)

    def _log_retry(self, text: str) -> None:
        self.retries += 1
        self.control.warn(text)


def _succeeds(action: Callable[[], None]) -> bool:
    try:
        action()
    # Neither a user's driver nor a listener may keep the next step towards safety from running.
    except Exception:  # noqa: BLE001
        return False
    return True
