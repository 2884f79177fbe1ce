"""Reaching a device through pyadi-iio, which is an extra."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from drivers.errors import HaloError, InstrumentError
from drivers.retry import Unrecoverable

_URI = re.compile(r"(ip|usb|serial):\S+|local:")


def pyadi(name: str, uri: str, module: str = "adi") -> Any:
    """One of its modules. An incomplete URI is refused, as libiio would search the network."""
    if not _URI.fullmatch(uri):
        raise Unrecoverable(f"{name} is no IIO address: write it like ip:192.168.2.1 or usb:1.4.5")
    try:
        return import_module(module)
    # Without the C library, its bindings fail in one of these ways.
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise Unrecoverable(
            f'{name} needs pyadi-iio: pip install "halo-array[adi]", and install libiio 0.24 or '
            "0.25 (on Debian, libiio0)"
        ) from error


@contextmanager
def talking(name: str) -> Iterator[None]:
    """pyadi-iio raises anything from plain Exception up."""
    try:
        yield
    except HaloError:
        raise
    except Exception as error:
        # libiio crashes if a buffer that these frames hold outlives its context.
        traceback.clear_frames(error.__traceback__)
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InstrumentError(
            f"{name} failed ({reason}): check the address, the cable and its supply"
        ) from error
