"""Calibrations used on another day, at another frequency or temperature, or on another unit."""

import json

import numpy as np
import pytest

import halo
from calibration.interpolation import at_frequencies
from calibration.quality import Quality
from calibration.result import Calibration
from calibration.storage import load_stored, save_calibration
from calibration.stored import StoredCalibration, Unit
from drivers.control import Control, Notice
from drivers.errors import InputError
from halo.cli import main
from halo.project.calibrated import project_calibration
from tests.calibration.test_storage import FIXTURE
from tests.sim_backends.virtual.rig import project

DELAYS_S = np.array([0.0, 1.1e-9, -0.7e-9, 2.9e-9])
QUALITY: Quality = load_stored(FIXTURE).calibration.quality[0]


def stored(frequencies_hz, gain, unit=None):
    gain = np.atleast_2d(gain)
    calibration = Calibration(
        "fit", tuple(frequencies_hz), project().model().positions_m, 32, 32, np.ones(len(gain)),
        gain, np.full(gain.shape, 1e-4), np.arange(4), quality=(QUALITY,) * len(gain),
    )  # fmt: skip
    return StoredCalibration(calibration, unit or Unit())


def cables(frequencies_hz, bow=0.0):
    """With a common phase that jumps about, as from power alone."""
    hertz = np.array(frequencies_hz)[:, None]
    curve = bow * ((hertz - 10e9) / 1e9) ** 2 * np.array([1, -1, 2, -2])
    level = 10 ** (-(hertz - 10e9) / 1e9 * np.arange(4) / 20)
    return level * np.exp(1j * (np.arange(4) - 2 * np.pi * hertz * DELAYS_S + curve + hertz % 7))


def apart(found, true):
    ratio = found / true
    return np.abs(ratio / np.exp(1j * np.angle(ratio.sum())) - 1)


def test_delays_are_taken_out_before_interpolating():
    made_hz = [
        11e9,
        9e9,
        9.1e9,
        10.03e9,
    ]  # Channel 3 turns nearly three times from one to the next.
    found = at_frequencies(stored(made_hz, cables(made_hz)), [10.4e9, 9e9], "a.json").calibration
    assert apart(found.gain[0], cables([10.4e9])[0]).max() < 1e-6
    assert found.gain[1] == pytest.approx(cables([9e9])[0])


def test_the_added_uncertainty_is_the_error_that_curvature_makes():
    made_hz = [9e9, 9.1e9, 10e9, 11e9]
    found = at_frequencies(stored(made_hz, cables(made_hz, 0.05)), [10.5e9], "a.json").calibration
    error = apart(found.gain[0], cables([10.5e9], 0.05)[0])
    assert found.gain_sigma[0] / np.abs(found.gain[0]) == pytest.approx(error, rel=0.05)


def test_frequencies_too_far_apart_are_refused():
    with pytest.raises(InputError, match=r"10\.1 GHz, as channel 3 turns by 1\d\d°"):
        at_frequencies(stored([10e9, 10.15e9], cables([10e9, 10.15e9])), [10.1e9], "a.json")


def warnings_of(described):
    events = []
    halo.measure(described, theta_deg=0, backend="analytic", control=Control(events.append))
    return [event.text for event in events if isinstance(event, Notice)]


def test_temperatures_serial_numbers_and_modes(tmp_path):
    def warm(celsius):
        return np.exp((0.002 + 0.01j) * np.arange(4) * (celsius - 25) + 1j * celsius)

    files = [str(tmp_path / f"{celsius}.json") for celsius in (60, 25)]
    for celsius, path in zip((60, 25), files, strict=True):
        save_calibration(stored([10e9], warm(celsius), Unit("A7", "receive", celsius)), path)
    both = project({"calibration.file": files, "unit.temperature": "40 °C", "unit.serial": "A7"})
    found = project_calibration(both)
    assert apart(found.gain[0], warm(40)).max() < 1e-9
    assert found.gain_sigma.min() > 0.01
    assert warnings_of(both) == []
    (text,) = warnings_of(both.with_values({"unit.temperature": 0}))
    assert "made at 25 °C and the unit is at 0 °C" in text
    for key, value, message in (
        ("unit.serial", 8, 'for the serial "A7", not "8"'),
        ("unit.mode", "transmit", 'for the mode "receive", not "transmit"'),
        ("unit.temperature", None, "unit.temperature: is missing"),
    ):
        with pytest.raises(InputError, match=message):
            project_calibration(both.with_values({key: value}))


def test_an_interpolated_frequency_is_said_so(tmp_path):
    save_calibration(stored([9.95e9, 10.05e9], cables([9.95e9, 10.05e9])), tmp_path / "a.json")
    (text,) = warnings_of(project({"calibration.file": str(tmp_path / "a.json")}))
    assert "interpolated to 10 GHz" in text


