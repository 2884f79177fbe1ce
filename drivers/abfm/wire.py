"""A profile applied to so many channels: which messages there are, and their bytes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from drivers.abfm.codes import Codes, Hardware
from drivers.abfm.profile import Command, Profile
from drivers.abfm.templates import CODE_FIELDS, Key, Template
from drivers.errors import InputError

CACHED_MESSAGES = 1 << 14
CACHED_SETTINGS = 1 << 10
_CONTROL_OF = {"phase": 0, "phase_deg": 0, "atten": 1, "atten_db": 1, "on": 2}


@dataclass(frozen=True, eq=False)
class Target:
    """One command as addressed to one channel, one module or the whole controller."""

    send: Template
    reply: Template | None
    outputs: range
    address: dict[Key, float]
    controls: tuple[int, ...]
    """Which members of `Codes` it carries."""


class Exchange(NamedTuple):
    """A message with the reply that it should get."""

    send: bytes
    reply: Template | None
    expected: bytes
    exact: bytes
    """The reply as it would be on the wire, with its terminator."""


class Wire:
    """Outputs are the controller's own channels, counted from 0 across its modules."""

    def __init__(self, profile: Profile, hardware: Hardware) -> None:
        self.profile, self.hardware = profile, hardware
        self.output_of = profile.channel_map or tuple(range(hardware.channels))
        if not len(self.output_of) == len(set(self.output_of)) == hardware.channels:
            raise InputError(
                f"channel_map must list {hardware.channels} different outputs, one for each channel"
            )
        size = profile.channels_per_module
        self._modules = sorted({output // size for output in self.output_of})
        self.outputs = (self._modules[-1] + 1) * size
        self._channel_of = {output: channel for channel, output in enumerate(self.output_of)}
        self.is_text = profile.format == "text"
        self.terminator = profile.terminator.encode() if self.is_text else b""
        self.reply_terminator = (
            profile.reply_terminator or profile.terminator
        ).encode() * self.is_text
        self.banner = profile.template(profile.banner).render({}) if profile.banner else b""
        self._keys = [[(name, slot) for slot in range(size)] for name in Codes._fields]
        units = {
            0: ("phase_deg", 360 / hardware.phase_states),
            1: ("atten_db", hardware.atten_step_db),
        }
        written = " ".join(f"{each.send} {each.reply}" for _, each in profile.commands())
        self._units = {control: unit for control, unit in units.items() if unit[0] in written}
        # A cut repeats its settings at every stop, so most messages have been built before.
        self.exchange = lru_cache(CACHED_MESSAGES)(self._exchange)
        self._sets = self.targets(*profile.set)
        self.messages = lru_cache(CACHED_SETTINGS)(self._messages)
        """For codes by channel: the wire values by output, and every `set` message."""
        self._check_widths()

    def targets(self, *commands: Command | None) -> list[Target]:
        size, targets = self.profile.channels_per_module, []
        for command in filter(None, commands):
            send = self.profile.template(command.send)
            reply = None if command.reply is None else self.profile.template(command.reply)
            names = send.names | (reply.names if reply else set())
            controls = tuple(sorted({_CONTROL_OF[name] for name in names & set(CODE_FIELDS)}))
            starts = [module * size for module in self._modules]
            spans = [range(start, start + size) for start in starts]
            if not (send.repeated or (reply and reply.repeated)):
                if controls or names & {"channel", "index"}:
                    spans = [range(a + b, a + b + 1) for a, b in product(starts, range(size))]
                elif "module" not in names:
                    spans = [range(0)]
            targets += [Target(send, reply, span, self._address(span), controls) for span in spans]
        return targets

    def to_outputs(self, codes: Codes) -> Codes:
        """Codes by channel as wire values by output. Spare outputs are left safe."""
        if self.profile.channel_map or self.outputs > self.hardware.channels:
            source = [self._channel_of.get(output) for output in range(self.outputs)]
            spare = (0, self.hardware.atten_states - 1, 0)
            codes = Codes(
                *(
                    tuple(idle if channel is None else row[channel] for channel in source)
                    for row, idle in zip(codes, spare, strict=True)
                )
            )
        return self.mirrored(codes)

    def mirrored(self, codes: Codes) -> Codes:
        """Turn round the controls that fall as their code rises. It is its own inverse."""
        phase, atten, on = codes
        if self.profile.phase_direction == "falling":
            phase = tuple(-code % self.hardware.phase_states for code in phase)
        if self.profile.atten_direction == "falling":
            atten = tuple(self.hardware.atten_states - 1 - code for code in atten)
        return Codes(phase, atten, on)

    @staticmethod
    def carried(target: Target, outputs: Codes) -> tuple[tuple[int, ...], ...]:
        """The part of `outputs` that a target's message depends on."""
        span = slice(target.outputs.start, target.outputs.stop)
        return tuple([outputs[control][span] for control in target.controls])

    def _fields(self, target: Target, carried: tuple[tuple[int, ...], ...]) -> dict[Key, float]:
        fields = dict(target.address)
        for control, row in zip(target.controls, carried, strict=True):
            fields.update(zip(self._keys[control], row, strict=False))
            if unit := self._units.get(control):
                name, step = unit
                fields.update(
                    {(name, slot): round(code * step, 6) for slot, code in enumerate(row)}
                )
        return fields

    def _address(self, outputs: range) -> dict[Key, float]:
        profile = self.profile
        fields: dict[Key, float] = {}
        for slot, output in enumerate(outputs):
            module, channel = divmod(output, profile.channels_per_module)
            fields["module", slot] = module + profile.first_module
            fields["channel", slot] = channel + profile.first_channel
            fields["index", slot] = output + profile.first_channel
        return fields

    def _messages(self, codes: Codes) -> tuple[Codes, list[Exchange]]:
        outputs = self.to_outputs(codes)
        return outputs, [self.exchange(each, self.carried(each, outputs)) for each in self._sets]

    def _exchange(self, target: Target, carried: tuple[tuple[int, ...], ...]) -> Exchange:
        fields = self._fields(target, carried)
        expected = target.reply.render(fields) if target.reply else b""
        send = target.send.render(fields) + self.terminator
        return Exchange(send, target.reply, expected, expected + self.reply_terminator)

    def _check_widths(self) -> None:
        built = self.hardware
        tops = (built.phase_states - 1, built.atten_states - 1, 1)
        highest = Codes(*((top,) * self.outputs for top in tops))
        for key, command in self.profile.commands():
            last = self.targets(command)[-1]
            try:
                self.exchange(last, self.carried(last, highest))
            except ValueError as error:
                raise InputError(f"the ABFM profile's `{key}` is too narrow: {error}") from None
