"""MATLAB files as tables: each variable becomes a column."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.arrays import Numbers
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.columns import Column, parse_title
from drivers.files.table import Table
from drivers.files.text import quoted
from drivers.files.unused import kind_of
from drivers.files.values import role_of
from halo.jobs.imports.context import Context
from halo.jobs.imports.coordinates import COORDINATE_WORDS, ELEVATION_WORDS, SCAN_WORDS
from halo.jobs.imports.drives import CODE_WORDS, control_of
from halo.jobs.imports.labels import ANGLE_WORDS, CHANNEL_WORDS, SETTING_WORDS
from halo.jobs.imports.matlab_file import read_variables

_SCAN_NAMES = {name for names in SCAN_WORDS.values() for name in names}


def _titles(path: Path, context: Context) -> tuple[dict[str, Numbers], dict[str, Column]]:
    """The numeric variables, and each name as a title with the user's meaning."""

    def title(name: str) -> Column:
        meant = parse_title(0, name).meaning(context.ledger.meant(name) or name)
        return context.with_gain_codes(meant)

    def is_data(name: str, array: Numbers) -> bool:
        return (
            np.iscomplexobj(array)
            or bool(control_of(title(name)))
            or (bool(role_of(title(name))) and title(name).name not in COORDINATE_WORDS)
        )

    variables, others = read_variables(path, is_data)
    titles = {name: title(name) for name in variables}
    for name in [*others, *(name for name in titles if kind_of(titles[name]) == "ignored")]:
        context.ledger.leave(f"the variable {quoted(name)}")
        variables.pop(name, None)
    return variables, titles


def _table(path: Path, columns: list[tuple[Column, Numbers]], row_word: str) -> Table:
    titles = tuple(
        parse_title(index, title.title).meaning(title.text)
        for index, (title, _) in enumerate(columns)
    )
    cells = [values for _, values in columns]
    return Table(str(path), titles, cells, range(1, len(cells[0]) + 1), row_word=row_word)


def _of_channel(title: Column, channel: int) -> Column:
    return parse_title(0, f"{title.title} {channel}").meaning(f"{channel} {title.text}")


def _is_code(title: Column) -> bool:
    return bool(control_of(title) and (CODE_WORDS & {*title.words} or title.name == "on"))


def _is_axis(title: Column, array: Numbers) -> bool:
    """A coordinate, the codes that one control stepped through, or what might be either."""
    if title.name in COORDINATE_WORDS:
        return True
    if np.iscomplexobj(array):
        return False
    numbered = (control_of(title) or ("", None))[1] is not None and not role_of(title)
    return _is_code(title) or numbered or title.name in (*ELEVATION_WORDS, *_SCAN_NAMES)


def read_matlab(path: Path, context: Context) -> Table:
    """Spread the arrays of values and the vectors along their axes into one long table."""
    variables, titles = _titles(path, context)
    count, named = context.channels, context.drives.named
    values = {n: a for n, a in variables.items() if not _is_axis(titles[n], a)}
    if not values:
        raise InputError(
            f"{path} has no numeric array of measured values; "
            "save a MATLAB table with writetable, and a cell array as a plain one"
        )
    readings = [a for n, a in values.items() if np.iscomplexobj(a) or role_of(titles[n])]
    shape = max((array.shape for array in readings or values.values()), key=math.prod)
    limits.VALUES.check(math.prod(shape) * (len(variables) + 3 * count), path)
    spread = _Spread(path, shape, [parse_title(0, name).name for name in context.options.columns])
    columns = [(titles[n], array.ravel()) for n, array in values.items() if array.shape == shape]
    identified = False
    directed = any(title.name in ("theta", "phi", *ANGLE_WORDS) for title in titles.values())
    for name in (name for name in variables if name not in values):
        array, title = variables[name], titles[name]
        if _is_code(title) and array.ndim > 1 and not _is_grid(array, shape):
            matrix = _code_matrix(path, name, array, context)
            for channel, codes in enumerate(matrix.T):
                along = spread.along(codes, name, SETTING_WORDS)
                columns.append((_of_channel(title, channel), along))
            identified = True
        elif title.name in COORDINATE_WORDS or (
            spread.fits(array) and _is_stepped(title, array, directed, context)
        ):
            columns.append((title, spread.along(array, name, [title.name])))
            identified |= title.name in (*CHANNEL_WORDS, *SETTING_WORDS)
            identified |= (control_of(title) or ("", None))[1] is not None
        else:
            context.ledger.leave(title)
    if spread.free() and not identified:
        lengths = [shape[axis] for axis in spread.free()]
        by_name = bool({*SETTING_WORDS} & {*spread.order}) or count not in lengths
        if len(named) in lengths and by_name:
            order = spread.along(np.arange(len(named)), "the settings", SETTING_WORDS)
            columns.append((parse_title(0, "setting"), np.array(list(named))[order].tolist()))
        elif count in lengths:
            numbers = np.arange(count) + (context.options.first_channel or 0)
            along = spread.along(numbers, "the project's channels", CHANNEL_WORDS, free=True)
            columns.append(
                (parse_title(0, f"the axis of length {count}").meaning("channel"), along)
            )
    for name, array in values.items():
        if array.shape != shape:
            # It may yet be a coordinate under a name that halo does not know.
            unknown = not role_of(titles[name]) or kind_of(titles[name]) == "direction"
            if unknown and not np.iscomplexobj(array) and spread.fits(array, once=True):
                columns.append((titles[name], spread.along(array, name, [], mark=False)))
            else:
                context.ledger.leave(titles[name])
    if spread.free():
        length = shape[spread.free()[0]]
        likely = next((name for name, array in values.items() if array.shape == (length,)), "")
        raise InputError(
            f"{path}: nothing says what the axis of length {length} is: "
            + (
                f"say what {likely} is, as in --column {likely}=theta_deg"
                if likely and len(shape) > 1
                else "save a vector such as theta_deg, frequency_hz or setting beside the values"
            )
        )
    return _table(path, columns, "value")


