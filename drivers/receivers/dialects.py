"""The commands of each family of receivers.

No set-up presets the instrument: that would turn its source on at the factory level. Several
frequencies become one-point segments, so they may be unevenly spaced.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from drivers.receivers.config import ReceiverConfig

SPAN_IN_BANDWIDTHS = 20
"""A spectrum analyser's span: wide enough for a source on another reference."""
POINT_IN_PERIODS = 1.2
"""A point takes about this many periods of the IF bandwidth."""
SENSOR_READING_S = 0.05


@dataclass(frozen=True)
class SweepCommands:
    """One configuration of a receiver."""

    setup: list[str]
    trigger: str
    """Starts a fresh measurement; `*OPC?` follows it."""
    fetch: str
    duration_s: float
    points_per_frequency: int = 1
    stimulus: str = ""
    """Asks for the frequencies that an analyser will really sweep."""
    tune: str = ""
    """Takes a frequency, for a receiver that reads one at a time."""
    in_dbm: bool = False


@dataclass(frozen=True)
class Dialect:
    identity: str
    """A pattern in the reply to `*IDN?`."""
    sweep: Callable[[ReceiverConfig, Sequence[float]], SweepCommands]
    """Takes the frequencies in rising order."""
    is_vector: bool = True


def number(value: float) -> str:
    return f"{value:.14g}"


def _stimulus_setup(config: ReceiverConfig, power_header: str = "SOUR1:POW") -> list[str]:
    return [
        f"{power_header} {number(config.power_dbm)}",
        f"SENS1:BWID {number(config.bandwidth_hz)}",
        f"SENS1:AVER:COUN {config.averages}",
        f"SENS1:AVER {'ON' if config.averages > 1 else 'OFF'}",
    ]


def _restart(config: ReceiverConfig) -> str:
    """Without this, sweeps of the previous setting would stay in the average."""
    return "SENS1:AVER:CLE;:" if config.averages > 1 else ""


def _duration_s(config: ReceiverConfig, points: int) -> float:
    return points * config.averages * POINT_IN_PERIODS / config.bandwidth_hz


