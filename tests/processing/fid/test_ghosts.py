"""Quadrature images and mains sidebands are named, and real lines in like places keep their goal."""

import numpy as np
import pytest

from spinstop.processing import Acquisition
from support.runs import DWELL_S, analyse, noise, replay, scans, signal

TIME_S = np.arange(256) * DWELL_S
STRONG = signal([(170, 4, 20)])


def test_an_image_is_named_and_satisfies_no_window():
    received = scans([(170, 4, 20)], 0, 32)
    received += 0.03j * received.conj()
    verdict = analyse(received)
    assert (verdict.failed_checks, verdict.goal_met) == (("quadrature_image",), True)
    assert "-170 Hz mirrors a stronger line" in verdict.warnings[0]
    assert not replay(received, windows_hz=[(-200, -150)]).goal_met
    assert not replay(received, min_lines=2).goal_met


def test_an_image_is_named_although_a_line_hides_that_of_the_strongest():
    received = scans([(170, 4, 20), (-168, 4, 8), (60, 4, 15)], 0, 32)
    verdict = analyse(received + 0.03j * received.conj())
    assert verdict.failed_checks == ("quadrature_image",)
    assert "-60 Hz mirrors a stronger line" in verdict.warnings[0]


@pytest.mark.parametrize("other", [(-170, 4, 10), (-160, 4, 0.6), (240, 4, 0.6)])
def test_a_line_that_is_too_strong_or_elsewhere_is_no_copy(other):
    verdict = replay(STRONG + scans([other], 1, 32), min_lines=2)
    assert (verdict.failed_checks, verdict.goal_met) == ((), True)


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_sidebands_of_a_rippling_field_are_named_and_count_for_no_goal(mains_hz):
    rippled = STRONG * np.exp(0.15j * np.sin(2 * np.pi * mains_hz * TIME_S + 1)) + noise(2, 32)
    verdict = analyse(rippled)
    assert (verdict.failed_checks, verdict.goal_met) == (("mains_sidebands",), True)
    assert f"lies {mains_hz} Hz from a stronger line. It is a sideband" in verdict.warnings[0]
    assert not replay(rippled, min_lines=2).goal_met


def test_satellites_that_are_in_phase_keep_their_goal():
    verdict = replay(STRONG + scans([(110, 4, 1), (230, 4, 1)], 3, 32), min_lines=3)
    assert verdict.goal_met
    assert "It may be a sideband" in verdict.warnings[0]


def test_a_sideband_is_named_although_another_line_hides_its_partner():
    rippled = STRONG * np.exp(0.15j * np.sin(2 * np.pi * 50 * TIME_S))
    assert analyse(rippled + scans([(120, 4, 12)], 6, 32)).failed_checks == ("mains_sidebands",)


def test_one_weak_line_at_the_distance_of_the_mains_is_no_sideband():
    assert not analyse(STRONG + scans([(220, 4, 1)], 4, 32)).failed_checks


@pytest.mark.parametrize("is_locked", [True, False])
def test_the_error_of_an_amplitude_covers_what_a_ripple_takes(is_locked):
    starts = np.random.default_rng(5).uniform(0, 2 * np.pi, (1 if is_locked else 32, 1))
    ripple = 0.3 * (np.sin(2 * np.pi * 60 * TIME_S + starts) - np.sin(starts))
    verdict = analyse(STRONG * np.exp(1j * ripple) + noise(5, 32))
    line = max(verdict.lines, key=lambda each: each.amplitude)
    assert verdict.failed_checks == ("mains_sidebands",)
    assert " 60 Hz from" in verdict.warnings[0]
    # Each sideband has 0.3² / 4 of the power.
    assert line.amplitude_se == pytest.approx(20 * 0.3**2 / 4, rel=0.3)
    assert abs(line.amplitude - 20) < 2.5 * line.amplitude_se


@pytest.mark.parametrize("seed", range(3))
def test_the_sidebands_of_a_strong_lopsided_line_are_named_if_they_are_listed(seed):
    lopsided = 30 * np.exp(2j * np.pi * 170 * TIME_S) / (1 - 25j * TIME_S) ** 2
    verdict = analyse(lopsided * np.exp(0.1j * np.sin(2 * np.pi * 50 * TIME_S + 1)) + noise(seed, 32))
    assert len(verdict.lines) == 1 or "mains_sidebands" in verdict.failed_checks


@pytest.mark.parametrize("mains_phase", [1, 2, 4, 5])
def test_the_frequency_of_a_line_as_broad_as_the_mains_is_within_its_error_under_a_ripple(mains_phase):
    # The line is a Gaussian 50 Hz wide, so that its sidebands merge with it.
    facts = Acquisition(shape=(256,), dwell_s=1e-4, spectrometer_mhz=2.15)
    time_s = np.arange(256) * facts.dwell_s
    ripple = 0.2 * np.sin(2 * np.pi * 50 * time_s + mains_phase)
    fid = 30 * np.exp(-((94 * time_s) ** 2) + 2j * np.pi * 700 * time_s + 1j * ripple)
    (line,) = analyse(fid + noise(0, 32), facts).lines
    assert line.frequency_hz == pytest.approx(700, abs=3 * line.frequency_hz_se)
