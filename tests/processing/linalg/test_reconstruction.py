import numpy as np
import pytest

from spinstop.processing import extend, fill_dead_time, pure_absorption, reject_band
from support.hankel import difference, noise
from support.runs import DWELL_S, signal

LINES = [(-210.0, 8.0, 1.0), (35.0, 12.0, 0.7j), (60.0, 6.0, -0.5)]
WHOLE = signal(LINES)
TOLERANCES = pytest.mark.parametrize(("rms", "rank", "tolerance"), [(0, 3, 1e-9), (0.01, None, 0.03)])


@TOLERANCES
def test_a_truncated_fid_is_continued(rms, rank, tolerance):
    measured = WHOLE[:64] + rms * noise(64)
    longer = extend(measured, 256, rank)
    assert np.array_equal(longer[:64], measured)
    assert difference(longer[64:], WHOLE[64:]) < tolerance


@TOLERANCES
def test_the_dead_time_is_filled(rms, rank, tolerance):
    measured = WHOLE[20:] + rms * noise(236)
    filled = fill_dead_time(measured, 20, rank)
    assert np.array_equal(filled[20:], measured)
    assert difference(filled[:20], WHOLE[:20]) < tolerance


def test_a_real_signal_stays_real():
    for found in (extend(WHOLE.real[:64], 256, 6), fill_dead_time(WHOLE.real[9:], 9, 6)):
        assert found.dtype == float
        assert difference(found, WHOLE.real) < 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_poles_of_noise_blow_up_in_neither_direction(seed):
    measured = WHOLE[30:130] + 0.02 * noise(100, seed)
    assert np.abs(extend(measured, 5000, 25)[100:]).max() < 0.5
    assert difference(fill_dead_time(measured, 30, 12)[:30], WHOLE[:30]) < 0.2


@pytest.mark.parametrize(("rms", "tolerance"), [(0, 1e-3), (0.02, 0.03)])
def test_a_nitroxide_with_12_pi_of_phase_comes_out_in_absorption(rms, tolerance):
    """60 ns of dead time turn the phase by 12π over 100 MHz. The truth is a sum of Lorentzians."""
    lines, dwell_s, dead_s = [(-46e6, 1.5e6, 0.8), (3e6, 1.2e6, 1.0), (51e6, 1.9e6, 0.7)], 4e-9, 60e-9
    times = dead_s + dwell_s * np.arange(256)
    fid = sum(a * np.exp((2j * np.pi * f - np.pi * w) * times + 2.2j) for f, w, a in lines)
    hz, spectrum = pure_absorption(fid + rms * noise(256), dwell_s, dead_time_s=dead_s)
    truth = sum(a / (np.pi * w * dwell_s) / (1 + (2 * (hz - f) / w) ** 2) for f, w, a in lines)
    plain = np.fft.fftshift(np.fft.fft(fid, len(hz))).real
    assert plain.min() < -0.5 * truth.max()
    assert spectrum.min() > 0
    assert difference(spectrum, truth) < tolerance


def test_a_line_that_never_decays_keeps_its_area():
    hz, spectrum = pure_absorption(signal([(123.4, 0, -3j)]), DWELL_S, 1, points=500)
    assert hz[spectrum.argmax()] == 124
    assert spectrum.mean() == pytest.approx(1.5, rel=0.01)


@TOLERANCES
def test_the_reject_filter_takes_one_line_with_its_tails_and_leaves_the_noise(rms, rank, tolerance):
    others = signal([LINES[0], LINES[2]]) + rms * noise(256)
    left = reject_band(others + signal(LINES[1:2]), DWELL_S, 30, 40, rank)
    assert np.abs(left - others).max() < tolerance / 3
    assert np.array_equal(reject_band(others, DWELL_S, 300, 400), others)


def test_silence_stays_silent():
    zeros = np.zeros(32, complex)
    assert np.array_equal(extend(zeros, 40), np.zeros(40))
    assert np.array_equal(fill_dead_time(zeros, 8, 2), np.zeros(40))
    assert np.array_equal(pure_absorption(zeros, DWELL_S)[1], np.zeros(128))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: extend(WHOLE, 100), "at least the 256 that were measured"),
        (lambda: extend(WHOLE[:3], 100), "3 points are too few"),
        (lambda: fill_dead_time(WHOLE, -1), "missing must not be negative"),
        (lambda: fill_dead_time(WHOLE, 2.5), "missing must be a whole number"),
        (lambda: fill_dead_time(WHOLE, 2, 200), "rank must be from 1 to 128"),
        (lambda: pure_absorption(WHOLE, -1), "dwell_s must be a positive"),
        (lambda: pure_absorption(WHOLE, 1, dead_time_s=np.nan), "dead_time_s must be zero or"),
        (lambda: pure_absorption(WHOLE, 1, points=1), "points must be at least 2"),
        (lambda: reject_band(WHOLE, 1, 5, -5), "low_hz must be under high_hz"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
