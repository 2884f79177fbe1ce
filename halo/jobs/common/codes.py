"""A table's column of codes, degrees, dB or switches, as the codes of the project's channels."""

from __future__ import annotations

import numpy as np

from drivers.arrays import Floats
from drivers.backend import CONTINUOUS
from drivers.errors import InputError
from drivers.files.columns import DEGREES, Column
from drivers.files.table import Table
from drivers.files.text import quoted
from sim_backends.array.channels import Channels

OFF_GRID = 0.01
"""In steps: degrees or dB further than this from a state do not name it."""
CONTROL_UNITS = {"phase": tuple(DEGREES), "atten": ("db",), "on": ()}
_SWITCH = {
    **dict.fromkeys(("1", "1.0", "on", "true", "yes", "y", "enabled"), 1),
    **dict.fromkeys(("0", "0.0", "off", "false", "no", "n", "disabled"), 0),
}


class BetweenStates(InputError):
    """Degrees or dB lie between two states."""


def read_switches(table: Table, column: Column) -> Floats:
    """(rows,) 1 for on and 0 for off."""
    switches = [_SWITCH.get(cell.casefold(), -1) for cell in table.texts(column)]
    if -1 in switches:
        raise table.error(switches.index(-1), f"{quoted(column.title)} must be 1 or 0")
    return np.array(switches, dtype=float)


def read_codes(
    table: Table, column: Column, control: str, channels: Channels, unit: str, nearest: bool = False
) -> tuple[Floats, float]:
    """(rows,) in the form that `Settings` holds, and the most that one was rounded by.

    Parameters
    ----------
    control : {"phase", "atten"}
    unit
        "deg", "rad" or "db"; empty for codes.
    nearest
        Whether degrees and dB between two states are rounded, or refused.
    """
    values = table.numbers(column)
    is_phase = control == "phase"
    states = channels.phase_states if is_phase else channels.atten_states
    if states == CONTINUOUS:
        return (values * DEGREES[unit or "deg"] if is_phase else np.abs(values)), 0.0
    if unit and (channels.phase_table if is_phase else channels.atten_table) is not None:
        raise InputError(
            f"{table.name}: column {quoted(column.title)} must hold codes, "
            f"since the project has a {control} table"
        )
    step = 1.0 if not unit else 360.0 / states if is_phase else channels.atten_step_db
    steps = values if not unit else values * DEGREES[unit] if is_phase else np.abs(values)
    codes = np.round(steps / step)
    gap = np.abs(steps / step - codes)
    if unit and is_phase:
        codes %= states
    between = (gap > OFF_GRID) & (not (nearest and unit))
    outside = (codes < 0) | (codes >= states)
    if (bad := between | outside).any():
        row = int(bad.argmax())
        problem = table.error(
            row,
            f"{quoted(column.title)} is {values[row]:g}, which is none of the project's {control} "
            + (
                f"states ({states}, in steps of {step:g})" if unit else f"codes (0 to {states - 1})"
            ),
        )
        if unit and not outside[row]:
            raise BetweenStates(str(problem))
        raise InputError(f"{problem}; check [channels] and the column's unit")
    codes = codes if is_phase else channels.own_atten(codes)
    return codes + 0.0, float(gap.max() * step) if gap.max() > OFF_GRID else 0.0
