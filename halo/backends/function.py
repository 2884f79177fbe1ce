"""A user's own measure function as a backend."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Generator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from calibration.designs import as_set
from drivers.arrays import Floats, Numbers
from drivers.backend import CONTINUOUS, Block, Request, Settings
from drivers.control import Control
from drivers.directions import Directions
from drivers.errors import InputError, InstrumentError
from drivers.positioners.mount import check_fixed
from halo.project import Project
from halo.synthesis import steer
from sim_backends.model_backend import model_capabilities

NAME = "function"
FIRST_READING = "first reading"
"""The label of the reading that shows whether a function gives fields or powers."""
NEGATIVE_SHARE = 0.1
"""A zeroed sensor reads a little below zero in a null, but not this share of its highest power."""

MeasureFunction = Callable[[Numbers, Numbers, float, float], ArrayLike]


@dataclass(frozen=True)
class FunctionBackend:
    """Your own rig, through one function. It is recorded, resumed and calibrated like a bench.

    Parameters
    ----------
    measure : callable
        ``measure(phase, atten, theta_deg, phi_deg)`` loads two arrays with a code for each
        channel, turns to the direction and returns the reading: a complex field or a real linear
        power, or a sequence of one for each frequency. Readings come direction by direction, so
        it need move only when the angles change. A continuous control gets degrees or dB.
    probe : (float, float), optional
        (theta_deg, phi_deg) of a probe that cannot move.
    safe : callable, optional
        Called with no arguments when the job ends, however it ends.
    hardware : bool
        False if the function is a simulation. Its readings are then never called measured, and
        are recorded only if the job is given `out`.
    """

    measure: MeasureFunction
    _: KW_ONLY
    probe: tuple[float, float] | None = None
    safe: Callable[[], object] | None = None
    hardware: bool = True

    def __post_init__(self) -> None:
        if not _takes(self.measure, 4):
            raise InputError("a measure function must take (phase, atten, theta_deg, phi_deg)")
        if self.safe is not None and not _takes(self.safe, 0):
            raise InputError("safe must be a function that takes no arguments")
        if self.probe is not None:
            try:
                theta_deg, phi_deg = map(float, np.asarray_chkfinite(self.probe, float))
            except (TypeError, ValueError):
                raise InputError(
                    f"probe must be (theta_deg, phi_deg), not {self.probe!r}"
                ) from None
            object.__setattr__(self, "probe", (theta_deg, phi_deg))


def _takes(function: Callable[..., object], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # Some compiled functions have no signature to check.
        pass
    return True


class Rig:
    """A `FunctionBackend` in front of one project's array.

    Plans depend on whether readings have phase. Unless `complex_readings` says, one reading is
    taken at once to find out. It is kept as the answer to `first_request`, so that it is recorded.
    """

    def __init__(
        self,
        function: FunctionBackend,
        project: Project,
        control: Control,
        complex_readings: bool | None = None,
    ) -> None:
        self._function, self._control, model = function, control, project.model()
        self._channels, self._frequencies = model.channels, len(model.frequencies_hz)
        self._is_complex, self._is_safe = complex_readings, False
        self._highest_power = 0.0
        self._first: tuple[Numbers, float] | None = None
        self.first_request: Request | None = None
        if complex_readings is None:
            aim = project.goal.beams[0].direction
            where = aim if function.probe is None else Directions.of(*function.probe)
            setting = steer(model, project.goal)[0]
            try:
                self._first = self._read(as_set(setting, self._channels), 0, where, 0)
            except BaseException:
                self.close()
                raise
            self.first_request = Request(setting, where, FIRST_READING)
        self.capabilities = replace(
            model_capabilities(NAME, model, "bench"),
            polarisations=1,
            complex_readings=bool(self._is_complex),
            can_switch_off=False,
            fixed_direction=function.probe,
            deterministic=False,
            hardware=function.hardware,
        )

    def acquire(self, request: Request) -> Generator[Block, None, None]:
        settings, directions = as_set(request.settings, self._channels), request.directions
        if self._function.probe is not None:
            check_fixed(self._function.probe, directions)
        kept = self._first if request.label == FIRST_READING else None
        self._first = self.first_request = None
        for stop, row in np.ndindex(len(directions), len(settings)):
            if request.wanted is None or request.wanted[row, stop]:
                values, time_s = kept or self._read(settings, row, directions, stop)
                yield Block(np.array([row]), np.array([stop]), values[None, :, None, None], time_s)

    def describe(self) -> dict[str, object]:
        return {"backend": NAME, "function": name_of(self._function.measure)}

    def close(self) -> None:
        if self._function.safe is not None and not self._is_safe:
            self._is_safe = True
            self._function.safe()

    def _read(
        self, settings: Settings, row: int, directions: Directions, stop: int
    ) -> tuple[Numbers, float]:
        def codes(values: Floats, states: int) -> Numbers:
            return values.astype(float if states == CONTINUOUS else int)

        self._control.checkpoint()
        theta_deg, phi_deg = float(directions.theta_deg[stop]), float(directions.phi_deg[stop])
        given = self._function.measure(
            codes(settings.phase[row], self._channels.phase_states),
            codes(self._channels.own_atten(settings.atten[row]), self._channels.atten_states),
            theta_deg,
            phi_deg,
        )
        return self._checked(given, f"at theta {theta_deg:g}°, phi {phi_deg:g}°"), time.time()

    def _checked(self, given: object, where: str) -> Numbers:
        """(F,) values. The first reading settles whether they are fields or powers."""

        def gave(what: str, fix: str) -> str:
            return f"{name_of(self._function.measure)} returned {what} {where}: {fix}"

        count = self._frequencies
        wanted = "one number" if count == 1 else f"{count} numbers, one for each frequency"
        try:
            values = np.array(given)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iufc":
            raise InputError(gave(f"{given!r:.60}", f"it must return {wanted}"))
        if values.size != count or values.squeeze().ndim > 1:
            shape = f"an array of shape {values.shape}" if values.ndim else "one number"
            raise InputError(gave(shape, f"it must return {wanted}"))
        values, is_complex = values.ravel(), values.dtype.kind == "c"
        if not np.isfinite(values).all():
            what = "NaN" if np.isnan(values).any() else "infinity"
            raise InstrumentError(gave(what, "check the receiver, or read again in the function"))
        if self._is_complex is None:
            self._is_complex = is_complex
        if is_complex != self._is_complex and values.any():
            now, before = ("complex", "real") if is_complex else ("real", "complex")
            fix = "return a complex field every time, or a real power every time"
            raise InputError(gave(f"a {now} value after {before} ones", fix))
        if self._is_complex:
            return values.astype(complex)
        power = values.real.astype(float)
        self._highest_power = max(self._highest_power, float(power.max()))
        if power.min() < -NEGATIVE_SHARE * self._highest_power:
            fix = "a real reading is linear power, so return 10 ** (dB / 10) for a level in dB"
            raise InputError(gave(f"{power.min():g}", fix))
        return power


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))
