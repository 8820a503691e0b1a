"""Alignment on measured scans. The known answers are those in the README of the data."""

import numpy as np
import pytest

from spinstop.drivers.formats import read_recording
from support.runs import analyse, noise

# The main line's frequency in the first and the last scan of each run.
KEA_RUNS = {"1": (-11, -54), "2": (-78, -123), "5": (33, 2)}


def read(path):
    recording = read_recording(path)
    return np.array(list(recording.transients)), recording.acquisition


def narrow_lines(verdict):
    """The line 35 Hz under the main one, and the main one. Two of the runs also hold a broad pedestal."""
    return [line for line in verdict.lines if line.width_hz < 6]


@pytest.fixture(scope="module", params=KEA_RUNS)
def kea(request, data):
    transients, facts = read(data / "kea-single-scans" / request.param)
    return transients, facts, analyse(transients, facts), KEA_RUNS[request.param]


def test_kea_scans_gain_from_alignment(kea):
    transients, facts, whole, (first, last) = kea
    assert whole.snr >= 1.7 * analyse(transients, facts, align=False).snr
    assert last < narrow_lines(whole)[-1].frequency_hz < first
    assert not {"random_phase", "unsteady_signal", "line_lost"} & set(whole.failed_checks)


@pytest.mark.parametrize("start", [0, 1])
def test_odd_and_even_kea_scans_give_the_narrow_lines_of_the_whole(kea, start):
    transients, facts, whole, _ = kea
    half, both = narrow_lines(analyse(transients[start::2], facts)), narrow_lines(whole)
    assert len(half) == len(both) == 2
    # Lines are quoted at the mean of the drift, which differs between the halves.
    shift_hz = half[1].frequency_hz - both[1].frequency_hz
    assert abs(shift_hz) < 3
    for ours, theirs in zip(half, both, strict=True):
        assert ours.frequency_hz - shift_hz == pytest.approx(theirs.frequency_hz, abs=0.7)
        assert ours.width_hz == pytest.approx(theirs.width_hz, abs=1)
        assert ours.amplitude == pytest.approx(theirs.amplitude, rel=0.3)


def test_the_main_kea_line_survives_noise_that_leaves_it_a_power_ratio_of_12(kea):
    transients, facts, whole, _ = kea
    main = narrow_lines(whole)[-1]
    energy = main.amplitude**2 / (2 * np.pi * main.width_hz * facts.dwell_s)
    noisy = analyse(transients + np.sqrt(energy / 12) * noise(1, *transients.shape), facts)
    line = min(noisy.lines, key=lambda line: abs(line.frequency_hz - main.frequency_hz))
    assert line.frequency_hz == pytest.approx(main.frequency_hz, abs=main.width_hz)
    assert line.width_hz == pytest.approx(main.width_hz, abs=3 * np.hypot(line.width_hz_se, main.width_hz_se))
    assert line.amplitude == pytest.approx(
        main.amplitude, abs=3 * np.hypot(line.amplitude_se, main.amplitude_se)
    )


def test_a_bruker_cycle_that_the_receiver_did_not_follow_is_undone(data):
    verdict = analyse(*read(data / "bruker-unapplied-cycle"))
    total = sum(line.amplitude * np.exp(1j * np.radians(line.phase_deg)) for line in verdict.lines)
    assert abs(total) == pytest.approx(6500, rel=0.15)
    (line,) = (each for each in verdict.lines if not each.undamped)
    assert -35 < line.frequency_hz < 75
    assert line.amplitude == pytest.approx(6500, abs=3 * line.amplitude_se)
    assert line.amplitude_se < 0.1 * line.amplitude
    assert "phase_cycle" in verdict.failed_checks


def test_a_kea_cycle_that_the_reader_has_applied_is_left_alone(data):
    verdict = analyse(*read(data / "kea-phase-cycle"))
    line = max(verdict.lines, key=lambda line: line.amplitude / line.width_hz)
    assert line.frequency_hz == pytest.approx(-6879, abs=line.width_hz / 4)
    assert (verdict.drift_hz, verdict.failed_checks) == (0, ())
