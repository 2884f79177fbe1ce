"""Settings in the controller's own numbering, for firmware that stores them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from drivers.abfm import adar1000
from drivers.abfm.codes import Codes
from drivers.abfm.config import AbfmConfig
from drivers.abfm.driver import OWN_DRIVERS
from drivers.abfm.wire import Wire
from drivers.arrays import Numbers
from drivers.errors import InputError


class WireValues(NamedTuple):
    """By the name of each field on the wire."""

    addresses: dict[str, Numbers]
    """(O,) for each of the controller's outputs."""
    values: dict[str, Numbers]
    """(S, O)"""


def wire_values(config: AbfmConfig, rows: list[Codes]) -> WireValues:
    """What the driver sends, after the channel map, the directions and the tables."""
    profile, wire = config.profile, Wire(config.profile, config.hardware)
    codes = np.array([wire.to_outputs(row) for row in rows]).swapaxes(0, 1)
    module, channel = np.divmod(np.arange(wire.outputs), profile.channels_per_module)
    if config.driver in OWN_DRIVERS:
        phase, atten, on = codes
        values = {"phase": phase, "gain": (adar1000.TOP_GAIN - atten) * on, "attenuator": 1 - on}
        return WireValues({"chip": module, "channel": channel}, values)
    if config.driver is not None:
        raise InputError(f'only the driver "{config.driver}" knows the numbering of its hardware')
    addresses = {
        "module": module + profile.first_module,
        "channel": channel + profile.first_channel,
        "index": np.arange(wire.outputs) + profile.first_channel,
    }
    sent = set().union(*(profile.template(command.send).names for command in profile.set))
    values = {
        name: codes[control] if table is None else np.array(table)[codes[control]]
        for name, (control, table) in wire.scales.items()
        if name in sent
    }
    return WireValues(addresses, values)
