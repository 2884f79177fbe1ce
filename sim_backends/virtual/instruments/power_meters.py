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
        self.add(
            {
                "OUTPut[:STATe]": self.store("output", switch),
                "OUTPut[:STATe]?": lambda: str(int(self.output)),
                "[SOURce:]POWer": self.store("power_dbm", number, *DBM),
                "[SOURce:]POWer?": lambda: repr(self.power_dbm),
                "[SOURce:]FREQuency[:CW]": self.store("frequency_hz", number, *HERTZ),
                "[SOURce:]FREQuency[:CW]?": lambda: repr(self.frequency_hz),
            }
        )

    def preset(self) -> None:
        self.output, self.power_dbm, self.frequency_hz = False, -60.0, 1e9

    def received_mw(self, bandwidth_hz: float) -> float:
        """One reading of its signal, at the far side of the chamber."""
        known = [round(hertz) for hertz in self._view.frequencies_hz]
        if not self.output or round(self.frequency_hz) not in known:
            return FLOOR_MW
        values = self._view.transmission(self.power_dbm, bandwidth_hz, 1)
        gain = abs(values[known.index(round(self.frequency_hz))]) ** 2
        return float(gain * 10 ** (self.power_dbm / 10))


class PowerMeter(ScpiDevice):
    """Its reading changes only when it is triggered."""

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        super().__init__()
        self.add(
            {
                "INITiate1:CONTinuous": self.store("continuous", switch),
                "INITiate1[:IMMediate]": self._trigger,
                "UNIT:POWer": self.store("unit", choice, "DBM", "W"),
            }
        )

    def preset(self) -> None:
        self.continuous, self.unit, self.tuned_hz = True, "DBM", 5e7
        self.span_hz, self.bandwidth_hz = float("inf"), ReceiverConfig.bandwidth_hz
        self.power_mw: float | None = None

    def fetch(self) -> str:
        if self.power_mw is None:
            self.complain(-230, "Data corrupt or stale")
            return "+9.91E+37"
        return f"{to_db(self.power_mw) if self.unit == 'DBM' else self.power_mw / 1000:+.9E}"

    def _trigger(self) -> None:
        if self.continuous:
            raise ScpiError(-213, "Init ignored")
        in_span = abs(self._generator.frequency_hz - self.tuned_hz) <= self.span_hz / 2
        self.power_mw = self._generator.received_mw(self.bandwidth_hz) if in_span else FLOOR_MW


class PowerSensor(PowerMeter):
    identity = "Keysight Technologies,U2002A,HALO-VIRTUAL,A1.03.05"

    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        self.add(
            {
                "TRIGger1[:SEQuence]:SOURce": self.accept(choice, "IMMediate"),
                "[SENSe1:]FREQuency": self.store("tuned_hz", number, *HERTZ),
                "[SENSe1:]AVERage[:STATe]": self.store("filtering", switch),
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
        self.add(
            {
                "[SENSe:]FREQuency:CENTer": self.store("tuned_hz", number, *HERTZ),
                "[SENSe:]FREQuency:SPAN": self.store("span_hz", number, 0, HERTZ[1]),
                "[SENSe:]BANDwidth[:RESolution]": self.store("bandwidth_hz", number, 1, 8e6),
                "CALCulate:MARKer1:STATe": self.accept(switch),
                "CALCulate:MARKer1:MAXimum": lambda: None,
                "CALCulate:MARKer1:Y?": self.fetch,
            }
        )
