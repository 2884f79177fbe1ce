import shutil
import socket
import subprocess
import threading
import time
from contextlib import closing, contextmanager, nullcontext

import pytest

from drivers.control import Control
from drivers.errors import InputError, InstrumentError, Stopped
from drivers.positioners.config import PositionerConfig
from drivers.positioners.mount import Mount
from drivers.positioners.positioner import Positioner
from drivers.positioners.rotctld import Rotctld
from drivers.retry import Unrecoverable, retry
from sim_backends.virtual.instruments.device import Device
from sim_backends.virtual.server import Server, WireFaults
from tests.drivers.scripted import RECONNECT, scripted

WHERE = ("p\n", "0.00\n45.00\n")
STATE = (
    "\\dump_state\n",
    "1\n1\nmin_az=-180\nmax_az=450\nmin_el=0\nmax_el=90\nsouth_zero=0\ndone\n",
)
ROTCTLD_HELLO = [("_\n", "Dummy\n"), WHERE, WHERE, STATE, STATE, WHERE]
GRBL_HELLO = [("$I\n", "[VER:1.1h.20190830:]\r\n[OPT:V,15,128]\r\nok\r\n")]
GRBL_HELLO += [
    ("$$\n", "$1=255\r\n$22=1\r\n$27=1.000\r\n$130=200.000\r\n$131=200.000\r\nok\r\n")
] * 2
JOG = "$J=G90 G21 G53 X-10.000 Y-2.500 F360\n"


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
    script = [*GRBL_HELLO, ("$H\n", "ok\r\n"), status("Idle", -1, -1), (JOG, "[MSG:x]\r\nok\r\n")]
    script += [status("Jog", -10, -2.5), status("Jog", -10, -2.5), status("Idle", -10, -2.5)]
    with driver("grbl", [*script, (b"\x85", "")], mount=Mount("az-el"), home=True) as positioner:
        positioner.move((-10.0, -2.5), time.sleep)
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
    script = [*GRBL_HELLO, status("Idle", 0, 0), (JOG, reply)]
    with driver("grbl", script, mount=Mount("az-el")) as positioner:
        with pytest.raises(kind, match=message):
            positioner.move((-10.0, -2.5), time.sleep)
        assert positioner.position is None


def test_a_manual_positioner_prompts_once_for_each_new_stop():
    prompts = []
    positioner = Positioner(PositionerConfig("manual"), pytest.fail, prompts.append)
    for angle in (5.0, 5.0, -7.5):
        positioner.move((angle,), time.sleep)
    assert prompts == ["Turn the positioner to theta 5°", "Turn the positioner to theta -7.5°"]


@contextmanager
def daemon(*arguments):
    if shutil.which("rotctld") is None:
        pytest.skip("Hamlib's rotctld is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen(["rotctld", *arguments, "-T", "127.0.0.1", "-t", str(port)]) as process:
        try:
            with closing(Rotctld(PositionerConfig("rotctld", f"127.0.0.1:{port}"))) as witness:
                retry(witness.connect, 10, lambda text: None, time.sleep)
                yield f"127.0.0.1:{port}", witness
        finally:
            process.kill()


@pytest.fixture
def rotctld():
    """Hamlib's own dummy rotator, which turns at 6°/s."""
    with daemon("-m", "1") as running:
        yield running


class Gs232(Device):
    """Yaesu's controller: whole degrees from 0 to 450, with an end stop at 0."""

    terminator = b"\r"

    def __init__(self, model, azimuth):
        self.form = b"AZ=%03d EL=000\r\n" if model == "603" else b"+0%03d+0000\r\n"
        self.visited = [azimuth]

    def handle(self, message):
        if message.startswith(b"W"):
            self.visited.append(int(message[1:4]))
        return self.form % self.visited[-1] if message == b"C2" else b""

    def reset(self):
        return b""


@pytest.mark.parametrize(
    ("model", "start", "visited"), [("601", 350, [329, 380]), ("603", 10, [20])]
)
def test_a_real_gs232_back_end_never_swings_the_long_way(model, start, visited):
    rotator, warnings = Gs232(model, start), []
    with closing(Server(WireFaults(), 0)) as server:
        pty = server.open_pty(rotator)
        server.start()
        with daemon("-m", model, "-r", pty) as (address, _):
            config = PositionerConfig("rotctld", address, settle_s=0.0)
            with closing(Positioner(config, warnings.append, pytest.fail)) as positioner:
                positioner.connect()
                with pytest.raises(InputError, match="`zero`") if start < 180 else nullcontext():
                    positioner.move((-30.6,), time.sleep)
                positioner.move((20.25,), time.sleep)
    assert rotator.visited[1:] == visited
    assert ["stops only every 1°" in text for text in warnings] == [True]


def test_a_rotator_that_hides_its_limits_is_stopped_when_it_goes_the_wrong_way():
    script = [
        ("_\n", "x\n"),
        WHERE,
        WHERE,
        *[("\\dump_state\n", "RPRT -4\n"), RECONNECT] * 2,
        WHERE,
    ]
    script += [("P -30.0000 45.0000\n", "RPRT 0\n")]
    script += [("p\n", f"{azimuth}\n45\n") for azimuth in (1, 2, 14, 15, 16)]
    with driver("rotctld", script) as positioner, pytest.raises(Unrecoverable, match="moving away"):
        positioner.move((-30.0,), lambda seconds: None)


def test_real_rotctld_arrives_refuses_and_stops(rotctld):
    address, witness = rotctld
    config = PositionerConfig("rotctld", address, Mount("az-el"), settle_s=0.0)
    with closing(Positioner(config, pytest.fail, pytest.fail)) as positioner:
        positioner.connect()
        positioner.move((-2.5, 1.0), time.sleep)
        assert witness.poll()[0] == (-2.5,)
        with pytest.raises(InputError, match=r"own travel .-180° to 450° and 0° to 90°"):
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
