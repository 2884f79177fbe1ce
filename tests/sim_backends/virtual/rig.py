"""A small line of elements on a virtual bench, built without a project file."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

import halo
from drivers.abfm.codes import Hardware
from drivers.abfm.config import AbfmConfig
from drivers.abfm.profile import BUNDLED, load_profile
from drivers.backend import Settings
from drivers.bench.config import BenchConfig
from drivers.control import Control
from drivers.positioners.config import PositionerConfig
from drivers.receivers.config import ReceiverConfig
from sim_backends.array.channels import Channels
from sim_backends.array.elements import Isotropic
from sim_backends.array.layouts import lattice
from sim_backends.array.model import ArrayModel, predict
from sim_backends.array.radiators import IdenticalElements
from sim_backends.virtual.hidden import HiddenArray
from sim_backends.virtual.impairments import Impairments
from sim_backends.virtual.instruments.chamber import PATH_LOSS
from sim_backends.virtual.wired import Emulator, VirtualBench

QUIET = Impairments(noise_db=None)


def line(count=8, frequencies_hz=(10e9,), states=(32, 32), element=None):
    radiators = IdenticalElements(lattice(count, 1, 0.015, 0).positions_m, element or Isotropic())
    return ArrayModel(frequencies_hz, Channels(count, *states), radiators)


def random_settings(count, channels=8):
    return Settings.of(*np.random.default_rng(1).integers(32, size=(2, count, channels)))


def emulator(
    dialect="pna", protocol="reference", kind="rotctld", frequencies_hz=(10e9,), timeout_s=10.0,
    retries=5, impairments=QUIET, faults=None, speed_deg_s=None, receiver=None, profile=None,
):  # fmt: skip
    wire = load_profile(BUNDLED[protocol], {"settle_ms": 0, "boot_ms": 0} | (profile or {}))
    config = BenchConfig(
        AbfmConfig("", Hardware(8), wire, timeout_s),
        ReceiverConfig("", frequencies_hz, dialect, timeout_s=timeout_s, **(receiver or {})),
        PositionerConfig(kind, settle_s=0.0, timeout_s=timeout_s),
        32,
        32,
        retries,
    )
    hidden = HiddenArray(line(8, frequencies_hz), 0, impairments)
    return Emulator(hidden, config, faults, 0, speed_deg_s)


@contextmanager
def rig(listener=None, **keys):
    with VirtualBench(emulator(**keys), Control(listener)) as bench:
        yield bench


def readdress(config, **abfm):
    return replace(config, abfm=replace(config.abfm, **abfm))


def expected(truth, readings):
    """What a faultless bench reads: S21, or mW from the default −20 dBm."""
    field = PATH_LOSS * predict(truth, readings.settings, readings.directions)
    return field if readings.is_complex else 0.01 * np.abs(field) ** 2


def keys_of(tables):
    """Project keys from the [bench.*] tables that `halo emulate` prints."""
    return {f"bench.{t}.{key}": value for t, keys in tables.items() for key, value in keys.items()}


def project(changes=None):
    """Four elements in a line, with these keys."""
    array = {"layout": "linear", "elements": 4, "spacing": "15 mm"}
    line = halo.load({"frequency": "10 GHz", "array": array, "beam": [{"theta": 0}]})
    return line.with_values(changes or {})
