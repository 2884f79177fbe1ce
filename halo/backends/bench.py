"""The `bench` backend: the instruments that the project's [bench] table describes."""

from __future__ import annotations

from collections.abc import Iterable

from drivers.bench.bench import EMULATED, Bench
from drivers.bench.estimate import Estimate, estimate_time
from drivers.control import Control, Notice
from drivers.directions import Directions
from halo.project import Project
from halo.project.bench import bench_config, needs_switches

BENCHES = ("bench", "virtual-bench")


def chosen_bench(project: Project) -> str:
    """The project's backend; where it names none, the bench if it describes one."""
    spec = project.spec
    described = spec.bench.receiver.address is not None or spec.bench.abfm.port is not None
    return "bench" if described and "backend" not in spec.model_fields_set else spec.backend


def make_bench(project: Project, name: str, seed: int, control: Control) -> Bench:
    """The real or the virtual bench, not yet connected. The caller closes it."""
    if name == "virtual-bench":
        from halo.backends.virtual_bench import start_emulator
        from sim_backends.virtual.wired import VirtualBench

        return VirtualBench(start_emulator(project, seed), control)
    return Bench(bench_config(project), control)


def open_bench(project: Project, name: str, seed: int, control: Control) -> Bench:
    """The same, connected and safe."""
    bench = make_bench(project, name, seed, control)
    try:
        connect_bench(project, bench)
    except BaseException:
        bench.close()
        raise
    return bench


def connect_bench(project: Project, bench: Bench) -> None:
    """Connect, and warn of what this bench cannot do for the project."""
    bench.connect()
    emulated = [each.role for each in bench.instruments if EMULATED.search(each.detail)]
    if emulated and bench.is_hardware:
        bench.control.warn(f"the receiver is real, but halo emulate plays: {', '.join(emulated)}")
    elif emulated and bench.name == "bench":
        bench.control.emit(Notice("the receiver is halo emulate: every reading is simulated"))
    if not bench.switches_rf:
        bench.control.warn("halo cannot switch RF off: [bench.receiver] names no `source`")
    if needs_switches(project) and not bench.capabilities.can_switch_off:
        bench.control.warn(
            "the other beams' channels will be attenuated, not off, and so leak into each "
            "pattern; if they have switches, set bench.abfm.can_switch_off"
        )


def open_backend(project: Project, seed: int, control: Control) -> Bench:
    return open_bench(project, "bench", seed, control)


def estimate(project: Project, batches: Iterable[tuple[int, Directions]]) -> Estimate:
    """Counts and bench time for batches of (settings, directions). Nothing is opened."""
    return estimate_time(bench_config(project, imagined=True), batches)
