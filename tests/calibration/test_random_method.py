import numpy as np
import pytest

from calibration.methods.contract import ProbeReadings
from calibration.methods.scrambled import Scrambled
from drivers.backend import Settings
from sim_backends.array.channels import Channels


@pytest.mark.parametrize("from_power", [False, True])
@pytest.mark.parametrize("fault", ["none", "dead", "reversed"])
def test_fields_are_found_within_their_intervals(from_power, fault):
    rng, errors = np.random.default_rng(3), []
    for seed in range(6):
        true = rng.uniform(0.7, 1.3, 8) * np.exp(2j * np.pi * rng.random(8))
        true[2] *= fault != "dead"
        sense = np.where((np.arange(8) == 2) & (fault == "reversed"), -1, 1)
        plan, pilots = (
            Scrambled(Channels(8, 128, 1), 84, seed),
            Settings.of(rng.integers(128, size=(16, 8))),
        )
        codes = np.vstack([plan.settings(np.arange(84), pilots[0]).phase, pilots.phase])
        read = np.exp(2j * np.pi * sense * codes / 128) @ true + rng.normal(0, 0.05, 200).view(
            complex
        )
        read = np.abs(read) if from_power else read
        found = plan.estimate(ProbeReadings(0, read[:84], pilots[0], 1.0, 0.005, pilots, read[84:]))
        assert found.backwards.tolist() == (sense < 0).tolist()
        turn = np.exp(1j * np.angle(np.vdot(found.field, true))) if from_power else 1
        assert np.abs(found.field * turn - true).max() < 0.04
        errors.append(np.abs(found.field * turn - true) / found.sigma)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)
