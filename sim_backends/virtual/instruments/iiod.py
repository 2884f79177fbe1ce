"""libiio's network daemon, in the text protocol of its versions 0.x."""

from __future__ import annotations

import errno
from collections.abc import Sequence

from sim_backends.virtual.instruments.device import Device

Place = str
"""An attribute: "NAME", "DEBUG NAME", "INPUT CHANNEL NAME" or "OUTPUT CHANNEL NAME"."""
_DTD = (
    "<!DOCTYPE context [<!ELEMENT context (context-attribute | device)*>"
    "<!ELEMENT context-attribute EMPTY><!ELEMENT attribute EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ELEMENT device (channel | attribute | debug-attribute)*><!ELEMENT scan-element EMPTY>"
    "<!ELEMENT channel (scan-element?, attribute*)><!ATTLIST context name CDATA #REQUIRED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)


class IioDevice:
    """Attributes that keep what is written, until a subclass does more."""

    streams = 0
    """How many channels of 12-bit samples it has."""

    def __init__(self, name: str, defaults: dict[Place, str]) -> None:
        self.name, self._defaults = name, defaults
        self.reset()

    def reset(self) -> None:
        self.values = dict(self._defaults)

    def read(self, place: Place) -> str:
        return self.values[place]

    def write(self, place: Place, text: str) -> None:
        """A ValueError is the kernel's refusal."""
        self.values[place] = text

    def open(self, mask: int, kernel_buffers: int) -> None:
        raise ValueError

    def capture(self, size: int) -> bytes:
        raise ValueError

    def xml(self, number: int) -> str:
        scan = "<scan-element index='{}' format='le:S12/16&gt;&gt;0'/>"
        channels = {("INPUT", f"voltage{at}"): scan.format(at) for at in range(self.streams)}
        own = ""
        for *head, name in map(str.split, self._defaults):
            if len(head) == 2:
                key = head[0], head[1]
                channels[key] = channels.get(key, "") + f"<attribute name='{name}'/>"
            else:
                own += f"<{'debug-' * len(head)}attribute name='{name}'/>"
        inner = "".join(
            f"<channel id='{name}' type='{way.lower()}'>{body}</channel>"
            for (way, name), body in channels.items()
        )
        return f"<device id='iio:device{number}' name='{self.name}'>{inner}{own}</device>"


class Iiod(Device):
    def __init__(self, model: str, devices: Sequence[IioDevice]) -> None:
        self._model, self.devices = model, list(devices)
        self._kernel_buffers, self._mask = 4, 0

    def take(self, buffer: bytearray) -> bytes | None:
        line, found, _ = buffer.partition(b"\n")
        words, end = line.split(), len(line) + 1
        if words[:1] == [b"WRITE"] and words[-1].isdigit():
            end += int(words[-1][:9])
        if not found or len(buffer) < end:
            return None
        message = bytes(buffer[:end])
        del buffer[:end]
        return message

    def handle(self, message: bytes) -> bytes:
        line, _, data = message.decode("latin-1").partition("\n")
        try:
            reply = self._run(line.split(), data)
        except KeyError:
            reply = -errno.ENOENT
        except (ValueError, IndexError, ArithmeticError):
            reply = -errno.EINVAL
        if isinstance(reply, str):
            return f"{len(reply) + 1}\n{reply}\0\n".encode("latin-1")
        return reply if isinstance(reply, bytes) else b"%d\n" % reply

    def reset(self) -> bytes:
        self._kernel_buffers = 4
        for device in self.devices:
            device.reset()
        return b""

    def _run(self, words: list[str], data: str) -> bytes | str | int:
        match words:
            case [] | ["EXIT"]:
                return b""
            case ["VERSION"]:
                return b"0.24.virtual\n"
            case ["PRINT"]:
                body = "".join(device.xml(at) for at, device in enumerate(self.devices))
                model = f"<context-attribute name='hw_model' value='{self._model}'/>"
                xml = f"<?xml version='1.0'?>{_DTD}<context name='xml'>{model}{body}</context>"
                return f"{len(xml)}\n{xml}\n".encode()
            case ["TIMEOUT" | "CLOSE", _]:
                return 0
            case ["READ", name, *place]:
                return self._device(name).read(" ".join(place))
            case ["WRITE", name, *place, _]:
                self._device(name).read(" ".join(place))
                self._device(name).write(" ".join(place), data.rstrip("\0"))
                return len(data)
            case ["SET", _, "BUFFERS_COUNT", count]:
                self._kernel_buffers = min(max(int(count), 1), 64)
                return 0
            case ["OPEN", name, _, mask]:
                self._mask = int(mask, 16)
                self._device(name).open(self._mask, self._kernel_buffers)
                return 0
            case ["READBUF", name, size] if 0 < int(size) <= 1 << 17:
                samples = self._device(name).capture(int(size))
                return b"%d\n%08x\n%b" % (len(samples), self._mask, samples)
        raise ValueError

    def _device(self, name: str) -> IioDevice:
        return self.devices[int(name.removeprefix("iio:device"))]
