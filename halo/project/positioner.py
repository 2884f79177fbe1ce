"""From the [bench.positioner] table to the driver's description of a positioner."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeVar

from drivers.directions import Directions
from drivers.plugins import read_profile
from drivers.positioners.config import Kind, PositionerConfig
from drivers.positioners.mount import Axes, Mount
from drivers.positioners.profile import BUNDLED, MotorProfile
from halo.project.project import Project

SCANNER_SPEED_MM_S = 20.0
IMAGINED_TRAVEL_MM = 2000.0
MILLIBOX_BAUD = 1_000_000
_SCAN_AXES: dict[str, Axes] = {"plane": "theta", "cone": "phi"}
_SCANNERS = ("grbl", "marlin", "manual", "profile", "driver")
_ADDRESSES = {
    "rotctld": "localhost:4533",
    "ets-2090": "GPIB0::9::INSTR",
    "maturo": "socket://HOST:200",
}
_T = TypeVar("_T")


def required_address(
    project: Project, key: str, value: str | None, example: str, optional: bool
) -> str:
    if value is None and not optional:
        table, _, name = key.rpartition(".")
        raise project.error(
            key, f'is missing: under [{table}] add {name} = "{example}" (see docs/bench.md)'
        )
    return value or ""


def positioner_config(project: Project, timeout_s: float, imagined: bool) -> PositionerConfig:
    bench, region = project.spec.bench, project.goal.region
    spec, kind = bench.positioner, _kind(project)
    # A described bench without a positioner has a fixed probe, in a rehearsal too.
    described = bench.abfm.port or bench.abfm.driver or spec.probe
    made_up = imagined and kind is None and not described
    kind = kind or (("grbl" if spec.axes == "x-y" else "rotctld") if made_up else "none")
    if kind == "none":
        project.only("bench.positioner", spec, ("type", "probe"), 'a fixed probe (type = "none")')
        beam = project.goal.beams[0].direction
        facing = (region.fixed_deg, float(beam.phi_deg[0])) if region.kind == "cone" else (0.0, 0.0)
        return PositionerConfig(probe_deg=spec.probe or facing)
    if spec.probe is not None:
        raise project.error("bench.positioner.probe", 'applies only to type = "none"')
    optional, given = imagined or kind in ("manual", "driver"), spec.model_fields_set
    address = required_address(
        project, "bench.positioner.address", spec.address, _ADDRESSES.get(kind, "COM4"), optional
    )
    both: Axes = "el-az" if kind == "millibox" else "theta-phi"
    mount = _mount(
        project, spec.axes or (both if made_up else _SCAN_AXES.get(region.kind, both)), imagined
    )
    if mount.is_scanner and kind not in _SCANNERS:
        raise project.error("bench.positioner.type", 'cannot be a scanner: use "grbl" or "marlin"')
    return PositionerConfig(
        kind,
        address,
        mount,
        speed_deg_s=SCANNER_SPEED_MM_S if mount.is_scanner and "speed" not in given else spec.speed,
        settle_s=spec.settle,
        tolerance_deg=spec.tolerance,
        backlash_deg=spec.backlash,
        timeout_s=timeout_s,
        baud=MILLIBOX_BAUD if kind == "millibox" and "baud" not in given else spec.baud,
        home=spec.home,
        profile=_profile(project, kind, mount, imagined),
        second_address=spec.second_address or "",
        visa_library=bench.receiver.visa_library,
        driver=spec.driver,
        options=spec.options,
    )


def reachable(project: Project, directions: Directions) -> Directions:
    """Each direction, or the nearest at which a positioner with a `step` can stop."""
    if not project.spec.bench.positioner.step:
        return directions
    return positioner_config(project, 0.0, imagined=True).mount.nearest(directions)


def _kind(project: Project) -> Kind | Literal["profile", "driver"] | None:
    spec = project.spec.bench.positioner
    given = [key for key in ("type", "profile", "driver") if getattr(spec, key) is not None]
    if len(given) > 1:
        raise project.error(
            f"bench.positioner.{given[0]}", f"does not apply beside `{given[1]}`: remove one"
        )
    return "profile" if spec.profile else "driver" if spec.driver else spec.type


def _profile(project: Project, kind: str, mount: Mount, imagined: bool) -> MotorProfile | None:
    spec = project.spec.bench.positioner
    if (path := spec.profile or BUNDLED.get(kind)) is None:
        for key in spec.model_fields_set & {"devices", "second_address"}:
            raise project.error(f"bench.positioner.{key}", f'does not apply to type = "{kind}"')
        return None
    profile = read_profile(MotorProfile, path, {"devices": spec.devices} if spec.devices else {})
    if profile.names_devices and len(profile.devices) < mount.count:
        raise project.error("bench.positioner.devices", f"needs one entry for each of {mount.axes}")
    if mount.count == 2 and not profile.names_devices:
        key = "bench.positioner.second_address"
        required_address(project, key, spec.second_address, "GPIB0::8::INSTR", imagined)
    return profile


def _mount(project: Project, axes: Axes, imagined: bool) -> Mount:
    spec, region = project.spec.bench.positioner, project.goal.region
    own_plane = region.fixed_deg if _SCAN_AXES.get(region.kind) == axes else 90.0 * (axes == "phi")
    mount = Mount(axes, own_plane if spec.plane is None else spec.plane, step=spec.step)
    if mount.is_scanner:
        mount = _scanner(project, mount, imagined)
    elif spec.distance is not None:
        raise project.error("bench.positioner.distance", 'is for axes = "x-y": see bench.range')

    def per_axis(key: str, given: tuple[_T, ...] | None, default: tuple[_T, ...]) -> tuple[_T, ...]:
        if given is not None and len(given) != mount.count:
            raise project.error(f"bench.positioner.{key}", f"needs one entry for each of {axes}")
        return given or default

    return replace(
        mount,
        zero_deg=per_axis("zero", spec.zero, mount.zero_deg),
        reverse=per_axis("reverse", spec.reverse, mount.reverse),
        limits_deg=per_axis("limits", spec.limits, mount.limits_deg),
    )


def _scanner(project: Project, mount: Mount, imagined: bool) -> Mount:
    bench = project.spec.bench
    distance_m = bench.scan_distance_m(project.wavelength_m)
    if distance_m is None or distance_m <= max(project.model().positions_m[:, 2].max(), 0.0):
        raise project.error(
            "bench.positioner.distance",
            'must put the probe in front of the array, as in "3 lambda"',
        )
    if bench.range is not None:
        raise project.error("bench.range", "does not apply to a scanner, which has a `distance`")
    if bench.positioner.limits is None and not imagined:
        raise project.error(
            "bench.positioner.limits", 'is missing: write [["0 mm", "220 mm"], ["0 mm", "220 mm"]]'
        )
    travel = ((-IMAGINED_TRAVEL_MM, IMAGINED_TRAVEL_MM),) * 2
    return replace(mount, distance_m=distance_m, limits_deg=travel)
