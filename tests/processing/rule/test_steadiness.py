"""A signal that falls, steps or settles is named, and its amplitude's error covers the change."""

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from spinstop.processing import Options, StopRule
from spinstop.processing.rule.checks.course import TimeBins, find_change
from spinstop.simulator.presets import preset
from support.runs import DWELL_S, analyse, noise, replay, signal

NUMBER = np.arange(64)[:, None]


def test_time_bins_keep_every_scan_in_a_bounded_number_of_equal_bins():
    bins = TimeBins(8)
    for start in range(0, 100, 5):
        bins.add(np.arange(start, start + 5.0)[:, None])
    assert bins.width == 16
    assert np.array_equal(np.ravel(bins.full()), np.arange(96).reshape(6, 16).sum(axis=1))


def test_a_level_series_is_seldom_taken_for_a_change():
    series = np.random.default_rng(0).normal(size=(1500, 24))
    assert 0 < sum(find_change(values) is not None for values in series) <= 15


@pytest.mark.parametrize(
    ("course", "words"),
    [
        (0.997**NUMBER, "fell gradually during the run, by about 17 %"),
        (np.where(NUMBER < 20, 1, 1.06), "rose suddenly during the run, by about 5."),
    ],
)
@pytest.mark.parametrize("drift", [0, 0.002])
def test_the_error_of_a_changing_signal_covers_its_first_amplitude(course, words, drift):
    drifted = signal([(100, 8, 20)]) * np.exp(1j * drift * NUMBER * np.arange(256))
    verdict = analyse(drifted * course + noise(0, 64))
    assert verdict.failed_checks == ("signal_changed",)
    assert words in verdict.warnings[0]
    assert abs(verdict.lines[0].amplitude - 20) < 2.5 * verdict.lines[0].amplitude_se


def test_a_precision_that_the_change_forbids_is_never_reported():
    verdict = replay(signal([(100, 8, 4)]) * 0.99**NUMBER + noise(1, 64), precision=0.005)
    assert not verdict.goal_met
    assert verdict.sentence.endswith("More transients alone will not meet the goal.")


@pytest.mark.parametrize("align", [True, False])
def test_a_line_that_no_scan_shows_is_seen_to_decay(align):
    fading = signal([(100, 8, 0.15)]) * np.linspace(1, 0.3, 1024)[:, None]
    assert analyse(fading + noise(2, 1024), align=align).failed_checks == ("signal_changed",)


@pytest.mark.parametrize(("last", "checks"), [(0.5, ("signal_changed",)), (1.0, ())])
def test_a_weak_line_is_followed_while_it_drifts_over_an_offset(last, checks):
    number = np.arange(256)[:, None]
    drifting = signal([(40, 8, 0.45)]) * np.exp(2j * np.pi * 0.1 * number * DWELL_S * np.arange(256))
    received = drifting * np.linspace(1, last, 256)[:, None] + noise(6, 256) + 2
    assert analyse(received).failed_checks == checks


@pytest.mark.parametrize("gain", [0.92, 1.08])
def test_a_small_early_step_of_gain_is_not_forgotten_in_a_long_run(gain):
    received = (signal([(100, 8, 10)]) + noise(7, 320)) * np.where(np.arange(320) < 11, 1, gain)[:, None]
    verdict = replay(received, precision=0.001)
    assert (verdict.goal_met, verdict.failed_checks) == (False, ("signal_changed",))
    assert abs(verdict.lines[0].amplitude - 10) < 2.5 * verdict.lines[0].amplitude_se


def reaction(left, seed=9):
    """A line at −200 Hz turns into one at 100 Hz beside a stronger standard, and `left` of it remains."""
    share = left ** (NUMBER[:24] / 23)
    changing = signal([(-200, 8, 4)]) * share + signal([(100, 8, 4)]) * (1 - share)
    return changing + signal([(300, 2, 10)]) + noise(seed, 24)


@pytest.mark.parametrize("align", [True, False])
def test_a_reaction_is_named_although_the_sum_of_the_lines_is_steady(align):
    verdict = analyse(reaction(0.5), align=align)
    assert verdict.failed_checks == ("signal_changed",)
    assert "line at -200 Hz fell" in verdict.warnings[0] and "line at 100 Hz rose" in verdict.warnings[0]
    for line, first in zip(verdict.lines, (4, 0, 10), strict=True):
        assert abs(line.amplitude - first) < 3 * line.amplitude_se
    assert verdict.lines[2].amplitude_se < 0.1


def test_a_reaction_meets_no_precision_that_it_forbids():
    assert not analyse(reaction(0.5), precision=0.1).goal_met


def test_steady_lines_are_taken_for_no_reaction():
    lines = [(hz, 4, 2) for hz in range(-350, 400, 100)]
    for seed in range(10):
        assert "signal_changed" not in analyse(signal(lines) + noise(seed, 24)).failed_checks


def test_missing_dummy_scans_are_named():
    verdict = analyse(signal([(100, 8, 10)]) * (1 + 0.8 * 0.5 ** NUMBER[:16]) + noise(3, 16))
    assert verdict.failed_checks == ("steady_state",)
    assert abs(verdict.lines[0].amplitude - 10) < 2 * verdict.lines[0].amplitude_se


def test_a_line_that_only_broadens_and_noise_that_rises_are_no_change_of_signal():
    broadening = np.array([signal([(100, width, 20)]) for width in np.linspace(8, 9, 64)])
    assert "signal_changed" not in analyse(broadening + noise(4, 64)).failed_checks
    assert not analyse(signal([(100, 8, 2)]) + noise(5, 64) * 1.008**NUMBER).failed_checks


@pytest.mark.parametrize("kept", [0.96, 0.9])
def test_a_steep_fall_is_named_and_covered(kept):
    verdict = analyse(signal([(100, 8, 10)]) * kept**NUMBER + noise(8, 64))
    assert "signal_changed" in verdict.failed_checks
    assert abs(verdict.lines[0].amplitude - 10) < 2.5 * verdict.lines[0].amplitude_se


@pytest.mark.parametrize("kept", [0.99, 0.85])
def test_an_echo_train_that_fades_is_named(kept):
    whisky = preset("whisky")
    source = whisky.source(0)
    transients = np.array([source(number) for number in range(16)])
    transients += transients.mean(axis=0) * (kept ** NUMBER[:16, None] - 1)
    assert "signal_changed" in StopRule(whisky.acquisition, Options()).analyse([transients]).failed_checks


@pytest.mark.parametrize(
    "path", ["kea-single-scans/1", "kea-single-scans/2", "kea-single-scans/5", "brain-7t"]
)
def test_real_runs_are_steady(data, path):
    recording = read_recording(data / path)
    verdict = StopRule(recording.acquisition, Options()).analyse([np.array(list(recording.transients))])
    assert not {"signal_changed", "steady_state"} & set(verdict.failed_checks), verdict.warnings
