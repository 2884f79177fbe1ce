"""Network analysers of each family. Each takes only its own family's commands."""

from __future__ import annotations

import struct

import numpy as np

from sim_backends.virtual.instruments.scpi import ScpiDevice, ScpiError, choice, number, switch
from sim_backends.virtual.instruments.view import View

HERTZ = (9e3, 1.1e12)
DBM = (-60.0, 20.0)
POINTS = (1, 20001)


class Analyser(ScpiDevice):
    """Its trace changes only when it is triggered, so an untriggered read is stale.

    It sees the array in S21 and S12, at the project's frequencies, while its source is on.
    Averaging that is not restarted keeps part of the trace before.
    """

    def __init__(self, view: View) -> None:
        self._view = view
        self._index = {round(hz): at for at, hz in enumerate(view.frequencies_hz)}
        super().__init__()
        self.add(
            {
                "OUTPut1[:STATe]": self.store("output", switch),
                "OUTPut1[:STATe]?": lambda: str(int(self.output)),
                "SOURce1:POWer[:LEVel]": self.store("power_dbm", number, *DBM),
                "SOURce1:POWer[:LEVel]?": lambda: repr(self.power_dbm),
                "SENSe1:BWIDth[:RESolution]": self.store("bandwidth_hz", number, 1, 15e6),
                "SENSe1:AVERage[:STATe]": self.store("averaging", switch),
                "SENSe1:AVERage:COUNt": self.store("averages", number, 1, 999),
                "SENSe1:AVERage:CLEar": lambda: setattr(self, "restarted", True),
                "SENSe1:SWEep:POINts": self.store("points", number, *POINTS),
                "FORMat:BORDer": self.store("order", choice, "NORMal", "SWAPped"),
            }
        )

    def preset(self) -> None:
        self.output, self.power_dbm, self.bandwidth_hz = True, 0.0, 1e5
        self.averaging, self.averages, self.restarted = False, 1.0, True
        self.sweep_type, self.points, self.cw_hz = "LIN", 201.0, 1e9
        self.segments: list[list[float]] = []
        """Each is start, stop and points."""
        self.parameter, self.binary, self.order = "S11", False, "NORM"
        self.trace: list[complex] = []

    def stimulus_hz(self) -> list[float]:
        if self.sweep_type in ("CW", "POIN"):
            return [self.cw_hz] * int(self.points)
        spans = self.segments if self.sweep_type == "SEGM" else [[1e9, 2e9, self.points]]
        return [
            start + (stop - start) * point / max(points - 1, 1)
            for start, stop, points in spans
            for point in range(int(points))
        ]

    def sweep(self, sweeps: float) -> None:
        count = int(min(sweeps, self.averages)) if self.averaging else 1
        seen = [0j] * len(self._index)
        if self.output and self.parameter in ("S21", "S12"):
            seen = self._view.transmission(self.power_dbm, self.bandwidth_hz, count).tolist()
        places = [self._index.get(round(hertz)) for hertz in self.stimulus_hz()]
        trace = [0j if place is None else seen[place] for place in places]
        if self.averaging and not self.restarted and len(trace) == len(self.trace):
            kept = (1 - 1 / self.averages) ** count
            trace = (kept * np.array(self.trace) + (1 - kept) * np.array(trace)).tolist()
        self.trace, self.restarted = trace, False

    def define(self, parameter: str) -> None:
        names = [f"S{a}{b}" for a in "1234" for b in "1234"]
        self.parameter = choice(parameter.strip("'\""), *names)

    def data(self, kind: str = "SDAT") -> bytes:
        choice(kind, "SDATa")
        if not self.trace:
            self.complain(-230, "Data corrupt or stale")
        trace = self.trace or [0j] * len(self.stimulus_hz())
        return self.values([part for value in trace for part in (value.real, value.imag)])

    def values(self, values: list[float]) -> bytes:
        if not self.binary:
            return ",".join(f"{value:+.11E}" for value in values).encode()
        body = struct.pack(f"{'<' if self.order == 'SWAP' else '>'}{len(values)}d", *values)
        size = str(len(body))
        return f"#{len(size)}{size}".encode() + body

    def set_format(self, kind: str, bits: str = "0") -> None:
        self.binary = choice(kind, "ASCii", "REAL") == "REAL"
        choice(bits, "64" if self.binary else "0")


