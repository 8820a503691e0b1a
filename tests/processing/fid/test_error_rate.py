"""Small seeded versions of `python -m benchmarks.stop`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import fft
from scipy.stats import binom

from spinstop.processing.fid.filter_bank import bank_for
from spinstop.simulator.fid import FidSample
from support.runs import acquisition, analyse, noise, replay, scans, signal


@pytest.mark.parametrize("kind", ["white", "halbach"])
def test_noise_stops_no_more_runs_than_the_stated_rate(kind):
    sample = replace(FidSample(acquisition(phase_cycle=4)), noise=kind)
    runs = (np.array([source(n) for n in range(64)]) for source in map(sample.source, range(100)))
    assert sum(replay(run, false_stop_rate=0.2).stop for run in runs) <= 20


def test_one_look_spends_much_of_its_rate_and_no_more():
    found = sum(bool(analyse(noise(seed, 16), false_stop_rate=0.2).lines) for seed in range(300))
    assert 15 <= found <= 60


def best_filter(blocks):
    """The bank's highest power after each block of unit noise: the limit's statistic."""
    sums = np.cumsum(blocks, axis=0) / np.sqrt(np.arange(1, len(blocks) + 1))[:, None]
    outputs = [fft(sums[:, : len(row.weights)] * row.weights, row.size) for row in bank_for(256).rows]
    return np.abs(np.hstack(outputs)).max(axis=1) ** 2


def test_a_weak_line_stops_near_the_limit_and_inside_its_error_bar():
    level = np.quantile([best_filter(noise(seed, 128)).max() for seed in range(1000, 1400)], 0.99)
    ours, limits, held = [], [], 0
    for seed in range(40):
        frequency_hz = -400 + 20.3 * seed
        transients = scans([(frequency_hz, 3.7, 0.06)], seed, 640)
        limits.append(
            8 + 8 * np.argmax(best_filter(transients.reshape(-1, 8, 256).sum(axis=1) / 8**0.5) > level)
        )
        verdict = replay(transients)
        ours.append(verdict.transients)
        held += abs(verdict.lines[0].frequency_hz - frequency_hz) <= 1.96 * verdict.lines[0].frequency_hz_se
    assert np.mean(ours) <= 1.3 * np.mean(limits)
    assert held >= binom.ppf(0.01, 40, 0.9)


def test_intervals_hold_under_the_precision_goal():
    true = {"frequency_hz": 100, "width_hz": 6, "amplitude": 0.7}
    fid = signal([tuple(true.values())])
    lines = [replay(fid + noise(seed, 64), precision=0.06).lines[0] for seed in range(120)]
    for name, value in true.items():
        errors = [(getattr(line, name) - value) / getattr(line, f"{name}_se") for line in lines]
        assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.2), name


def test_running_sums_are_not_taken_for_single_scans():
    for seed in range(5):
        averages = np.cumsum(noise(seed, 64, 1024), axis=0) / np.arange(1, 65)[:, None]
        verdict = replay(averages, reject_spoiled=False)
        assert not verdict.lines
        assert any("running sums" in warning for warning in verdict.warnings)


def test_noise_that_all_scans_share_gives_no_lines():
    one = scans([(100, 2, 1)], 0, 1, 4096)
    assert len(analyse(one + noise(1, 64, 4096)).lines) == 1
