from contextlib import closing, contextmanager

import pytest

from drivers.abfm.codes import Codes, Coding, Hardware
from drivers.abfm.driver import AbfmConfig, ProfileAbfm, make_abfm
from drivers.abfm.profile import BUNDLED, Profile, load_profile
from drivers.backend import CONTINUOUS, Settings
from drivers.errors import InputError, InstrumentError
from tests.drivers.scripted import scripted

REFERENCE = load_profile(BUNDLED["reference"])
HELLO = [("ID?\n", "ID acme 1.0\r\n"), ("ARM\n", "OK ARM\r\n")]
FOUR = Codes((1, 2, 3, 4), (5, 6, 7, 8), (1, 1, 1, 1))
LOAD_FOUR = [
    ("SET 1 1 5 1 2 6 1 3 7 1 4 8 1\nLATCH\n", "OK 1 1 5 1 2 6 1 3 7 1 4 8 1\nOK LATCH\n"),
    ("GET? 1\n", "IS 1 1 5 1 2 6 1 3 7 1 4 8 1\n"),
]


@contextmanager
def driver(script, profile=REFERENCE, channels=4, timeout_s=5.0):
    with scripted(script) as port:
        config = AbfmConfig(f"socket://127.0.0.1:{port}", Hardware(channels), profile, timeout_s)
        with closing(ProfileAbfm(config)) as abfm:
            yield abfm


def test_reference_protocol_sends_only_what_changed():
    first = "1 0 0 1 1 0 1 2 0 1 3 0 1"
    second, changed = "2 4 0 1 5 9 1 0 31 0 0 31 0", "2 4 0 1 31 9 1 0 31 0 0 31 0"
    script = [
        *HELLO,
        (f"SET {first}\nSET {second}\nLATCH\n", f"OK {first}\nOK {second}\nOK LATCH\n"),
        ("GET? 1\nGET? 2\n", f"IS {first}\nIS {second}\n"),
        (f"SET {changed}\nLATCH\n", f"OK {changed}\nOK LATCH\n"),
        ("ARMED?\n", "ARMED 1\n"),
    ]
    with driver(script, channels=6) as abfm:
        assert abfm.connect() == "ID acme 1.0"
        for last in (5, 31, 31):
            abfm.load(Codes((0, 1, 2, 3, 4, last), (0, 0, 0, 0, 0, 9), (1,) * 6))
        abfm.confirm()


def frame(text):
    """A CRC-8 by long division, apart from the driver's own."""
    data = bytes.fromhex(text)
    rest = int.from_bytes(data[1:]) << 8
    while rest.bit_length() > 8:
        rest ^= 0x107 << (rest.bit_length() - 9)
    return data + bytes([rest])


def test_binary_protocol_and_a_bad_checksum():
    payload = "00 01 85 02 86 03 87 04 88"
    script = [
        (frame("A5 01"), b"\x00\xff" + frame("5A 01 0A 0D")),
        (frame("A5 02"), frame("5A 02")),
        (frame(f"A5 10 {payload}") + frame("A5 20"), frame("5A 10 00") + frame("5A 20")),
        (frame("A5 30 00"), frame(f"5A 30 {payload}")),
        (frame("A5 03"), frame("5A 03 01")[:-1] + b"\x00"),
    ]
    with driver(script, load_profile(BUNDLED["binary"])) as abfm:
        abfm.load(FOUR)
        with pytest.raises(InstrumentError, match="answered A5 03 09 with 5A 03 01 00"):
            abfm.confirm()


def test_a_users_own_firmware_with_a_map_and_falling_codes():
    profile = Profile(
        version=1,
        terminator="\r",
        reply_terminator="\n",
        echo=True,
        channels_per_module=2,
        first_channel=1,
        channel_map=(1, 0),
        phase_direction="falling",
        atten_direction="falling",
        set=[
            {"send": "ph {index} {phase_deg:.2f}", "reply": "done in {any} us"},
            {"send": "g{index}={atten:02X}"},
        ],
    )
    script = [
        ("ph 1 0.00\r", "> ph 1 0.00\r\ndone in 12 us\r\n"),
        ("ph 2 348.75\r", "ph 2 348.75\r\ndone in 9 us\r\n"),
        ("g1=1F\r", "g1=1F\r\n"),
        ("g2=1A\r", "g2=1A\r\n"),
        ("g1=00\r", "g1=00\r\n"),
    ]
    with driver(script, profile, channels=2) as abfm:
        abfm.load(Codes((1, 0), (5, 0), (1, 1)))
        abfm.load(Codes((1, 0), (5, 31), (1, 1)))


def test_a_late_reply_is_dropped_and_everything_is_sent_again():
    script = [*HELLO, *LOAD_FOUR, ("ARMED?\n", ""), ("ID?\n", "ARMED 1\nID acme\n")]
    script += [HELLO[1], *LOAD_FOUR, ("ARMED?\n", "READY\nARMED 0\n")]
    with driver(script, timeout_s=0.3) as abfm:
        abfm.load(FOUR)
        with pytest.raises(InstrumentError, match=r"no reply in 0\.3 s"):
            abfm.confirm()
        abfm.load(FOUR)
        with pytest.raises(InstrumentError, match="has reset"):
            abfm.confirm()


def test_codes_that_read_back_wrong_are_refused():
    script = [*HELLO, LOAD_FOUR[0], ("GET? 1\n", "IS 1 1 5 1 2 6 1 3 7 1 0 8 1\n")]
    with driver(script) as abfm, pytest.raises(InstrumentError, match=r"answered 'GET\? 1'"):
        abfm.load(FOUR)


def test_a_banner_alone_shows_a_reset():
    profile = Profile(version=1, banner="boot", set={"send": "{index} {phase}", "reply": "k"})
    script = [(f"{n} {n + 1}\n", "k\n" + "boot\n" * (n == 3)) for n in range(4)]
    with driver(script, profile) as abfm:
        abfm.load(FOUR)
        with pytest.raises(InstrumentError, match="has reset"):
            abfm.confirm()


def test_codes_that_get_no_reply_are_given_time_to_cross_the_wire(monkeypatch):
    waits_s = []
    monkeypatch.setattr("drivers.abfm.driver.time.sleep", waits_s.append)
    profile = Profile(version=1, baud=9600, settle_ms=0, set={"send": "P{index} {phase}"})
    with driver([(f"P{n} {n + 1}\n", "") for n in range(4)], profile) as abfm:
        abfm.load(FOUR)
    assert sum(waits_s) == pytest.approx(20 / 960)


def test_a_driver_plugs_in_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme_abfm.py").write_text("def make(config):\n    return config.options['bus']\n")
    info = tmp_path / "acme_abfm-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: acme-abfm\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[halo.abfm]\nacme = acme_abfm:make\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert make_abfm(AbfmConfig("", Hardware(4), REFERENCE, 1, "acme", {"bus": 7})) == 7
    with pytest.raises(InputError, match="found: acme"):
        make_abfm(AbfmConfig("", Hardware(4), REFERENCE, 1, "os.system"))


def test_continuous_and_coarse_settings_become_the_nearest_codes():
    settings = Settings.of([-11, 359, 90], [0.7, 99, 0], [True, True, False])
    assert Coding(Hardware(3), CONTINUOUS, CONTINUOUS).codes(settings) == [
        ((31, 0, 8), (1, 31, 31), (1, 1, 1))
    ]
    coarse = Coding(Hardware(2, can_switch_off=True), 8, 1)
    assert coarse.codes(Settings.of([1, 7], 0, [True, False])) == [((4, 28), (0, 0), (1, 0))]