class Pna(Analyser):
    identity = "Keysight Technologies,N5224B,HALO-VIRTUAL,A.13.95"

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.add(
            {
                "TRIGger[:SEQuence]:SOURce": self.store("source", choice, "IMMediate", "MANual"),
                "SOURce1:POWer:COUPle": self.accept(switch),
                "SENSe1:SWEep:MODE": self._set_mode,
                "SENSe1:SWEep:GROups:COUNt": self.store("groups", number, 1, 2e6),
                "SENSe1:SWEep:TYPE": self.store("sweep_type", choice, "LINear", "CW", "SEGMent"),
                "SENSe1:AVERage:MODE": self.accept(choice, "SWEep", "POINt"),
                "SENSe1:FREQuency:CW": self.store("cw_hz", number, *HERTZ),
                "SENSe1:SEGMent:DELete:ALL": lambda: self.segments.clear(),
                "SENSe1:SEGMent:POWer[:LEVel]:CONTrol": self.accept(switch),
                "SENSe1:SEGMent:BWIDth[:RESolution]:CONTrol": self.accept(switch),
                "SENSe1:SEGMent#:ADD": lambda at: self.segments.insert(at - 1, [1e7, 1e7, 21]),
                "SENSe1:SEGMent#:FREQuency:STARt": lambda at, text: self._edit(at, 0, text),
                "SENSe1:SEGMent#:FREQuency:STOP": lambda at, text: self._edit(at, 1, text),
                "SENSe1:SEGMent#:SWEep:POINts": lambda at, text: self._edit(at, 2, text),
                "SENSe1:SEGMent#[:STATe]": lambda at, text: self.accept(switch)(text),
                "CALCulate1:PARameter:MNUMber[:SELect]": self.accept(number, 1, 1),
                "CALCulate1:PARameter:MODify:EXTended": self.define,
                "CALCulate1:X[:VALues]?": lambda: self.values(self.stimulus_hz()),
                "CALCulate1:DATA?": lambda kind: self.data(kind),
                "FORMat[:DATA]": self.set_format,
            }
        )

    def preset(self) -> None:
        super().preset()
        self.source, self.groups = "IMM", 1.0

    def _edit(self, segment: int, column: int, text: str) -> None:
        self.segments[segment - 1][column] = number(text, *(POINTS if column == 2 else HERTZ))

    def _set_mode(self, text: str) -> None:
        mode = choice(text, "HOLD", "CONTinuous", "SINGle", "GROups")
        if mode in ("SING", "GRO") and self.source == "IMM":
            self.sweep(self.groups if mode == "GRO" else 1)


class Ena(Analyser):
    identity = "Agilent Technologies,E5071C,HALO-VIRTUAL,B.14.30"
    formats: tuple[str, ...] = ("ASCii", "REAL")

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.add(
            {
                "TRIGger[:SEQuence]:SOURce": self.store("source", choice, "INTernal", "BUS"),
                "TRIGger[:SEQuence]:AVERage": self.store("whole_average", switch),
                "TRIGger[:SEQuence]:SINGle": self._trigger,
                "INITiate1:CONTinuous": self.store("armed", switch),
                "SOURce1:POWer:PORT:COUPle": self.accept(switch),
                "SENSe1:SWEep:TYPE": self.store("sweep_type", choice, "LINear", "SEGMent"),
                "SENSe1:SEGMent:DATA": self._set_segments,
                "SENSe1:FREQuency:DATA?": lambda: self.values(self.stimulus_hz()),
                "CALCulate1:PARameter1:DEFine": self.define,
                "CALCulate1:PARameter1:SELect": lambda: None,
                "CALCulate1[:SELected]:DATA:SDATa?": lambda: self.data(),
                "FORMat:DATA": lambda kind: setattr(
                    self, "binary", choice(kind, *self.formats) == "REAL"
                ),
            }
        )

    def preset(self) -> None:
        super().preset()
        self.source, self.armed, self.whole_average = "INT", True, False

    def _trigger(self) -> None:
        if self.source != "BUS" or not self.armed:
            raise ScpiError(-211, "Trigger ignored")
        self.sweep(self.averages if self.whole_average else 1)

    def _set_segments(self, *texts: str) -> None:
        head, body = [number(text) for text in texts[:7]], texts[7:]
        if head[:6] != [5, 0, 0, 0, 0, 0] or len(body) != 3 * head[6]:
            raise ScpiError(-224, "Illegal parameter value")
        self.segments = [
            [number(start, *HERTZ), number(stop, *HERTZ), number(points, *POINTS)]
            for start, stop, points in zip(body[::3], body[1::3], body[2::3], strict=True)
        ]


class CopperMountain(Ena):
    identity = "CMT, C4220, HALO-VIRTUAL, 23.1.2/2.0"
    formats = ("ASCii",)


class Znb(Analyser):
    identity = "Rohde-Schwarz,ZNB40-2Port,HALO-VIRTUAL,3.45"

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.add(
            {
                "TRIGger1[:SEQuence]:SOURce": self.accept(choice, "IMMediate"),
                "INITiate1:CONTinuous": self.store("continuous", switch),
                "INITiate1[:IMMediate]": self._trigger,
                "SENSe1:SWEep:COUNt": self.store("sweeps", number, 1, 1e5),
                "SENSe1:SWEep:TYPE": self.store("sweep_type", choice, "LINear", "POINt", "SEGMent"),
                "SENSe1:FREQuency:CW": self.store("cw_hz", number, *HERTZ),
                "SENSe1:FREQuency:CW?": lambda: repr(self.cw_hz),
                "SENSe1:SEGMent:DELete:ALL": lambda: self.segments.clear(),
                "SENSe1:SEGMent#:INSert": self._insert,
                "CALCulate1:PARameter:SDEFine": lambda name, parameter: self.define(parameter),
                "CALCulate1:PARameter:SELect": lambda name: None,
                "CALCulate1:DATA:STIMulus?": lambda: self.values(self.stimulus_hz()),
                "CALCulate1:DATA?": lambda kind: self.data(kind),
                "FORMat[:DATA]": self.set_format,
            }
        )

    def preset(self) -> None:
        super().preset()
        self.continuous, self.sweeps = True, 1.0

    def _trigger(self) -> None:
        if self.continuous:
            raise ScpiError(-213, "Init ignored")
        self.sweep(self.sweeps)

    def _insert(self, at: int, start: str, stop: str, points: str, *rest: str) -> None:
        level, _time, _unused, bandwidth = rest
        self.power_dbm, self.bandwidth_hz = number(level, *DBM), number(bandwidth, 1, 15e6)
        span = [number(start, *HERTZ), number(stop, *HERTZ), number(points, *POINTS)]
        self.segments.insert(at - 1, span)
