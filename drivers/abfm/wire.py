"""A profile applied to so many channels: which messages there are, and their bytes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from drivers.abfm.codes import Codes, Hardware
from drivers.abfm.profile import Command, Profile
from drivers.abfm.templates import Key, Template
from drivers.errors import InputError

REMEMBERED_MESSAGES = 64
"""For each target: a cut loads the same few settings at every stop."""


class Exchange(NamedTuple):
    """A message with the reply that it should get, each with its terminator."""

    send: bytes
    reply: Template | None
    expected: bytes


class Target:
    """One command as addressed to one output, one module or the whole controller."""

    def __init__(self, wire: Wire, send: Template, reply: Template | None, outputs: range) -> None:
        self.send, self.reply, self.outputs = send, reply, outputs
        self.address: dict[Key, float] = {}
        for slot, output in enumerate(outputs):
            module, channel = divmod(output, wire.profile.channels_per_module)
            self.address["module", slot] = module + wire.profile.first_module
            self.address["channel", slot] = channel + wire.profile.first_channel
            self.address["index", slot] = output + wire.profile.first_channel
        used = send.names | (reply.names if reply else set())
        names = [name for name in wire.scales if name in used]
        keys = list(product(names, range(len(outputs))))
        self._scales = [wire.scales[name] for name in names]
        self._span = slice(outputs.start, outputs.stop)
        self._send = send.bind(self.address, keys)
        self._reply = reply.bind(self.address, keys) if reply else None
        self._ends = wire.terminator, wire.reply_terminator
        self.exchange = lru_cache(REMEMBERED_MESSAGES)(self._exchange)

    def values(self, outputs: Sequence[Sequence[int]]) -> tuple[float, ...]:
        """What its message carries, from the wire codes of all outputs in the order of `Codes`."""
        values: list[float] = []
        for control, table in self._scales:
            codes = outputs[control][self._span]
            values += codes if table is None else [table[code] for code in codes]
        return tuple(values)

    def _exchange(self, values: tuple[float, ...] = ()) -> Exchange:
        expected = self._reply(values) + self._ends[1] if self._reply else b""
        return Exchange(self._send(values) + self._ends[0], self.reply, expected)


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
        channel_of = {output: channel for channel, output in enumerate(self.output_of)}
        self._channel_at = [channel_of.get(output) for output in range(self.outputs)]
        phases, attens = range(hardware.phase_states), range(hardware.atten_states)
        self.scales: dict[str, tuple[int, Sequence[float] | None]] = {
            "phase": (0, None),
            "atten": (1, None),
            "on": (2, None),
        }
        """For each field that carries a code: its member of `Codes`, and its value at each."""
        used = set().union(*(profile.template(text).names for text in _texts(profile)))
        if "phase_deg" in used:
            self.scales["phase_deg"] = 0, [round(code * 360 / len(phases), 6) for code in phases]
        if "atten_db" in used:
            self.scales["atten_db"] = 1, [round(n * hardware.atten_step_db, 6) for n in attens]
        for name, table in profile.tables.items():
            control = Codes._fields.index(table.of)
            if len(table.values) != len(states := (phases, attens)[control]):
                raise InputError(
                    f"the ABFM profile's `tables.{name}` has {len(table.values)} values, and the "
                    f"hardware {len(states)} states: check its bits"
                )
            self.scales[name] = control, table.values
        self.is_text = profile.format == "text"
        self.terminator = profile.terminator.encode() if self.is_text else b""
        reply_terminator = profile.reply_terminator or profile.terminator
        self.reply_terminator = reply_terminator.encode() if self.is_text else b""
        self.banner = profile.template(profile.banner).render({}) if profile.banner else b""
        self._check_widths()

    def targets(self, *commands: Command | None) -> list[Target]:
        size, targets = self.profile.channels_per_module, []
        starts = [module * size for module in self._modules]
        for command in filter(None, commands):
            send = self.profile.template(command.send)
            reply = None if command.reply is None else self.profile.template(command.reply)
            names = send.names | (reply.names if reply else set())
            spans = [range(start, start + size) for start in starts]
            if not (send.repeated or (reply and reply.repeated)):
                if names & {"channel", "index", *self.scales}:
                    spans = [range(a + b, a + b + 1) for a, b in product(starts, range(size))]
                elif "module" not in names:
                    spans = [range(0)]
            targets += [Target(self, send, reply, span) for span in spans]
        return targets

    def to_outputs(self, codes: Codes) -> Codes:
        """Codes by channel as wire codes by output. Spare outputs are left safe."""
        if self.profile.channel_map or self.outputs > self.hardware.channels:
            spare = (0, self.hardware.atten_states - 1, 0)
            codes = Codes(
                *(
                    tuple([idle if at is None else row[at] for at in self._channel_at])
                    for row, idle in zip(codes, spare, strict=True)
                )
            )
        return self.mirrored(codes)

    def mirrored(self, codes: Codes) -> Codes:
        """Turn round the controls that fall as their code rises. It is its own inverse."""
        if self.profile.phase_direction == "falling":
            states = self.hardware.phase_states
            codes = codes._replace(phase=tuple([-code % states for code in codes.phase]))
        if self.profile.atten_direction == "falling":
            deepest = self.hardware.atten_states - 1
            codes = codes._replace(atten=tuple([deepest - code for code in codes.atten]))
        return codes

    def _check_widths(self) -> None:
        built = self.hardware
        highest = [built.phase_states - 1, built.atten_states - 1, 1]
        widest = [highest]
        for control, table in self.scales.values():
            if table is not None:
                widest.append(
                    [*highest[:control], table.index(max(table)), *highest[control + 1 :]]
                )
        for (key, command), codes in product(self.profile.commands(), widest):
            last = self.targets(command)[-1]
            try:
                last.exchange(last.values([[code] * self.outputs for code in codes]))
            except ValueError as error:
                raise InputError(f"the ABFM profile's `{key}` is too narrow: {error}") from None


def _texts(profile: Profile) -> list[str]:
    return [text for _, each in profile.commands() for text in (each.send, each.reply) if text]
