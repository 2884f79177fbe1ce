"""An ABFM controller that speaks any profile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from drivers.abfm.codes import Codes, Hardware
from drivers.abfm.profile import Profile
from drivers.abfm.templates import ADDRESS_FIELDS, BinaryTemplate, Key, Template
from drivers.abfm.wire import Target, Wire
from sim_backends.virtual.instruments.device import Device

IDENTITY = "halo virtual ABFM"
CACHED_MESSAGES = 1 << 14


@dataclass(frozen=True)
class _Order:
    """A message understood: the command's key, its target, and (control, output, code) changes."""

    key: str
    target: Target
    changes: tuple[tuple[int, int, int], ...]
    registers: tuple[tuple[str, int, float], ...]
    """(table, output, value): a code is known once all its tables' registers agree on one."""


class AbfmEmulator(Device):
    """Codes wait in a register until the latch, where the profile has one.

    It starts with no attenuation, as many real parts do.
    """

    def __init__(self, profile: Profile, hardware: Hardware, apply: Callable[[Codes], None]):
        self._profile, self._hardware, self._apply = profile, hardware, apply
        self._wire = wire = Wire(profile, hardware)
        self.terminator = wire.terminator
        self._end = wire.reply_terminator
        self._commands: list[tuple[str, Template, dict[tuple[float, ...], Target]]] = []
        for key, command in profile.commands():
            targets = wire.targets(command)
            send = targets[0].send
            by_address = {_address(send, each.address): each for each in targets}
            self._commands.append((key, send, by_address))
        self._understand = lru_cache(CACHED_MESSAGES)(self._parse)
        self.reset()

    def reset(self) -> bytes:
        self._armed = False
        self._registers: dict[tuple[str, int], float] = {}
        self._staged = [[code] * self._wire.outputs for code in (0, 0, 1)]
        self._latch()
        return self._say(self._profile.banner)

    def take(self, buffer: bytearray) -> bytes | None:
        if self._wire.is_text:
            return super().take(buffer)
        sizes = [send.size for _, send, _ in self._commands if isinstance(send, BinaryTemplate)]
        size = next((n for n in sizes if self._understand(bytes(buffer[:n]))), None)
        if size is None and len(buffer) < max(sizes):
            return None
        message = bytes(buffer[: size or 1])  # Past a bad byte, the next frame may be sound.
        del buffer[: len(message)]
        return message

    def handle(self, message: bytes) -> bytes:
        echo = message + self._end if self._profile.echo else b""
        return echo + (self._answer(self._understand(message)) if message else b"")

    def _answer(self, order: _Order | None) -> bytes:
        profile = self._profile
        if order is None:
            return self._say(profile.error)
        for control, output, code in order.changes:
            self._staged[control][output] = code
        for name, output, value in order.registers:
            self._registers[name, output] = value
            self._look_up(profile.tables[name].of, output)
        if order.key == "start":
            self._armed = True
        elif order.key == "latch" or (order.key == "set" and profile.latch is None):
            self._latch()
        elif order.key == "confirm" and profile.confirm and profile.start and not self._armed:
            return self._say(profile.confirm.after_reset or profile.error)
        elif order.key == "identify" and profile.identify and self._wire.is_text:
            return self._say(profile.identify.reply.replace("{any}", IDENTITY))
        outputs = self._active if order.key == "read" else self._staged
        return order.target.exchange(order.target.values(outputs)).expected

    def _look_up(self, control: str, output: int) -> None:
        tables = {name: each for name, each in self._profile.tables.items() if each.of == control}
        held = tuple(self._registers.get((name, output)) for name in tables)
        rows = list(zip(*(table.values for table in tables.values()), strict=True))
        if held in rows:
            self._staged[Codes._fields.index(control)][output] = rows.index(held)

    def _say(self, template: str | None) -> bytes:
        return self._profile.template(template).render({}) + self._end if template else b""

    def _latch(self) -> None:
        self._active = Codes(*map(tuple, self._staged))
        outputs = self._wire.mirrored(self._active)
        self._apply(Codes(*(tuple([row[at] for at in self._wire.output_of]) for row in outputs)))

    def _parse(self, message: bytes) -> _Order | None:
        built, scales = self._hardware, self._wire.scales
        states = (built.phase_states, built.atten_states, 2)
        for key, send, by_address in self._commands:
            fields = send.parse(message)
            if fields is None or (target := by_address.get(_address(send, fields))) is None:
                continue
            steps = {"phase_deg": 360 / built.phase_states, "atten_db": built.atten_step_db}
            given = [
                (name, target.outputs[at], v) for (name, at), v in fields.items() if name in scales
            ]
            registers = tuple(each for each in given if each[0] in self._profile.tables)
            changes = tuple(
                (scales[name][0], output, round(value / steps.get(name, 1)))
                for name, output, value in given
                if name not in self._profile.tables
            )
            if all(code < states[control] for control, _, code in changes):
                return _Order(key, target, changes, registers)
        return None


def _address(send: Template, fields: dict[Key, float]) -> tuple[float, ...]:
    return tuple(fields[field.key] for field in send.fields if field.name in ADDRESS_FIELDS)
