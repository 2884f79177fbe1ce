"""Calibration files: versioned JSON, with each complex number as [re, im]."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from calibration.faults import Fault
from calibration.quality import Quality
from calibration.result import TABLES, Calibration
from drivers.arrays import SPEED_OF_LIGHT_M_S, Numbers
from drivers.errors import InputError
from drivers.files import limits
from drivers.files.frequencies import frequency_index
from drivers.files.text import read_text
from drivers.files.write import write_atomic
from sim_backends.array.model import ArrayModel

FORMAT = "halo-calibration"
VERSION = 1
SAME_PLACE_WAVELENGTHS = 0.01
REDO = "run `halo calibrate` again"


class _Header(BaseModel):
    method: str
    frequencies_hz: tuple[float, ...] = Field(min_length=1)
    channels: int = Field(ge=1)
    phase_states: int = Field(ge=0)
    atten_states: int = Field(ge=0)
    determined: bool
    warnings: tuple[str, ...]
    faults: tuple[Fault, ...]
    quality: tuple[Quality, ...]


def save_calibration(calibration: Calibration, path: str | Path) -> None:
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    content |= {name: getattr(calibration, name) for name in _Header.model_fields}
    for name in ("faults", "quality"):
        content[name] = [asdict(item) for item in content[name]]
    for name in ("positions_m", "source", "scale", "gain", "gain_sigma", *TABLES):
        value = getattr(calibration, name)
        if np.iscomplexobj(value):
            value = np.stack([value.real, value.imag], axis=-1)
        content[name] = None if value is None else value.tolist()
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    write_atomic(path, "{\n" + ",\n".join(lines) + "\n}\n")


def load_calibration(path: str | Path, model: ArrayModel | None = None) -> Calibration:
    """With a `model`, refuse a file for another array and keep only the model's frequencies."""
    try:
        content = json.loads(read_text(path, limits.TABLE_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not a calibration file, or one cut short; {REDO}"
        ) from None
    except (RecursionError, ValueError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a calibration file: make one with `halo calibrate`")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path} is not in calibration format {VERSION}, the newest that this halo reads: "
            f"update halo, or {REDO}"
        )
    calibration = _parse(content, path)
    return calibration if model is None else _matched(calibration, model, path)


def _parse(content: dict[str, Any], path: str | Path) -> Calibration:
    def damaged(key: object) -> InputError:
        return InputError(f"{path}: `{key}` is missing or damaged; {REDO}")

    def array(name: str, *shape: int, pairs: bool = False) -> Numbers:
        try:
            value = np.array(content.get(name), dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise damaged(name) from None
        wanted = (*shape, 2) if pairs else shape
        sizes = zip(value.shape, wanted, strict=False)
        if value.ndim != len(wanted) or any(want not in (have, -1) for have, want in sizes):
            raise damaged(name)
        if not np.isfinite(value).all():
            raise damaged(name)
        return value[..., 0] + 1j * value[..., 1] if pairs else value

    try:
        header = _Header.model_validate(content)
    except ValidationError as error:
        raise damaged(error.errors()[0]["loc"][0]) from None
    shape = len(header.frequencies_hz), header.channels
    source = array("source", header.channels)
    if sorted(source) != list(range(header.channels)):
        raise damaged("source")
    if not all(0 <= fault.channel < header.channels for fault in header.faults):
        raise damaged("faults")
    if len(header.quality) != shape[0]:
        raise damaged("quality")
    # These are printed, and a file may come from anywhere.
    header.warnings = tuple(map(_printable, header.warnings))
    header.faults = tuple(replace(fault, text=_printable(fault.text)) for fault in header.faults)
    header.method = _printable(header.method)
    states = {"phase": header.phase_states, "atten": header.atten_states}
    tables = {
        name: array(name, *shape, states[name[:5]], pairs=name.endswith("table"))
        for name in TABLES
        if content.get(name) is not None
    }
    return Calibration(
        **{name: value for name, value in header if name != "channels"},
        **tables,  # type: ignore[arg-type]
        positions_m=array("positions_m", -1, 3),
        scale=array("scale", shape[0]),
        gain=array("gain", *shape, pairs=True),
        gain_sigma=array("gain_sigma", *shape),
        source=source.astype(int),
    )


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _matched(calibration: Calibration, model: ArrayModel, path: str | Path) -> Calibration:
    channels = model.channels
    for what, theirs, ours in (
        ("channels", calibration.channels, channels.count),
        ("elements", len(calibration.positions_m), len(model.positions_m)),
        ("phase states", calibration.phase_states, channels.phase_states),
        ("attenuation states", calibration.atten_states, channels.atten_states),
    ):
        if theirs != ours:
            raise InputError(
                f"{path} is for another array: it has {theirs or 'continuous'} {what} and the "
                f"project {ours or 'continuous'}; {REDO}"
            )
    index = [frequency_index(calibration.frequencies_hz, f, path) for f in model.frequencies_hz]
    shift_m = np.linalg.norm(calibration.positions_m - model.positions_m, axis=1)
    if shift_m.max() > SAME_PLACE_WAVELENGTHS * SPEED_OF_LIGHT_M_S / max(model.frequencies_hz):
        raise InputError(
            f"{path} is for another array: its element {shift_m.argmax()} is "
            f"{1e3 * shift_m.max():.3g} mm from the project's; {REDO}"
        )
    chosen = {
        name: value[index]
        for name in ("scale", "gain", "gain_sigma", *TABLES)
        if (value := getattr(calibration, name)) is not None
    }
    quality = tuple(calibration.quality[i] for i in index)
    return replace(calibration, frequencies_hz=model.frequencies_hz, quality=quality, **chosen)