@pytest.mark.parametrize("from_power", [False, True])
def test_a_recheck_says_what_has_moved_and_mends_it(tmp_path, from_power):
    rng, gain = np.random.default_rng(0), np.exp(1j * np.array([0.0, 2.0, -1.0, 0.7]))
    states = np.exp(2j * np.pi * np.arange(32) / 32 + 0.1j * rng.standard_normal((4, 32)))

    def rig(phase, atten, theta_deg, phi_deg):
        steer = np.exp(1j * np.pi * 1.0007 * (np.arange(4) - 1.5) * np.sin(np.radians(theta_deg)))
        weights = gain * states[range(4), phase] * 10 ** (-atten * 0.5 / 20)
        seen = (weights + 0.1 * np.roll(weights, 1)) @ steer + rng.normal(0, 0.01, 2) @ [1, 1j]
        return abs(seen) ** 2 if from_power else seen

    old, new = str(tmp_path / "old.json"), str(tmp_path / "new.json")
    keys = {"unit.serial": "A7", "unit.temperature": 25, "channels.atten_bits": 0}
    first = halo.calibrate(project(keys), backend=rig, save=old, out=tmp_path / "0.h5")
    later = project(keys | {"calibration.file": old, "unit.temperature": 31, "unit.serial": None})
    same = halo.calibrate(later, recheck=True, backend=rig, out=tmp_path / "1.h5")
    assert same.record.recheck.holds
    assert same.record.readings < first.record.readings / 9
    assert apart(same.gain[0], first.gain[0]).max() < 0.01

    drift = np.array([1, 1, 0.8 * np.exp(0.5j), 1])
    gain = gain * drift * 0.5j
    moved = halo.calibrate(later, recheck=True, backend=rig, save=new, out=tmp_path / "2.h5")
    assert (moved.record.recheck.holds, moved.record.recheck.moved) == (False, (2,))
    assert apart(moved.gain[0], first.gain[0] * drift).max() < 0.025
    assert load_stored(new).unit == Unit("A7", None, 31)
    assert halo.resume(tmp_path / "2.h5").summary["recheck"] == moved.summary["recheck"]
    mended = later.with_values({"calibration.file": new})
    assert halo.calibrate(
        mended, recheck=True, backend=rig, out=tmp_path / "3.h5"
    ).record.recheck.holds

    states[1] = states[1].conj()
    assert halo.calibrate(
        mended, recheck=True, backend=rig, out=tmp_path / "4.h5"
    ).record.recheck.misfit


def test_a_recheck_from_the_command_line_leaves_the_old_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    common = [
        "calibrate",
        "ka-single-0",
        "--backend",
        "virtual-bench",
        "--set",
        "calibration.tables=false",
    ]
    common += ["--set", "calibration.check_cables=false", "--set", "bench.range=0.2 m"]
    assert main([*common, "--save", "a.json"]) == 0
    before = (tmp_path / "a.json").read_bytes()
    assert main([*common, "--recheck", "--calibration", "a.json"]) == 0
    assert "The calibration holds" in capsys.readouterr().out
    assert main([*common, "--recheck", "--calibration", "a.json", "--seed", "5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["recheck"]["holds"] is False
    assert (tmp_path / "a.json").read_bytes() == before
    assert main([*common, "--recheck"]) == 2


@pytest.mark.parametrize("from_power", [False, True])
def test_a_reference_horn_gives_absolute_gain(tmp_path, from_power):
    """Four isotropic elements behind an ideal splitter have 6.02 dBi. The path loses 50 dB."""

    def rig(phase, atten, theta_deg, phi_deg):
        field = np.exp(2j * np.pi * phase / 32).sum() / 2 * 10 ** (-50 / 20)
        return abs(field) ** 2 if from_power else field

    keys = {"bench.horn.gain": "15 dBi", "bench.horn.reading": "-35 dB", "channels.atten_bits": 0}
    described = project(keys | {"calibration.tables": False, "calibration.check_cables": False})
    found = halo.calibrate(described, method="random", backend=rig, out=tmp_path / "a.h5")
    assert found.summary["gain_dbi"] == [pytest.approx(6.02, abs=0.01)]
    cut = halo.measure(
        described, theta_deg=0, backend=rig, out=tmp_path / "b.h5", csv=tmp_path / "b.csv"
    )
    assert cut.summary["patterns"][0]["peak_gain_dbi"] == pytest.approx(6.02, abs=0.01)
    assert "gain_dbi" in (tmp_path / "b.csv").read_text()