def _is_stepped(title: Column, array: Numbers, directed: bool, context: Context) -> bool:
    """False for a code that stood still, and for an x, y or z that is the array's layout."""
    if title.name in _SCAN_NAMES and context.scan_distance_m is None:
        return not directed and array.shape != (context.channels,)
    stepped = array.any() or (control_of(title) or ("", None))[1] is not None
    return not control_of(title) or (array.ndim > 0 and bool(stepped))


def _is_grid(codes: Numbers, shape: tuple[int, ...]) -> bool:
    """Whether these are one control's codes as meshgrid spreads them over the values."""
    moving = sum(bool(np.ptp(codes, axis).any()) for axis in range(codes.ndim))
    return codes.shape == shape and moving == 1


def read_matlab_settings(path: Path, context: Context) -> Table:
    """Matrices of codes, degrees or dB with a row for each setting, and perhaps their numbers."""
    variables, titles = _titles(path, context)
    columns: list[tuple[Column, Numbers]] = []
    for name, array in variables.items():
        title = titles[name]
        if control_of(title) and array.size % context.channels == 0 and array.ndim:
            matrix = _code_matrix(path, name, array, context)
            columns += [(_of_channel(title, n), codes) for n, codes in enumerate(matrix.T)]
        elif title.name in SETTING_WORDS:
            columns.append((title, np.atleast_1d(array)))
        elif array.ndim > 1 and context.channels in array.shape:
            raise InputError(
                f"{path}: {name} could set the channels: say what it is, as in "
                f"--column {name}=phase_code, {name}=phase_deg or {name}=ignore"
            )
        else:
            context.ledger.leave(title)
    if len({values.shape for _, values in columns}) != 1:
        raise InputError(
            f"{path} needs matrices such as phase_codes, each with a row for every setting and a "
            f"column for each of the {context.channels} channels"
        )
    return _table(path, columns, "setting")


class _Spread:
    """Matches vectors to the axes of the values by length, or by the order that the user gave."""

    def __init__(self, path: Path, shape: tuple[int, ...], order: list[str]) -> None:
        self.path, self.shape, self.order = path, shape, order
        self.used: set[int] = set()
        if order and len(order) != len(shape):
            raise InputError(f"{path}: --columns must name the {len(shape)} axes of its values")

    def free(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in self.used]

    def fits(self, array: Numbers, once: bool = False) -> bool:
        lengths = sum(array.shape == (size,) for size in self.shape)
        return array.shape in ((), self.shape) or (lengths == 1 if once else lengths > 0)

    def along(
        self,
        array: Numbers,
        name: str,
        called: Sequence[str],
        free: bool = False,
        mark: bool = True,
    ) -> Numbers:
        """`free` keeps to axes that nothing runs along yet, and `mark` takes the axis."""
        if array.ndim == 0:
            return np.full(math.prod(self.shape), array)
        if array.shape == self.shape:  # A plain column, or the output of meshgrid.
            self.used |= {k for k in range(array.ndim) if array.ndim == 1 or np.ptp(array, k).any()}
            return array.ravel()
        fitting = [k for k, size in enumerate(self.shape) if array.shape == (size,)]
        if free:
            fitting = [axis for axis in fitting if axis not in self.used]
        if len(fitting) > 1 and self.order:
            fitting = [axis for axis in fitting if self.order[axis] in called] or fitting
        size = "×".join(map(str, self.shape))
        if not fitting:
            raise InputError(
                f"{self.path}: the {array.size} of {name} fit no axis of {size} values"
            )
        if len(fitting) > 1:
            raise InputError(
                f"{self.path}: {name} could run along more than one axis of the {size} values: "
                "name the axes in order, as in --columns element,theta"
            )
        if mark:
            self.used.add(fitting[0])
        lengths = [-1 if axis == fitting[0] else 1 for axis in range(len(self.shape))]
        return np.broadcast_to(array.reshape(lengths), self.shape).ravel()


def _code_matrix(path: Path, name: str, codes: Numbers, context: Context) -> Numbers:
    """(settings, channels). A square one is taken as it stands, and a panel's grid row by row."""
    count = context.channels
    if codes.ndim == 2 and count in codes.shape:
        return codes if codes.shape[1] == count else codes.T
    first = codes.ndim == 3 and math.prod(codes.shape[1:]) == count
    last = codes.ndim == 3 and math.prod(codes.shape[:2]) == count
    if first and last:
        raise InputError(f"{path}: either end of {name} could count the settings: reshape it")
    if not (first or last or codes.size == count):
        raise InputError(f"{path}: {name} needs a column for each of the {count} channels")
    grids = np.moveaxis(codes, -1, 0) if last else codes if first else codes[None]
    if grids.ndim == 3:
        array = context.project.spec.array
        if grids.shape[1:] == (array.columns, array.rows) and array.rows != array.columns:
            grids = grids.swapaxes(1, 2)
        else:
            context.ledger.note(f"each grid in {name} is taken row by row, as channels count")
    return grids.reshape(len(grids), count)
