import struct
from contextlib import closing, contextmanager

import pytest

from drivers.errors import InputError, InstrumentError
from drivers.receivers.config import ReceiverConfig
from drivers.receivers.dialects import recognise
from drivers.receivers.receiver import Receiver
from tests.drivers.scripted import RECONNECT, scripted

ONE, TWO = (2e9,), (2.5e9, 1e9)
LEVELS = "SOUR1:POW -20|SENS1:BWID 1000|SENS1:AVER:COUN 1|SENS1:AVER OFF"
AVERAGED = "SOUR1:POW -20|SENS1:BWID 1000|SENS1:AVER:COUN 4|SENS1:AVER ON"
PNA = "SENS1:SWE:MODE HOLD|TRIG:SOUR IMM|CALC1:PAR:MNUM 1|CALC1:PAR:MOD:EXT 'S21'|SOUR1:POW:COUP ON"
ENA = "TRIG:SOUR BUS|INIT1:CONT ON|CALC1:PAR1:DEF S21|CALC1:PAR1:SEL|SOUR1:POW:PORT:COUP ON"
ZNB = "INIT1:CONT OFF|TRIG1:SOUR IMM|CALC1:PAR:SDEF 'halo','S21'|CALC1:PAR:SEL 'halo'"
DOUBLES = "FORM REAL,64|FORM:BORD SWAP"
PNA_CW = f"{PNA}|{LEVELS}|SENS1:SWE:TYPE CW|SENS1:FREQ:CW 2000000000|SENS1:SWE:POIN 1|{DOUBLES}"
PNA_NAME = "Keysight Technologies,N5222B,MY1,A.13"
# Its eight bytes hold the line terminator, the reply separator and white space at both ends.
AWKWARD = struct.unpack("<d", b"\x20\x0a;\x0a\x0a\x0a\x0d\x20")[0]


def block(*values):
    size = str(8 * len(values))
    return f"#{len(size)}{size}".encode() + struct.pack(f"<{len(values)}d", *values)


def twice(query, reply, status=b"+0", second=None):
    reply = reply.encode() if isinstance(reply, str) else reply
    return [(f"{query};:{query};*ESR?\n", b";".join([reply, second or reply, status]) + b"\n")]


def hello(identity):
    return [("*IDN?\n", f"{identity}\n"), ("*CLS;*IDN?\n", f"{identity}\n")]


def settings(commands, error='+0,"No error"'):
    return [("*CLS\n" + commands.replace("|", "\n") + "\nSYST:ERR?\n", f"{error}\n")]


def done(command):
    return [(f"{command};*OPC?\n", "+1\n")]


RF_OFF = done("OUTP OFF") + twice("OUTP?", "0")
RF_ON = twice("OUTP?", "0") + done("OUTP ON") + twice("OUTP?", "1")
POWER = twice("SOUR1:POW?", "-2.0E+01")
PNA_START = hello(PNA_NAME) + RF_OFF + settings(PNA_CW)
PNA_READY = PNA_START + twice("CALC1:X?", block(2e9)) + POWER + RF_ON + done("SENS1:SWE:MODE SING")


def address(port):
    return f"TCPIP::127.0.0.1::{port}::SOCKET"


@contextmanager
def driver(script, frequencies_hz=ONE, **keys):
    keys = {"timeout_s": 5.0, "visa_library": "@py"} | keys
    with (
        scripted(script) as port,
        closing(Receiver(ReceiverConfig(address(port), frequencies_hz, **keys))) as receiver,
    ):
        yield receiver


def pna_segment(number, hertz):
    head = f"SENS1:SEGM{number}"
    return (
        f"{head}:ADD|{head}:SWE:POIN 1|{head}:FREQ:STAR {hertz}|{head}:FREQ:STOP {hertz}|{head} ON"
    )


