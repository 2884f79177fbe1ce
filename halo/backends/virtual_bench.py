"""The `virtual-bench` backend: the project's bench, emulated in front of a hidden array."""

from __future__ import annotations

from dataclasses import replace

from drivers.backend import CONTINUOUS
from drivers.bench.bench import Bench
from drivers.control import Control
from halo.backends.bench import connected
from halo.backends.hidden_array import hidden_array
from halo.project import Project
from halo.project.bench import bench_config
from sim_backends.virtual.server import FAULTS, WireFaults
from sim_backends.virtual.wired import Emulator, VirtualBench

PATIENT_TIMEOUT_S = 30.0
"""On a sound wire: a retry caused by a busy computer would change the noise that a seed gives."""
FAULTY_TIMEOUT_S = 0.1
LATENESS = 1.5
"""A late reply comes this many timeouts after its query."""
INSTANT_DEG_S = 1e4


def start_emulator(project: Project, seed: int) -> Emulator:
    """Serve the project's bench on loopback. Nothing in it needs time to settle."""
    spec, config = project.spec.virtual_bench, bench_config(project, imagined=True)
    timeout_s = project.spec.bench.timeout or (
        FAULTY_TIMEOUT_S if spec.wire_faults else PATIENT_TIMEOUT_S
    )
    profile = config.abfm.profile
    # Without an acknowledgement, only the settling time keeps a trigger behind its codes.
    if (profile.latch or profile.set[-1]).reply is not None:
        profile = profile.model_copy(update={"settle_ms": 0.0})
    config = replace(
        config,
        abfm=replace(config.abfm, profile=profile, timeout_s=timeout_s),
        receiver=replace(config.receiver, timeout_s=timeout_s),
        positioner=replace(
            config.positioner,
            settle_s=0.0,
            speed_deg_s=spec.speed or INSTANT_DEG_S,
            timeout_s=timeout_s,
        ),
    )
    faults = WireFaults(spec.wire_faults, spec.fault_kinds or FAULTS, LATENESS * timeout_s)
    return Emulator(
        hidden_array(project, seed), config, faults, seed, spec.speed, spec.stale_sweeps
    )


def bench_tables(emulator: Emulator) -> dict[str, dict[str, object]]:
    """The keys of [bench.*] with which `--backend bench` reaches this emulator."""
    config = emulator.config
    hardware, positioner = config.abfm.hardware, config.positioner
    abfm: dict[str, object] = {"port": config.abfm.port}
    if config.phase_states == CONTINUOUS:
        abfm["phase_bits"] = hardware.phase_states.bit_length() - 1
    if config.atten_states == CONTINUOUS:
        abfm["atten_bits"] = hardware.atten_states.bit_length() - 1
        abfm["atten_step"] = hardware.atten_step_db
    if config.abfm.driver is not None:
        abfm["settle"] = "0 s"
    elif hardware.can_switch_off:
        abfm["can_switch_off"] = True
    receiver: dict[str, object] = {"address": config.receiver.address}
    if config.receiver.source_address:
        receiver["source"] = config.receiver.source_address
    moving: dict[str, object] = {"type": positioner.kind}
    if positioner.kind != "none":
        moving |= {"address": positioner.address, "axes": positioner.mount.axes, "settle": "0 s"}
    return {"abfm": abfm, "receiver": receiver, "positioner": moving}


def make_bench(project: Project, seed: int, control: Control) -> Bench:
    return VirtualBench(start_emulator(project, seed), control)


def open_backend(project: Project, seed: int, control: Control) -> Bench:
    return connected(project, make_bench(project, seed, control))
