import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from drivers.backend import Request, collect
from drivers.bench.bench import Bench
from drivers.bench.doctor import check_bench
from drivers.bench.estimate import estimate_time
from drivers.control import Control, Notice
from drivers.directions import Directions
from drivers.errors import InputError, InstrumentError
from drivers.receivers.config import Converter
from drivers.receivers.dialects import DIALECTS
from sim_backends.virtual.impairments import Impairments
from sim_backends.virtual.server import FAULTS, WireFaults
from tests.sim_backends.virtual.rig import emulator, expected, random_settings, readdress, rig

CUT = Directions.of([20, -30, 0, 5.5], 0)


def assert_right(bench, request, rtol=1e-7):
    readings = collect(bench, request)
    np.testing.assert_allclose(readings.values, expected(bench.truth, readings), rtol=rtol)


@pytest.mark.parametrize("dialect", [each for each in DIALECTS if each not in ("pluto", "phaser")])
@pytest.mark.parametrize(
    ("frequencies_hz", "averages", "lo_hz"),
    [((10e9,), 1, 9e9), ((10e9, 9e9, 10.1e9), 3, 11.5e9), ((10e9, 10.1e9), 1, 9e9)],
)
def test_every_dialect_reads_the_hidden_array_through_a_converter(
    dialect, frequencies_hz, averages, lo_hz
):
    receiver = {"averages": averages, "converter": Converter(lo_hz)}
    with rig(dialect=dialect, frequencies_hz=frequencies_hz, receiver=receiver) as b:
        assert b.capabilities.complex_readings == (
            dialect not in ("power-sensor", "spectrum-analyser")
        )
        assert_right(b, Request(random_settings(3), CUT), 1e-4 if "vna" in dialect else 1e-7)
        assert not any(device.errors for device in b.emulator.receivers.values())
        assert json.loads(json.dumps(b.describe()))["receiver"]["dialect"] == dialect


def test_binary_frames_grbl_a_map_and_falling_codes():
    wiring = {"channel_map": [9, 1, 2, 3, 0, 5, 6, 4], "phase_direction": "falling"}
    with rig(protocol="binary", kind="grbl", profile=wiring | {"atten_direction": "falling"}) as b:
        assert_right(b, Request(random_settings(3), CUT))
    assert b.emulator.table.position() == (0, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
def test_a_serial_port_and_a_receiver_chosen_by_its_identity():
    with emulator(dialect="znb") as served:
        config = readdress(served.config, port=served.addresses["abfm pty"])
        config = replace(config, receiver=replace(config.receiver, dialect="auto"))
        with Bench(config, Control()) as bench:
            bench.truth = served.chamber.hidden.truth
            assert_right(bench, Request(random_settings(3), CUT))


def test_one_pass_with_every_wanted_setting_at_each_stop():
    wanted = np.array([[True, True, False, True], [True, False, False, True]])
    with rig() as bench:
        blocks = bench.acquire(Request(random_settings(2), CUT, wanted=wanted))
        order = [(CUT.theta_deg[b.direction_index[0]], b.setting_index[0]) for b in blocks]
    assert order == [(20, 0), (20, 1), (5.5, 0), (5.5, 1), (-30, 0)]


def test_nothing_moves_if_one_direction_is_out_of_reach():
    with rig() as bench:
        with pytest.raises(InputError, match="cannot reach"):
            collect(bench, Request(random_settings(1), Directions.of(10, [0, 45])))
        assert bench.emulator.table.position() == (0, 0)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("role", "replies"), [("abfm", 4), ("receiver", 7)])
def test_a_fault_at_any_reply_is_logged_and_does_no_harm(role, replies, fault):
    events = []
    keys = {"timeout_s": 0.02, "retries": 30, "faults": WireFaults(late_s=0.03)}
    with rig(events.append, kind="none", receiver={"bandwidth_hz": 1e6}, **keys) as bench:
        served = bench.emulator
        device = served.abfm if role == "abfm" else served.receivers["pna"]
        for skipped in range(replies):
            served.server.plan(device, *[None] * skipped, fault)
            assert_right(bench, Request(random_settings(2), CUT[2:3]))
        assert served.server.injected[fault] == replies
    logged = any(isinstance(event, Notice) and "retry 1 of" in event.text for event in events)
    assert logged or fault == "late"  # On a busy computer, late can still be in time.