ANALYSERS = {
    "pna cw": (
        PNA_NAME, ONE, 1, PNA_CW, twice("CALC1:X?", block(2e9)),
        "SENS1:SWE:MODE SING", twice("CALC1:DATA? SDATA", block(AWKWARD, AWKWARD)),
        [complex(AWKWARD, AWKWARD)],
    ),
    "pna segments": (
        PNA_NAME, TWO, 4,
        f"{PNA}|{AVERAGED}|SENS1:SEGM:DEL:ALL|SENS1:SEGM:POW:CONT OFF|SENS1:SEGM:BWID:CONT OFF|"
        f"{pna_segment(1, 1000000000)}|{pna_segment(2, 2500000000)}|SENS1:SWE:TYPE SEGM|"
        f"SENS1:AVER:MODE SWE|SENS1:SWE:GRO:COUN 4|{DOUBLES}",
        twice("CALC1:X?", block(1e9, 2.5e9)),
        "SENS1:AVER:CLE;:SENS1:SWE:MODE GRO", twice("CALC1:DATA? SDATA", block(1, 2, 3, 4)),
        [3 + 4j, 1 + 2j],
    ),
    "ena": (
        "Agilent Technologies,E5071C,MY1,B.11", ONE, 1,
        f"{ENA}|{LEVELS}|TRIG:AVER ON|SENS1:SEGM:DATA 5,0,0,0,0,0,1,2000000000,2000000000,2|"
        "SENS1:SWE:TYPE SEGM|FORM:DATA REAL|FORM:BORD SWAP",
        twice("SENS1:FREQ:DATA?", block(2e9, 2e9)),
        "TRIG:SING", twice("CALC1:DATA:SDAT?", b"#6000032" + block(1, 2, 3, 4)[4:]), [2 + 3j],
    ),
    "copper mountain": (
        "CMT, S5085, 1, 21.1", TWO, 4,
        f"{ENA}|{AVERAGED}|TRIG:AVER ON|SENS1:SEGM:DATA 5,0,0,0,0,0,2,1000000000,1000000000,1,"
        "2500000000,2500000000,1|SENS1:SWE:TYPE SEGM|FORM:DATA ASC",
        twice("SENS1:FREQ:DATA?", "1E9,2.5E9"),
        "SENS1:AVER:CLE;:TRIG:SING", twice("CALC1:DATA:SDAT?", "+1E0,-2E0,3,4"), [3 + 4j, 1 - 2j],
    ),
    "znb cw": (
        "Rohde-Schwarz,ZNB20-2Port,1,3.1", ONE, 1,
        f"{ZNB}|{LEVELS}|SENS1:SWE:COUN 1|SENS1:SWE:TYPE POIN|SENS1:FREQ:CW 2000000000|"
        f"SENS1:SWE:POIN 1|{DOUBLES}",
        twice("SENS1:FREQ:CW?", "2000000000"),
        "INIT1:IMM", twice("CALC1:DATA? SDAT", block(1, 2)), [1 + 2j],
    ),
    "zva segments": (
        "Rohde&Schwarz,ZVA40-4Port,1,3.6", TWO, 4,
        f"{ZNB}|{AVERAGED}|SENS1:SWE:COUN 4|SENS1:SWE:TYPE LIN|SENS1:SEGM:DEL:ALL|"
        "SENS1:SEGM1:INS 1000000000,1000000000,1,-20DBM,AUTO,0,1000|"
        f"SENS1:SEGM2:INS 2500000000,2500000000,1,-20DBM,AUTO,0,1000|SENS1:SWE:TYPE SEGM|{DOUBLES}",
        twice("CALC1:DATA:STIM?", block(1e9, 2.5e9)),
        "SENS1:AVER:CLE;:INIT1:IMM", twice("CALC1:DATA? SDAT", block(1, 2, 3, 4)), [3 + 4j, 1 + 2j],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", ANALYSERS)
def test_network_analysers_command_by_command(case):
    identity, frequencies_hz, averages, setup, stimulus, trigger, fetch, values = ANALYSERS[case]
    script = hello(identity) + RF_OFF + settings(setup) + stimulus + POWER
    script += RF_ON + done(trigger) + fetch + RF_OFF
    with driver(script, frequencies_hz, averages=averages) as receiver:
        assert receiver.connect() == identity
        assert receiver.read().tolist() == values
        receiver.set_rf(False)


def test_power_sensor_averages_in_watts():
    script = hello("Keysight Technologies,U2002A,MY1,A1")
    script += settings(
        "SENS:FREQ 2000000000|INIT:CONT OFF|TRIG:SOUR IMM|UNIT:POW W|SENS:AVER:STAT OFF"
    )
    script += done("INIT") + twice("FETC?", "5E-6") + done("INIT") + twice("FETC?", "-1E-6")
    with driver(script, averages=2) as receiver:
        assert receiver.read().tolist() == pytest.approx([2e-3])
        assert not receiver.is_vector
        assert not receiver.has_source


def test_spectrum_analyser_steps_with_its_generator():
    meter = hello("Rohde&Schwarz,FSV-30,1,3.4") + settings(
        "FREQ:CENT 1000000000|INIT:CONT OFF|FREQ:SPAN 20000|BAND 1000|UNIT:POW DBM|"
        "CALC:MARK1:STAT ON"
    )
    source = hello("Acme,SG,1,1") + RF_OFF + settings("POW -20 DBM|FREQ 1000000000")
    source += twice("POW?", "-20") + RF_ON
    for hertz, level in (("1000000000", "-30"), ("2500000000", "-40")):
        source += done(f"FREQ {hertz}") + twice("FREQ?", hertz)
        meter += done(f"FREQ:CENT {hertz}") + done("INIT:IMM")
        meter += twice("CALC:MARK1:MAX;:CALC:MARK1:Y?", level)
    with scripted(source) as port, driver(meter, TWO, source_address=address(port)) as receiver:
        assert receiver.read().tolist() == pytest.approx([1e-4, 1e-3])


def test_a_late_reading_is_never_taken_for_the_next():
    again = [
        ("*IDN?\n", block(9, 9) + b";" + block(9, 9) + f";+0\n{PNA_NAME}\n".encode()),
        *PNA_READY[1:],
    ]
    script = [*PNA_READY, (twice("CALC1:DATA? SDATA", "")[0][0], ""), RECONNECT, *again]
    with driver(script + twice("CALC1:DATA? SDATA", block(1, 2)), timeout_s=0.4) as receiver:
        with pytest.raises(InstrumentError, match="did not answer"):
            receiver.read()
        assert receiver.read().tolist() == [1 + 2j]


@pytest.mark.parametrize(
    ("fetch", "message"),
    [
        (twice("CALC1:DATA? SDATA", block(1, 2), b"128"), "has restarted"),
        (twice("CALC1:DATA? SDATA", block(9.91e37, 0)), "overloaded"),
        (twice("CALC1:DATA? SDATA", block(1, 2, 3, 4)), "answered"),
        (twice("CALC1:DATA? SDATA", block(1, 2), second=block(1, 3)), "two different replies"),
        (
            [*twice("CALC1:DATA? SDATA", block(1, 2), b"16"), ("SYST:ERR?\n", '-230,"stale"\n')],
            "stale",
        ),
    ],
)
def test_a_doubtful_reading_is_refused(fetch, message):
    with driver(PNA_READY + fetch) as receiver, pytest.raises(InstrumentError, match=message):
        receiver.read()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (PNA_START + twice("CALC1:X?", block(1.5e9)), "does not cover"),
        (PNA_START + twice("CALC1:X?", block(2e9)) + twice("SOUR1:POW?", "-10"), "set -10 dBm"),
        (
            hello(PNA_NAME) + RF_OFF + settings(PNA_CW, "-113,x") + settings("SENS1:SWE:MODE HOLD")
            + settings("TRIG:SOUR IMM", "-113,x"),
            'refused "TRIG:SOUR IMM"',
        ),
    ],
)  # fmt: skip
def test_rf_stays_off_unless_every_setting_took(script, message):
    with driver(script) as receiver, pytest.raises(InstrumentError, match=message):
        receiver.read()


def test_an_unknown_instrument_is_sent_nothing_more():
    with driver(hello("Acme,PSU,1,1")) as receiver, pytest.raises(InputError, match="`dialect`"):
        receiver.connect()


def test_power_above_the_limit_is_refused():
    with pytest.raises(InputError, match="above the limit"):
        ReceiverConfig("", ONE, power_dbm=1.0)


@pytest.mark.parametrize(
    ("identity", "dialect"),
    [
        ("Agilent Technologies,E8363C,MY1,A.09", "pna"),
        ("Keysight Technologies,E5080B,MY1,A.14", "pna"),
        ("Keysight Technologies,E5063A,MY1,A.05", "ena"),
        ("ROHDE&SCHWARZ,NRP18S,1,2", "power-sensor"),
        ("Keysight Technologies,N9030B,MY1,A.25", "spectrum-analyser"),
        ("Keysight Technologies,N5183B,MY1,B.01", None),
    ],
)
def test_identities(identity, dialect):
    assert recognise(identity) == dialect
