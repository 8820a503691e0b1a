"""Records whose signal starts late, where an FID is expected: whole echoes, and the delay of a filter."""

import re

import numpy as np
import pytest
from scipy.signal import firwin, lfilter

from spinstop.processing import Options
from spinstop.processing.rule.checks.late_start import late_start
from support import hankel, planes, recoveries
from support.runs import analyse, noise, replay, signal

POINTS = np.arange(256)
LINE = np.exp(0.6j * POINTS + 1j)


def echo(top, power=2):
    return LINE * np.exp(-(np.abs((POINTS - top) / 15) ** power))


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("power", [1, 2], ids=["Lorentzian", "Gaussian"])
@pytest.mark.parametrize("top", [40, 128])
def test_an_echo_is_named_with_the_time_of_its_top(top, power, count):
    verdict = analyse(30 * echo(top, power) + 2 + noise(0, count))
    assert "late_start" in verdict.failed_checks
    assert float(re.search(r"top about (\S+) ms", " ".join(verdict.warnings))[1]) == pytest.approx(top, abs=1)


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("delay", [12, 68])
def test_the_advice_on_a_filters_delay_leads_to_the_right_lines(delay, count):
    lines = [(-230, 5, 15), (100, 8, 30)]
    scans = lfilter(firwin(2 * delay + 1, 0.9), 1, signal(lines, 1024)) + noise(0, count, 1024)
    verdict = analyse(scans)
    advised = int(re.search(r"digital filter.*first (\d+) points", " ".join(verdict.warnings))[1])
    assert "late_start" in verdict.failed_checks and abs(advised - delay) <= 1
    mended = analyse(scans[:, advised:], windows_hz=[(-450, 450)])  # The filter rings in its stop band.
    found = [(line.frequency_hz, line.width_hz, line.amplitude) for line in mended.lines]
    assert not mended.failed_checks and np.array(found) == pytest.approx(np.array(lines), rel=0.06)


@pytest.mark.parametrize("goal", [{"precision": 0.5}, {"absent_amplitude": 20}, {"min_lines": 2}])
def test_no_goal_that_needs_the_size_or_the_number_of_lines_is_met(goal):
    verdict = replay(30 * echo(50) + noise(0, 32), **goal)
    assert not verdict.goal_met and "late_start" in verdict.failed_checks


@pytest.mark.parametrize("apart_hz", [3, 10, 20, 40, 100])
def test_a_doublet_in_antiphase_is_no_echo(apart_hz):
    doublet = signal([(100, 10, 30), (100 + apart_hz, 10, -30)])
    assert "late_start" not in analyse(doublet + noise(0, 8)).failed_checks


def test_a_slow_rise_is_no_late_start_where_the_noise_is_overestimated():
    rows = np.tile(signal([(100, 3, 1), (104, 3, -1)]), (64, 1)) + 0.01 * noise(0, 64)
    assert not list(late_start(rows, np.full(256, 0.03), lambda: None, 1e-3, Options()))


def test_a_burst_in_one_scan_is_no_echo():
    scans = noise(0, 16)
    scans[3] += 64 * echo(60)
    assert "late_start" not in analyse(scans, reject_spoiled=False).failed_checks
    assert "late_start" in analyse(noise(0, 16) + 4 * echo(60)).failed_checks


def test_echoes_are_named_in_2d_and_do_t1_no_harm():
    facts = planes.states(16, 256)
    plane = planes.plane(facts, [(100, 0, 30, 0, 1)]) * echo(60)
    assert "late_start" in analyse(plane + 0.02 * hankel.noise((4, *plane.shape), 0), facts).failed_checks

    facts = recoveries.facts(points=256)
    rows = np.outer(1 - 1.9 * np.exp(-np.array(facts.delays_s) / recoveries.T1_S), echo(60))
    verdict = analyse(recoveries.run(rows, 0.02, 8), facts)
    assert "late_start" not in verdict.failed_checks
    assert verdict.t1_s == pytest.approx(recoveries.T1_S, abs=3.5 * verdict.t1_s_se)
