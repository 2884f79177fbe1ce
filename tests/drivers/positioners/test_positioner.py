import shutil
import socket
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import pytest

from drivers.control import Control
from drivers.errors import InstrumentError, Stopped
from drivers.positioners.config import PositionerConfig
from drivers.positioners.mount import Mount
from drivers.positioners.positioner import Positioner
from drivers.positioners.rotctld import Rotctld
from drivers.retry import Unrecoverable, retry
from tests.drivers.scripted import scripted

ROTCTLD_HELLO = [("_\n", "Dummy\n"), *[("p\n", "0.00\n45.00\n")] * 3]
VERSION = ("$I\n", "[VER:1.1h.20190830:]\r\n[OPT:V,15,128]\r\nok\r\n")
JOG = "$J=G90 G21 G53 X10.000 Y-2.500 F360\n"


def status(state, x, y):
    return "?", f"<{state}|MPos:{x:.3f},{y:.3f},0.000|FS:0,0>\r\n"


@contextmanager
def driver(kind, script, **keys):
    with scripted(script) as port:
        config = PositionerConfig(kind, f"socket://127.0.0.1:{port}", settle_s=0.0, **keys)
        with closing(Positioner(config, pytest.fail, pytest.fail)) as positioner:
            positioner.connect()
            yield positioner


def test_rotctld_waits_for_arrival_and_leaves_elevation_alone():
    polls = [("p\n", f"{azimuth}\n45.00\n") for azimuth in ("4.00", "9.95", "10.00", "10.00")]
    script = [*ROTCTLD_HELLO, ("P 10.0000 45.0000\n", "RPRT 0\n"), *polls, ("S\n", "RPRT 0\n")]
    with driver("rotctld", script) as positioner:
        positioner.move((10.0,), time.sleep)
        positioner.stop()


def test_grbl_homes_jogs_and_cancels():
    script = [VERSION, ("$H\n", "ok\r\n"), status("Idle", 0, 0), (JOG, "[MSG:x]\r\nok\r\n")]
    script += [status("Jog", 10, -2.5), status("Jog", 10, -2.5), status("Idle", 10, -2.5)]
    with driver("grbl", [*script, (b"\x85", "")], mount=Mount("az-el"), home=True) as positioner:
        positioner.move((10.0, -2.5), time.sleep)
        positioner.stop()


@pytest.mark.parametrize(
    ("reply", "kind", "message"),
    [
        ("\r\nGrbl 1.1h ['$' for help]\r\n", Unrecoverable, "lost its position"),
        ("ALARM:1\r\n", Unrecoverable, "ALARM:1"),
        ("error:15\r\n", InstrumentError, "soft limits"),
    ],
)
def test_grbl_faults(reply, kind, message):
    script = [VERSION, status("Idle", 0, 0), (JOG, reply)]
    with driver("grbl", script, mount=Mount("az-el")) as positioner:
        with pytest.raises(kind, match=message):
            positioner.move((10.0, -2.5), time.sleep)
        assert positioner.position is None


def test_a_manual_positioner_prompts_once_for_each_new_stop():
    prompts = []
    positioner = Positioner(PositionerConfig("manual"), pytest.fail, prompts.append)
    for angle in (5.0, 5.0, -7.5):
        positioner.move((angle,), time.sleep)
    assert prompts == ["Turn the positioner to theta 5°", "Turn the positioner to theta -7.5°"]


@pytest.fixture
def rotctld():
    """Hamlib's own dummy rotator, which turns at 6°/s."""
    if shutil.which("rotctld") is None:
        pytest.skip("Hamlib's rotctld is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen(["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(port)]) as daemon:
        try:
            with closing(Rotctld(PositionerConfig("rotctld", f"127.0.0.1:{port}"))) as witness:
                assert "Dummy" in retry(witness.connect, 10, lambda text: None, time.sleep)
                yield f"127.0.0.1:{port}", witness
        finally:
            daemon.kill()


def test_real_rotctld_arrives_refuses_and_stops(rotctld):
    address, witness = rotctld
    config = PositionerConfig("rotctld", address, Mount("az-el"), settle_s=0.0)
    with closing(Positioner(config, pytest.fail, pytest.fail)) as positioner:
        positioner.connect()
        positioner.move((-2.5, 1.0), time.sleep)
        assert witness.poll()[0] == (-2.5,)
        with pytest.raises(InstrumentError, match="RPRT -"):
            positioner.move((0.0, -30.0), time.sleep)
        control = Control()
        threading.Timer(0.2, control.stop).start()
        with pytest.raises(Stopped):
            positioner.move((170.0, 1.0), control.sleep)
        positioner.stop()
        stopped_at = witness.poll()[0]
        time.sleep(0.2)
        assert witness.poll()[0] == stopped_at < (170.0,)


def test_a_move_that_takes_too_long_fails(rotctld):
    config = PositionerConfig("rotctld", rotctld[0], speed_deg_s=1e4, timeout_s=0.2)
    with closing(Positioner(config, pytest.fail, pytest.fail)) as positioner:
        positioner.connect()
        with pytest.raises(Unrecoverable, match="not at rest at 170°"):
            positioner.move((170.0,), time.sleep)
