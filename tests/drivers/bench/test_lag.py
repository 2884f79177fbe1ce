import numpy as np
import pytest
from scipy.signal import lfilter

import halo
from drivers.bench.lag import Lag, find_lag
from tests.sim_backends.virtual.rig import project

LEVELS = np.array([1.0, 0.3j, -0.6, 0.2 - 0.5j])


def complaints(changes):
    findings = halo.doctor(project(changes), backend="virtual-bench")
    return [finding for finding in findings if finding.status != "ok"]


@pytest.mark.parametrize(("dialect", "lag"), [("pna", 1), ("ena", 4), ("power-sensor", 1)])
def test_doctor_names_a_stale_receiver_and_its_fix_works(dialect, lag):
    stale = {"bench.receiver.dialect": dialect, "virtual_bench.stale_sweeps": lag}
    (finding,) = complaints(stale)
    assert finding.status == "failed"
    assert f"lag the codes by {lag}: the receiver returns" in finding.text
    assert f"bench.receiver.discard = {lag}" in finding.fix
    assert not complaints(stale | {"bench.receiver.discard": lag})


def test_doctor_finds_the_lag_of_a_users_own_rig():
    sweeps = [0j]

    def measure(phase, atten, theta_deg, phi_deg):
        sweeps.append(np.exp(2j * np.pi * np.asarray(phase) / 32).sum())
        return sweeps[-2]

    (finding,) = halo.doctor(project(), backend=measure)
    assert (finding.status, finding.text) == ("failed", "they lag the codes")


def test_a_late_latch_and_a_filter_are_told_from_a_stale_sweep():
    def late_latch(order):
        loads = [0]
        for setting in order:
            loads += [setting] * int(setting != loads[-1])
            yield LEVELS[loads[-2:][0]]

    assert find_lag(lambda order: np.array([*late_latch(order)])) == Lag("loads")
    mixed = find_lag(lambda order: lfilter([0.7], [1, -0.3], LEVELS[order]))
    assert (mixed.kind, mixed.share) == ("partly", pytest.approx(0.3))


@pytest.mark.parametrize(("noise", "drift"), [(0, 0), (0.01, 0), (10, 0), (1e-4, 0.01)])
def test_noise_and_drift_are_no_lag(noise, drift):
    rng = np.random.default_rng(1)

    def read(order):
        turned = LEVELS[order] * np.exp(1j * drift * np.arange(len(order)))
        return turned + noise * rng.standard_normal(len(order))

    assert not any(find_lag(read) for _ in range(30))
