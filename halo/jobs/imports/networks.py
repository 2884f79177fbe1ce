"""Readings from Touchstone files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from drivers.arrays import Complexes
from drivers.errors import InputError
from drivers.files.columns import words
from drivers.files.values import s_parameter
from halo.jobs.imports.context import Context
from halo.jobs.imports.records import Coordinates, Known, Records
from sim_backends.solver_files.touchstone import read_touchstone

COMMON_PORT_MARGIN = 3.0
"""A feed's common port passes this much more voltage than leaks between its other ports."""
COMMON_PORT_LEAST_POWER = 0.01
"""And over this share of the power, which a probe across a room does not."""


def from_touchstone(path: Path, given: Known, context: Context) -> Records:
    """One S-parameter, or every channel's transmission to the probe's port."""
    network, options, ledger = read_touchstone(path), context.options, context.ledger
    frequencies_hz, ports = context.project.frequencies_hz, network.ports
    # As measured: small analysers leave S12 and S22 at zero, which would spoil a renormalisation.
    s = network.at(frequencies_hz, reference_ohm=None)
    if options.parameter or (ports == 2 and options.probe_port in (None, 2)):
        pair = s_parameter("_".join(words(options.parameter or "S21")))
        if pair is None or not 1 <= min(pair) <= max(pair) <= ports:
            raise InputError(f"--parameter: {path} has {ports} ports: name one such as S21 or S2,1")
        name = f"S{pair[0]}{',' * (max(pair) > 9)}{pair[1]}"
        ledger.use(name, "complex reading")
        if ports > 1:
            ledger.leave(f"the S-parameters other than {name}")
        at: Coordinates = {"frequency": np.array(frequencies_hz)}
        return Records(str(path), s[:, pair[0] - 1, pair[1] - 1], given.at | at, given.spare)
    if ports != context.channels + 1:
        raise InputError(
            f"{path} has {ports} ports: a reading is the S21 of a two-port, or comes from "
            f"{context.channels + 1} ports of which one is the probe; or choose one --parameter"
        )
    probe = _probe_port(path, s, options.probe_port)
    others = [port for port in range(ports) if port != probe]
    ledger.use(f"port {probe + 1}", "probe")
    for channel, port in enumerate(others):
        ledger.use(f"port {port + 1}", f"channel {channel}")
    ledger.leave("the reflections, and the coupling between channels")
    values = s[:, probe, others]
    if not values.any():  # A network that was measured, or passes signal, only the other way.
        values = s[:, others, probe]
    at = {
        "frequency": np.repeat(frequencies_hz, len(others)),
        "port": np.tile(np.arange(len(others)), len(frequencies_hz)),
    }
    return Records(str(path), values.ravel(), given.at | at, given.spare)


def _probe_port(path: Path, s: Complexes, stated: int | None) -> int:
    """Counted from 0. It is the last, unless the network plainly has another in common."""
    ports = int(s.shape[-1])
    if stated is not None:
        if stated > ports:
            raise InputError(f"--probe-port: {path} has only {ports} ports")
        return stated - 1
    size = np.abs(s).mean(axis=0)
    size = np.where(np.eye(ports, dtype=bool), np.nan, np.maximum(size, size.T))
    # A dead channel must not hide the common port.
    typical = np.nanquantile(size, 0.25, axis=1, method="nearest")
    common = int(typical.argmax())
    rest = np.delete(np.delete(size, common, axis=0), common, axis=1)
    if (
        common != ports - 1
        and min(typical[common], size[common, -1]) > COMMON_PORT_MARGIN * np.nanmedian(rest)
        and size[common, -1] ** 2 * (ports - 1) > COMMON_PORT_LEAST_POWER
    ):
        raise InputError(
            f"{path}: port {common + 1} looks like the common port, and halo takes the last for "
            f"the probe: give --probe-port {common + 1}, or --probe-port {ports}"
        )
    return ports - 1
