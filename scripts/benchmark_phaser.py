"""How well the `phaser` example is calibrated from power alone, through its real drivers.

    python scripts/benchmark_phaser.py [--seeds N] [--method NAME]

The truth is each channel's field at the probe, averaged over its phase states. Only differences
between channels count, so the mean error in decibels and in degrees is taken out.
"""

import argparse
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import halo
from drivers.backend import Settings
from drivers.directions import Directions
from halo.backends.hidden_array import hidden_array

AHEAD = Directions.of(0, 0)


def errors(project: halo.Project, seed: int, method: str | None) -> tuple[int, float, float, float]:
    """The settings read, the RMS errors in degrees and dB, and the share inside its intervals."""
    found = halo.calibrate(
        project, method=method, backend="virtual-bench", seed=seed, control=halo.Control(id)
    )
    truth, nominal = hidden_array(project, seed).truth, project.model()
    every = Settings.of(np.arange(128)[:, None], np.zeros(8))
    states = (truth.channels.weights(every) / nominal.channels.weights(every)).mean(axis=0)
    ratio = found.gain[0] / (states * (truth.manifold(AHEAD) / nominal.manifold(AHEAD))[0, 0])
    error = np.log(ratio / ratio[0])
    error -= error.mean()
    turn_deg, level_db = np.degrees(error.imag), 20 / np.log(10) * error.real
    widths = [found.arrays[name][0] for name in ("phase_interval_deg", "gain_interval_db")]
    inside = np.mean(np.abs([turn_deg, level_db]) < widths)
    return found.summary["readings"], turn_deg.std(), level_db.std(), inside


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method")
    given = parser.parse_args()
    project = halo.load("phaser")
    with patch("adi.cn0566.sleep"):  # The emulated board needs no time to start.
        rows = np.array([errors(project, seed, given.method) for seed in range(given.seeds)])
    readings, turn_deg, level_db, inside = rows.T
    print(f"{readings.max():.0f} settings, {given.seeds} seeds")
    for name, values, limit, unit in (
        ("phase", turn_deg, 1.5, "°"),
        ("gain", level_db, 0.3, " dB"),
    ):
        print(
            f"{name}: {np.sqrt(np.mean(values**2)):.2f}{unit} RMS, worst seed {values.max():.2f}"
            f"{unit}; {np.sum(values <= limit)} seeds within {limit}{unit}"
        )
    print(f"{inside.mean():.1%} of the errors lie inside the 95% intervals")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
