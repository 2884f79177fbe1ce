"""What is known of the release that wrote a run file."""

from __future__ import annotations

import re
from collections.abc import Mapping

from drivers.backend import Kind
from halo.version import __version__

DISTRIBUTION = "halo-array"
_KINDS_IN_0_1: dict[str, Kind] = {
    "analytic": "model",
    "coupled": "model",
    "nec": "solver",
    "hfss": "solver",
    "replay": "recording",
    "import": "import",
}


def kind_in_first_release(backend: str) -> Kind:
    """Release 0.1.0 stored only a backend's name."""
    return _KINDS_IN_0_1.get(backend, "bench")


def earlier_release(versions: Mapping[str, str]) -> str | None:
    """halo's version among these, if it is older than this one."""

    def numbers(version: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", version)[:3]]

    # Only release 0.1.0, run from a checkout that was not installed, stored no version.
    then = versions.get(DISTRIBUTION, "0.1.0")
    return then if numbers(then) < numbers(__version__) else None
