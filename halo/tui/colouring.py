"""The colours and labels of the channel map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from rich.text import Text

from calibration.result import Calibration
from drivers.arrays import Bools, Floats, to_db
from drivers.backend import Settings
from halo.tui import look
from halo.tui.widgets.array_map import Tile
from sim_backends.array.model import ArrayModel

MODES = ("phase", "gain", "cal phase", "cal gain", "fault")
TITLES = {
    "phase": "Phase sent",
    "gain": "Gain sent, dB",
    "cal phase": "Calibrated phase",
    "cal gain": "Calibrated gain, dB",
    "fault": "Faults",
}
FAULT_WORDS = {"dead": "dead", "stuck_bit": "bit", "reversed": "rev", "swapped": "swap"}
KEY_STEPS = 12
NARROWEST_DB, WIDEST_DB = 2.0, 40.0
UNKNOWN = Tile("?", look.RULE, look.INK)


@dataclass(frozen=True)
class Colouring:
    title: str
    key: Text
    tiles: dict[int, Tile]


def colour_channels(
    mode: str, model: ArrayModel, calibration: Calibration | None, setting: Settings, drawn: Bools
) -> Colouring:
    """The `drawn` channels under one setting, at the first frequency."""
    shown, title = np.flatnonzero(drawn).tolist(), TITLES[mode]
    if calibration is None and mode not in ("phase", "gain"):
        return Colouring(title, Text("calibrate first", look.AMBER), dict.fromkeys(shown, UNKNOWN))
    faults = {f.channel: FAULT_WORDS[f.kind] for f in (calibration.faults if calibration else ())}
    if mode == "fault":
        sound = Tile("ok", "#1f4d36", look.INK)
        tiles = {
            n: Tile(faults[n], look.RED, look.DARK, True) if n in faults else sound for n in shown
        }
        return Colouring(
            title, Text(f"{len(faults)} of {setting.channels} faulty", look.INK), tiles
        )
    response = model.channels.weights(setting)[0]
    if calibration is not None and mode.startswith("cal"):
        response = np.where(calibration.dead, 0, calibration.gain[0])
    values: Floats
    if mode.endswith("phase"):
        values, ramp, form = np.angle(response, deg=True), look.PHASE_RAMP, "{:.0f}°"
        low, high = -180.0, 180.0
    else:
        values, ramp, form = to_db(np.abs(response) ** 2), look.LEVEL_RAMP, "{:.1f}"
        alive = values[drawn & (response != 0)]
        high = float(alive.max()) if len(alive) else 0.0
        low = float(np.clip(alive.min(initial=high), high - WIDEST_DB, high - NARROWEST_DB))
    digits = int(mode.endswith("gain"))
    tiles = {
        n: Tile(
            form.format(round(values[n], digits) + 0.0),
            *look.shade(ramp, (values[n] - low) / (high - low)),
            n in faults,
        )
        if response[n]
        else Tile("dead", look.RULE, look.RED, True)
        for n in shown
    }
    blocks = (("█", look.shade(ramp, share)[0]) for share in np.linspace(0, 1, KEY_STEPS))
    ends = [(f" {form.format(end)} ", look.FAINT) for end in (low, high)]
    return Colouring(title, Text.assemble(ends[0], *blocks, ends[1]), tiles)
