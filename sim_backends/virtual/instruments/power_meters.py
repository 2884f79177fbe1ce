"""A signal generator, and the two receivers that read only its power."""

from __future__ import annotations

from drivers.arrays import to_db
from drivers.receivers.config import ReceiverConfig
from sim_backends.virtual.instruments.analysers import DBM, HERTZ
from sim_backends.virtual.instruments.scpi import ScpiDevice, ScpiError, choice, number, switch
from sim_backends.virtual.instruments.view import View

FLOOR_MW = 1e-15


class Generator(ScpiDevice):
    identity = "halo,virtual generator,0,1"

    def __init__(self, view: View) -> None:
        self._view = view
        super().__init__()
        self.setting("OUTPut[:STATe]", "output", switch)
        self.setting("[SOURce:]POWer", "power_dbm", number, *DBM)
        self.setting("[SOURce:]FREQuency[:CW]", "frequency_hz", number, *HERTZ)

    def preset(self) -> None:
        self.output, self.power_dbm, self.frequency_hz = False, -60.0, 1e9

    def received_mw(self, bandwidth_hz: float, tuned_hz: float, span_hz: float) -> float:
        """One reading of its signal, at the far side of the chamber."""
        known = self._view.sent_hz
        if not self.output or round(self.frequency_hz) not in known:
            return FLOOR_MW
        at = known.index(round(self.frequency_hz))
        if abs(self._view.received_hz[at] - tuned_hz) > span_hz / 2:
            return FLOOR_MW
        values = self._view.transmission(self.power_dbm, bandwidth_hz, 1)
        gain = abs(values[at]) ** 2
        return float(gain * 10 ** (self.power_dbm / 10))


class PowerMeter(ScpiDevice):
    """Its reading changes only when it is triggered."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        super().__init__()
        self.setting("INITiate1:CONTinuous", "continuous", switch)
        self.setting("UNIT:POWer", "unit", choice, "DBM", "W")
        self.add(
            {
                "INITiate1[:IMMediate]": self._trigger,
            }
        )

    def preset(self) -> None:
        self.continuous, self.unit, self.tuned_hz = True, "DBM", 5e7
        self.span_hz, self.bandwidth_hz = 4 * HERTZ[1], ReceiverConfig.bandwidth_hz
        self.power_mw: float | None = None

    def fetch(self) -> str:
        if self.power_mw is None:
            self.complain(-230, "Data corrupt or stale")
            return "+9.91E+37"
        return f"{to_db(self.power_mw) if self.unit == 'DBM' else self.power_mw / 1000:+.9E}"

    def _trigger(self) -> None:
        if self.continuous:
            raise ScpiError(-213, "Init ignored")
        self.power_mw = self._generator.received_mw(self.bandwidth_hz, self.tuned_hz, self.span_hz)


class PowerSensor(PowerMeter):
    identity = "Keysight Technologies,U2002A,HALO-VIRTUAL,A1.03.05"

    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        self.setting("[SENSe1:]FREQuency", "tuned_hz", number, *HERTZ)
        self.setting("[SENSe1:]AVERage[:STATe]", "filtering", switch)
        self.add(
            {
                "TRIGger1[:SEQuence]:SOURce": self.accept(choice, "IMMediate"),
                "FETCh1?": self.fetch,
            }
        )

    def preset(self) -> None:
        super().preset()
        self.filtering = True

    def _trigger(self) -> None:
        before_mw = self.power_mw
        super()._trigger()
        if self.filtering and before_mw is not None and self.power_mw is not None:
            self.power_mw = (before_mw + self.power_mw) / 2


class SpectrumAnalyser(PowerMeter):
    identity = "Keysight Technologies,N9020B,HALO-VIRTUAL,A.25.05"

    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        self.setting("[SENSe:]FREQuency:CENTer", "tuned_hz", number, *HERTZ)
        self.setting("[SENSe:]FREQuency:SPAN", "span_hz", number, 0, 4 * HERTZ[1])
        self.setting("[SENSe:]BANDwidth[:RESolution]", "bandwidth_hz", number, 1, 8e6)
        self.add(
            {
                "CALCulate:MARKer1:STATe": self.accept(switch),
                "CALCulate:MARKer1:MAXimum": lambda: None,
                "CALCulate:MARKer1:Y?": self.fetch,
            }
        )
