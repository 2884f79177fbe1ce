"""A loopback instrument that follows an exact script, and fails on anything else or left over."""

import socket
import threading
from contextlib import contextmanager, suppress

PATIENCE_S = 10.0
RECONNECT = object()
"""In a script: the driver must open a new connection here."""


def _as_bytes(text):
    return text.encode("latin-1") if isinstance(text, str) else text


def _follow(listener, script, problems):
    link, _ = listener.accept()
    try:
        for step in script:
            if step is RECONNECT:
                link.close()
                link, _ = listener.accept()
                continue
            link.settimeout(PATIENCE_S)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            expected, reply = map(_as_bytes, step)
            heard = b""
            while expected.startswith(heard) and heard != expected:
                if not (more := link.recv(len(expected) - len(heard))):
                    break
                heard += more
            if heard != expected:
                problems.append(f"expected {expected!r}, heard {heard!r}")
                return
            link.sendall(reply)
        with suppress(ConnectionResetError):
            if extra := link.recv(4096):
                problems.append(f"after the script, heard {extra!r}")
    except OSError as error:
        problems.append(f"at {step!r}: {error!r}")
    finally:
        link.close()


@contextmanager
def scripted(script):
    """Yields the port. `script` holds (command, reply) pairs; close the driver before leaving."""
    problems = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        thread = threading.Thread(target=_follow, args=(listener, script, problems), daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
            thread.join(PATIENCE_S)
            assert not thread.is_alive(), "the script was not finished"
        finally:
            assert not problems, problems[0]
