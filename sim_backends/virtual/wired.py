"""The hidden array behind emulated instruments, and the real drivers in front of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

from drivers.bench.bench import Bench
from drivers.bench.config import BenchConfig
from drivers.control import Control
from sim_backends.virtual.hidden import HiddenArray, SimulatedBench
from sim_backends.virtual.instruments.abfm import AbfmEmulator
from sim_backends.virtual.instruments.analysers import CopperMountain, Ena, Pna, Znb
from sim_backends.virtual.instruments.chamber import Chamber
from sim_backends.virtual.instruments.device import Device
from sim_backends.virtual.instruments.power_meters import Generator, PowerSensor, SpectrumAnalyser
from sim_backends.virtual.instruments.scpi import ScpiDevice
from sim_backends.virtual.instruments.turntable import GrblEmulator, RotctldEmulator, Turntable
from sim_backends.virtual.instruments.view import View
from sim_backends.virtual.server import HOST, Server, WireFaults

_ANALYSERS = {"pna": Pna, "ena": Ena, "znb": Znb, "copper-mountain": CopperMountain}
_METERS = {"power-sensor": PowerSensor, "spectrum-analyser": SpectrumAnalyser}


class Emulator:
    """Serves the bench that `config` describes, on loopback, until it is closed.

    `config` is that description with the addresses replaced. `addresses` also lists the ABFM's
    pty and a receiver in every dialect, all of which look into the same chamber.
    """

    def __init__(
        self,
        hidden: HiddenArray,
        config: BenchConfig,
        faults: WireFaults | None = None,
        seed: int = 0,
        speed_deg_s: float | None = None,
        stale_sweeps: int = 0,
    ) -> None:
        self.table = table = Turntable(speed_deg_s)
        self.chamber = chamber = Chamber(hidden, config.coding, config.positioner, table)
        view = View(chamber, stale_sweeps)
        self.abfm = AbfmEmulator(
            config.abfm.profile,
            config.abfm.hardware,
            lambda codes: setattr(chamber, "codes", codes),
        )
        self.generator = Generator(view)
        self.receivers: dict[str, ScpiDevice] = {
            **{name: kind(view) for name, kind in _ANALYSERS.items()},
            **{name: kind(self.generator) for name, kind in _METERS.items()},
        }
        self.motors: dict[str, Device] = {
            "rotctld": RotctldEmulator(table),
            "grbl": GrblEmulator(table),
        }
        self.server = server = Server(faults or WireFaults(), seed)
        self.addresses = {"abfm": f"socket://{HOST}:{server.listen(self.abfm)}"}
        if pty := server.open_pty(self.abfm):
            self.addresses["abfm pty"] = pty
        for name, device in (self.receivers | {"generator": self.generator}).items():
            self.addresses[name] = f"TCPIP::{HOST}::{server.listen(device)}::SOCKET"
        self.addresses["rotctld"] = f"{HOST}:{server.listen(self.motors['rotctld'])}"
        self.addresses["grbl"] = f"socket://{HOST}:{server.listen(self.motors['grbl'])}"
        self.config = self._readdressed(config)
        server.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self.server.close()

    def _readdressed(self, config: BenchConfig) -> BenchConfig:
        dialect, kind = config.receiver.dialect, config.positioner.kind
        kind = "rotctld" if kind == "manual" else kind  # No one can turn this table by hand.
        return replace(
            config,
            abfm=replace(config.abfm, port=self.addresses["abfm"], driver=None),
            receiver=replace(
                config.receiver,
                address=self.addresses["pna" if dialect == "auto" else dialect],
                source_address=self.addresses["generator"] if dialect in _METERS else None,
                visa_library="@py",
            ),
            positioner=replace(config.positioner, kind=kind, address=self.addresses.get(kind, "")),
        )


class VirtualBench(Bench, SimulatedBench):
    """A bench that owns its emulator."""

    name = "virtual-bench"

    def __init__(self, emulator: Emulator, control: Control) -> None:
        hidden = emulator.chamber.hidden
        super().__init__(emulator.config, control, lambda: hidden.clock_s)
        self.emulator, self.truth = emulator, hidden.truth

    @property
    def is_hardware(self) -> bool:
        return False

    def close(self, leave_on: bool = False) -> None:
        try:
            super().close(leave_on)
        finally:
            self.emulator.close()