@pytest.mark.parametrize(
    ("settings", "keys"),
    [(100, {}),
     (4, {"dialect": "power-sensor", "protocol": "binary"}), (4, {"dialect": "copper-mountain"})],
)  # fmt: skip
@pytest.mark.slow
def test_ten_thousand_readings_with_one_percent_wire_faults(settings, keys, monkeypatch):
    # Short waits keep this quick. A timeout on a busy computer is then just one more fault.
    monkeypatch.setattr("drivers.receivers.meter.SWEEP_ALLOWANCE", 0.0)
    monkeypatch.setattr("drivers.retry.BACK_OFF_S", 0.0)
    timeout_s = 0.05 if sys.platform == "win32" else 0.004  # Its timers tick every 16 ms.
    faults = WireFaults(0.01, late_s=1.5 * timeout_s)
    with rig(timeout_s=timeout_s, retries=100, faults=faults, **keys) as bench:
        assert_right(
            bench, Request(random_settings(settings), Directions.of(np.arange(100) - 50, 0))
        )
        assert bench.emulator.server.injected.total() > 4 * settings


def test_retries_end_and_the_bench_reconnects_afterwards(monkeypatch):
    monkeypatch.setattr("drivers.retry.BACK_OFF_S", 0.0)
    request = Request(random_settings(2), CUT)
    with rig(retries=2) as bench:
        bench.emulator.server.unplugged.add(bench.emulator.abfm)
        with pytest.raises(InstrumentError, match="ABFM at socket"):
            collect(bench, request)
        assert bench.retries == 2
        assert [each.state for each in bench.instruments] == ["ready", "fault", "ready"]
        bench.emulator.server.unplugged.clear()
        bench.connect()
        assert {each.state for each in bench.instruments} == {"ready"}
        assert_right(bench, request)


def test_a_grbl_reset_ends_the_job_because_its_zero_is_lost():
    with rig(kind="grbl") as bench:
        bench.emulator.server.plan(bench.emulator.motors["grbl"], "reset")
        with pytest.raises(InstrumentError, match="lost its position"):
            collect(bench, Request(random_settings(1), CUT))


def test_the_estimate_counts_what_the_bench_then_does():
    batches = [(3, CUT), (5, CUT[2:3]), (1, CUT)]
    with rig() as bench:
        config = replace(bench.config, positioner=replace(bench.config.positioner, speed_deg_s=0.1))
        estimate = estimate_time(config, batches)
        path = [0.0] + [
            bench.position[0]
            for count, directions in batches
            for _ in bench.acquire(Request(random_settings(count), directions))
        ]
    assert (estimate.cuts, estimate.readings, estimate.points) == (4, 5, len(path) - 1)
    assert estimate.setting_changes == 12 + 5 + 1
    assert estimate.travel_deg == np.abs(np.diff(path)).sum()
    assert estimate.seconds == pytest.approx(estimate.travel_deg / 0.1, abs=2)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({}, None),
        ({"dialect": "spectrum-analyser"}, None),
        ({"impairments": Impairments(dead_channels=(5,))}, "response from channel 5"),
        ({"impairments": Impairments(noise_db=0)}, "hardly follows"),
        ({"receiver": {"parameter": "S11"}}, "hardly follows"),
    ],
)
def test_doctor_follows_the_rf_path(keys, problem):
    with rig(**{"impairments": Impairments()} | keys) as bench:
        findings = check_bench(bench, CUT[2:3], np.ones(8))
        assert not bench.rf_on
    bad = [finding for finding in findings if finding.status != "ok"]
    assert [problem in each.text and bool(each.fix) for each in bad] == [True] * bool(problem)
