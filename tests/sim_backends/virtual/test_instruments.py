"""The emulators are strict, or the drivers' tests against them would show little."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.backend import Request, Settings, collect
from drivers.directions import Directions
from sim_backends.virtual.impairments import Impairments
from tests.sim_backends.virtual.rig import emulator, rig

CW = b"SENS:SWE:TYPE CW;POIN 1;:sense1:frequency:cw 10 GHz;:CALC:PAR:EXT 'a',S21;SEL 'a'"


@pytest.fixture
def served():
    with emulator() as running:
        yield running


@pytest.mark.parametrize(
    ("dialect", "message", "code"),
    [
        ("pna", b"TRIG:SING", b"-113"),
        ("pna", b"SENS1:SWE:MODE SING;CALC1:DATA? SDATA", b"-113"),
        ("pna", b"SOUR:POW 99", b"-222"),
        ("pna", b"SOUR:POW", b"-109"),
        ("ena", b"TRIG:SING", b"-211"),
        ("copper-mountain", b"FORM:DATA REAL", b"-224"),
        ("znb", b"INIT", b"-213"),
        ("power-sensor", b"OUTP OFF", b"-113"),
    ],
)
def test_a_wrong_command_gets_no_reply_and_goes_to_the_error_queue(served, dialect, message, code):
    device = served.receivers[dialect]
    assert device.handle(message + b";*OPC?") == b""
    assert device.handle(b"SYST:ERR?").startswith(code)
    assert device.handle(b"system:error:next?").startswith(b"+0")


def test_an_untriggered_read_is_stale_and_codes_wait_for_the_latch(served):
    ask = served.receivers["pna"].handle
    assert b"-230" in ask(CW + b";:CALC:DATA? SDATA;:SYST:ERR?")
    fresh = b"SENS:SWE:MODE SING;:CALC:DATA? SDATA"
    first = ask(fresh)
    assert served.abfm.handle(b"SET 1 9 0 1 0 0 1 0 0 1 0 0 1").startswith(b"OK 1 9")
    assert ask(fresh) == first
    served.abfm.handle(b"LATCH")
    assert ask(b"CALC:DATA? SDATA") == first != ask(fresh)


@pytest.mark.parametrize("line", [b"SET 3" + b" 0 0 1" * 4, b"SET 1" + b" 32 0 1" * 4, b"HELLO"])
def test_the_abfm_refuses_what_it_lacks(served, line):
    assert served.abfm.handle(line) == b"ERR\n"


def test_noise_follows_bandwidth_averaging_and_power():
    def variance(**receiver):
        with rig(impairments=Impairments(), receiver=receiver) as bench:
            request = Request(Settings.of(np.zeros((20, 8))), Directions.of(0, 0))
            return collect(bench, request).values.var()

    assert variance() / variance(bandwidth_hz=100, averages=4, power_dbm=-10) == pytest.approx(400)


def test_no_bytes_can_crash_an_instrument():
    words = [
        b"SENS:SEGM9:FREQ:STAR 1e9",
        b"SOUR:POW 1.2.3",
        b"SENS:SEGM:DATA 5",
        b"P nan 0",
        b"$J=X.F1",
    ]
    with emulator() as text, emulator(protocol="binary") as binary:
        devices = [text.abfm, binary.abfm, *text.receivers.values(), *text.motors.values()]
        devices += text.usb_receivers.values()

        @given(st.lists(st.sampled_from([*words, b";", b"\n"]) | st.binary(max_size=8)))
        def feed(parts):
            for device in devices:
                buffer = bytearray(b"".join(parts) + b"\n")
                while buffer and (message := device.take(buffer)) is not None:
                    assert isinstance(device.handle(message), bytes)

        feed()
