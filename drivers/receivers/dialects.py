"""Every kind of receiver by name, and how its driver is made."""

from __future__ import annotations

import re
from collections.abc import Sequence

from drivers.plugins import installed_driver
from drivers.receivers.by_profile import ProfileMeter, point_s
from drivers.receivers.config import ReceiverConfig
from drivers.receivers.librevna import LibreVna
from drivers.receivers.meter import POINT_IN_PERIODS, Meter
from drivers.receivers.nanovna import RECORD_S, NanoVna, NanoVnaV2
from drivers.receivers.pluto import Pluto
from drivers.receivers.profile import BUNDLED, bundled
from drivers.receivers.scpi import Scpi

_CODED: dict[str, type[Meter]] = {
    "librevna": LibreVna,
    "nanovna": NanoVna,
    "nanovna-v2": NanoVnaV2,
    "litevna": NanoVnaV2,
    "pluto": Pluto,
    "phaser": Pluto,
}
DIALECTS = (*BUNDLED, *_CODED)


class _Installed(Meter):
    """A user's class, which need have no more than docs/protocols.md shows."""

    def __init__(self, config: ReceiverConfig, name: str) -> None:
        super().__init__(config)
        self._driver = installed_driver("receiver", name)(config)
        self.is_vector = bool(self._driver.is_vector)
        self.switches_rf = self.sets_power = hasattr(self._driver, "set_rf")

    def connect(self) -> str:
        identity = str(self._driver.connect())
        self.set_rf(False)
        return identity

    def read(self, frequencies_hz: Sequence[float]) -> Sequence[complex]:
        return list(self._driver.read(frequencies_hz))

    def set_rf(self, on: bool) -> None:
        if self.switches_rf:
            self._driver.set_rf(on)

    def close(self) -> None:
        self._driver.close()


def make_meter(config: ReceiverConfig, dialect: str, session: Scpi) -> Meter:
    """Nothing is opened yet."""
    if config.driver is not None:
        return _Installed(config, config.driver)
    if config.profile is None and dialect in _CODED:
        session.close()
        return _CODED[dialect](config)
    return ProfileMeter(config, config.profile or bundled(dialect), session)


def recognise(identity: str) -> str | None:
    """The name of the dialect for a reply to `*IDN?`."""
    for name in BUNDLED:
        if re.search(bundled(name).identity or "$^", identity, re.IGNORECASE):
            return name
    return "librevna" if identity.startswith("LibreVNA") else None


def reading_cost(config: ReceiverConfig) -> tuple[float, int]:
    """The seconds that one reading measures for, and how many triggers it takes."""
    count, dialect = len(config.tuned_hz), config.dialect
    profile = config.profile or (
        None if dialect in _CODED else bundled(dialect.replace("auto", "pna"))
    )
    if profile is None:
        each_s = (
            3 * RECORD_S
            if _CODED[dialect] is NanoVnaV2
            else 2 * POINT_IN_PERIODS / config.bandwidth_hz
        )
        return count * config.averages * each_s, count * config.averages
    fewest = 1 if profile.cw or count > 1 else 2
    seconds = max(count, fewest) * config.averages * point_s(profile, config)
    steps = 1 if profile.segments or profile.linear else count
    return seconds, steps * (1 if profile.averaging else config.averages)
