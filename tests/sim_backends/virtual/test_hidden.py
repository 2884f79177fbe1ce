from dataclasses import replace

import numpy as np
import pytest

from drivers.arrays import to_db, wavenumber
from drivers.backend import Request, Settings, collect
from drivers.directions import Directions
from drivers.errors import InputError
from sim_backends.array.elements import Dipole
from sim_backends.array.model import predict
from sim_backends.array.probe import at_range
from sim_backends.virtual.hidden import READING_S, HiddenArray
from sim_backends.virtual.impairments import Impairments, StuckBit
from sim_backends.virtual.instruments.chamber import PATH_LOSS
from sim_backends.virtual.unwired import UnwiredBench
from tests.sim_backends.virtual.rig import QUIET, line, random_settings, rig

PERFECT = Impairments(0, 0, 0, 0, 0, None, None)
BORESIGHT = Directions.of(0, 0)
UNIFORM = Settings.of(np.zeros((1, 8)))


def read(impairments, settings=UNIFORM, directions=BORESIGHT, seed=0, **keys):
    bench = UnwiredBench(HiddenArray(line(), seed, impairments), **keys)
    return collect(bench, Request(settings, directions)).values.squeeze()


def test_the_default_impairments_have_their_stated_sizes():
    truth = HiddenArray(line(1000), 3).truth
    channels = truth.channels
    assert np.std(to_db(np.abs(channels.gain) ** 2)) == pytest.approx(1.0, rel=0.07)
    assert abs(np.exp(1j * np.angle(channels.gain)).mean()) < 0.1
    errors = channels.phase_table / np.exp(2j * np.pi * np.arange(32) / 32)
    assert np.std(np.angle(errors, deg=True)) == pytest.approx(3.0, rel=0.02)
    assert np.std(to_db(np.abs(errors) ** 2)) == pytest.approx(0.3, rel=0.02)
    assert np.angle(channels.atten_table[0, :, 30], deg=True).mean() == pytest.approx(15, abs=0.4)
    assert np.abs(truth.coupling[0, 5, 3:8]) == pytest.approx([0, 0.1, 1, 0.1, 0])


def test_noise_is_50_db_below_the_co_phased_peak_and_follows_the_seed():
    repeated = Settings.of(np.zeros((4000, 8)))
    values = read(Impairments(), repeated)
    assert to_db(values.var() / 8**2) == pytest.approx(-50, abs=0.2)
    assert (values == read(Impairments(), repeated)).all()
    assert abs(values.mean() - read(Impairments(), repeated, seed=1).mean()) > 0.1


def test_the_wires_add_nothing_but_path_loss():
    request = Request(random_settings(3), Directions.of([10, 20], 0))
    with rig(impairments=Impairments()) as bench:
        wired = collect(bench, request).values.squeeze()
    assert wired / PATH_LOSS == pytest.approx(
        read(Impairments(), request.settings, request.directions)
    )


def test_faults_act_on_the_channels_named():
    faults = replace(
        PERFECT,
        dead_channels=(0,),
        reversed_channels=(1,),
        stuck_bits=(StuckBit(2, 3), StuckBit(3, 0, 1, "atten")),
        swapped_cables=((4, 5),),
    )
    truth = HiddenArray(line(), 0, faults).truth
    weights = truth.channels.weights(Settings.of([8, 8, 8, 8, 8, 16, 8, 8]))
    wanted = [0, -1j, 1, 1j * 10 ** (-0.5 / 20), -1, 1j, 1j, 1j]
    assert truth.excitation(weights)[0] == pytest.approx(wanted)


def test_chamber_effects_against_closed_forms():
    assert read(PERFECT) == pytest.approx(8)
    assert to_db(abs(read(replace(PERFECT, compression_db=1)) / 8) ** 2) == pytest.approx(-1)
    assert abs(read(replace(PERFECT, leakage_db=-20)) - 8) == pytest.approx(0.8)
    echo = replace(PERFECT, reflection_db=-20, reflection_offset_deg=(-10, 0))
    away = Directions.of(10, 0)
    assert abs(read(echo, directions=away) - read(PERFECT, directions=away)) == pytest.approx(0.8)
    drifting = read(replace(PERFECT, drift_deg_per_min=6), Settings.of(np.zeros((50, 8))))
    assert np.diff(np.angle(drifting, deg=True)) == pytest.approx(0.1 * READING_S)


def test_finite_range_is_a_sum_of_spherical_waves():
    range_m, theta = 0.3, np.radians(25)
    probe = range_m * np.array([np.sin(theta), 0, np.cos(theta)])
    distance = np.linalg.norm(line().positions_m - probe, axis=1)
    exact = (range_m / distance * np.exp(-1j * wavenumber(10e9) * (distance - range_m))).sum()
    where = Directions.of(25, 0)
    assert read(replace(PERFECT, range_m=range_m), directions=where) == pytest.approx(exact)
    assert predict(at_range(line(), range_m), UNIFORM, where).item() == pytest.approx(exact)


def test_off_means_full_attenuation_unless_there_is_a_switch():
    off = Settings.of(np.zeros(8), 0, False)
    assert read(PERFECT, off) == pytest.approx(8 * 10 ** (-15.5 / 20))
    assert read(PERFECT, off, can_switch_off=True) == 0
    assert read(PERFECT, complex_readings=False) == pytest.approx(64)


@pytest.mark.parametrize("axis", "xy")
def test_the_probe_reads_the_co_polar_component(axis):
    assert HiddenArray(line(element=Dipole(0.015, axis)), 0).truth.component == axis


@pytest.mark.parametrize("states", [(32, 1), (0, 0), (0, 32)])
def test_channels_without_codes_or_attenuators(states):
    bench = UnwiredBench(HiddenArray(line(states=states), 0, QUIET))
    values = collect(bench, Request(UNIFORM, BORESIGHT)).values
    assert values == pytest.approx(predict(bench.truth, UNIFORM, BORESIGHT))


@pytest.mark.parametrize(
    "faults", [{"dead_channels": (8,)}, {"stuck_bits": (StuckBit(0, 5),)}]
)  # fmt: skip
def test_a_fault_on_something_absent_is_refused(faults):
    with pytest.raises(InputError, match=next(iter(faults))):
        HiddenArray(line(), 0, Impairments(**faults))