def _pna(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    setup = ["SENS1:SWE:MODE HOLD", "TRIG:SOUR IMM", "CALC1:PAR:MNUM 1"]
    setup += [f"CALC1:PAR:MOD:EXT '{config.parameter}'", "SOUR1:POW:COUP ON"]
    setup += _stimulus_setup(config)
    if len(frequencies_hz) == 1:
        setup += ["SENS1:SWE:TYPE CW", f"SENS1:FREQ:CW {number(frequencies_hz[0])}"]
        setup += ["SENS1:SWE:POIN 1"]
    else:
        setup += ["SENS1:SEGM:DEL:ALL", "SENS1:SEGM:POW:CONT OFF", "SENS1:SEGM:BWID:CONT OFF"]
        for index, hertz in enumerate(map(number, frequencies_hz), 1):
            segment = f"SENS1:SEGM{index}"
            setup += [f"{segment}:ADD", f"{segment}:SWE:POIN 1", f"{segment}:FREQ:STAR {hertz}"]
            setup += [f"{segment}:FREQ:STOP {hertz}", f"{segment} ON"]
        setup += ["SENS1:SWE:TYPE SEGM"]
    if config.averages > 1:
        setup += ["SENS1:AVER:MODE SWE", f"SENS1:SWE:GRO:COUN {config.averages}"]
    return SweepCommands(
        [*setup, "FORM REAL,64", "FORM:BORD SWAP"],
        f"{_restart(config)}SENS1:SWE:MODE {'GRO' if config.averages > 1 else 'SING'}",
        "CALC1:DATA? SDATA",
        _duration_s(config, len(frequencies_hz)),
        stimulus="CALC1:X?",
    )


def _bus_triggered(
    config: ReceiverConfig, frequencies_hz: Sequence[float], data_format: list[str]
) -> SweepCommands:
    """The command set that Keysight's ENA and Copper Mountain's analysers share."""
    points = 2 if len(frequencies_hz) == 1 else 1  # Their shortest sweep has two points.
    table = ",".join(f"{hertz},{hertz},{points}" for hertz in map(number, frequencies_hz))
    setup = ["TRIG:SOUR BUS", "INIT1:CONT ON", f"CALC1:PAR1:DEF {config.parameter}"]
    setup += ["CALC1:PAR1:SEL", "SOUR1:POW:PORT:COUP ON", *_stimulus_setup(config), "TRIG:AVER ON"]
    setup += [f"SENS1:SEGM:DATA 5,0,0,0,0,0,{len(frequencies_hz)},{table}", "SENS1:SWE:TYPE SEGM"]
    return SweepCommands(
        setup + data_format,
        f"{_restart(config)}TRIG:SING",
        "CALC1:DATA:SDAT?",
        _duration_s(config, points * len(frequencies_hz)),
        points,
        stimulus="SENS1:FREQ:DATA?",
    )


def _ena(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    return _bus_triggered(config, frequencies_hz, ["FORM:DATA REAL", "FORM:BORD SWAP"])


def _copper_mountain(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    # Its raw socket carries no binary blocks.
    return _bus_triggered(config, frequencies_hz, ["FORM:DATA ASC"])


def _znb(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    setup = ["INIT1:CONT OFF", "TRIG1:SOUR IMM", f"CALC1:PAR:SDEF 'halo','{config.parameter}'"]
    setup += ["CALC1:PAR:SEL 'halo'", *_stimulus_setup(config), f"SENS1:SWE:COUN {config.averages}"]
    if len(frequencies_hz) == 1:
        setup += ["SENS1:SWE:TYPE POIN", f"SENS1:FREQ:CW {number(frequencies_hz[0])}"]
        setup += ["SENS1:SWE:POIN 1"]
        # In this mode the stimulus axis counts points.
        stimulus = "SENS1:FREQ:CW?"
    else:
        setup += ["SENS1:SWE:TYPE LIN", "SENS1:SEGM:DEL:ALL"]
        level, bandwidth = number(config.power_dbm), number(config.bandwidth_hz)
        setup += [
            f"SENS1:SEGM{index}:INS {hertz},{hertz},1,{level}DBM,AUTO,0,{bandwidth}"
            for index, hertz in enumerate(map(number, frequencies_hz), 1)
        ]
        setup += ["SENS1:SWE:TYPE SEGM"]
        stimulus = "CALC1:DATA:STIM?"
    return SweepCommands(
        [*setup, "FORM REAL,64", "FORM:BORD SWAP"],
        f"{_restart(config)}INIT1:IMM",
        "CALC1:DATA? SDAT",
        _duration_s(config, len(frequencies_hz)),
        stimulus=stimulus,
    )


def _power_sensor(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    # In watts, because near the noise a reading can be negative, which has no value in dBm.
    setup = ["INIT:CONT OFF", "TRIG:SOUR IMM", "UNIT:POW W"]
    # Its own filter could hold the previous setting, or outlast the deadline on a weak signal.
    setup += ["SENS:AVER:STAT OFF"]
    duration_s = SENSOR_READING_S * config.averages * len(frequencies_hz)
    return SweepCommands(setup, "INIT", "FETC?", duration_s, tune="SENS:FREQ")


def _spectrum_analyser(config: ReceiverConfig, frequencies_hz: Sequence[float]) -> SweepCommands:
    setup = ["INIT:CONT OFF", f"FREQ:SPAN {number(SPAN_IN_BANDWIDTHS * config.bandwidth_hz)}"]
    setup += [f"BAND {number(config.bandwidth_hz)}", "UNIT:POW DBM", "CALC:MARK1:STAT ON"]
    return SweepCommands(
        setup,
        "INIT:IMM",
        "CALC:MARK1:MAX;:CALC:MARK1:Y?",
        _duration_s(config, SPAN_IN_BANDWIDTHS * len(frequencies_hz)),
        tune="FREQ:CENT",
        in_dbm=True,
    )


DIALECTS = {
    "pna": Dialect(r"(Keysight|Agilent).*,\s*(N52|E836|[MP]937|[MP]98|P50|E5080)", _pna),
    "ena": Dialect(r"(Keysight|Agilent).*,\s*E50[67]", _ena),
    "znb": Dialect(r"Rohde.*,\s*Z(N[ABCDL]|V[ABT])", _znb),
    "copper-mountain": Dialect(r"^(CMT|Copper Mountain|Planar)", _copper_mountain),
    "power-sensor": Dialect(r",\s*(U20\d\d|U848|L206|N191|E441[6-9]|NRP)", _power_sensor, False),
    "spectrum-analyser": Dialect(
        r",\s*(N90[0-4]|N93[24]|E44[04]|FS[VWPUQL]|FP[LS]|[DR]SA\d|SSA\d)",
        _spectrum_analyser,
        False,
    ),
}


def recognise(identity: str) -> str | None:
    """The name of the dialect for a reply to `*IDN?`."""
    for name, dialect in DIALECTS.items():
        if re.search(dialect.identity, identity, re.IGNORECASE):
            return name
    return None
