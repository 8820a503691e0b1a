"""Line shapes and faults of the simulator, against closed forms."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spinstop.processing import Acquisition, Line
from spinstop.simulator import faults
from spinstop.simulator.fid import FidSample
from spinstop.simulator.shapes import LineShape, envelope

ACQUISITION = Acquisition(shape=(512,), dwell_s=1e-3, spectrometer_mhz=2.15)
SOUND = FidSample(ACQUISITION, (Line(frequency_hz=125.0, width_hz=5.0, amplitude=2.0, phase_deg=30.0),))


def scans(*given, noise_rms=1.0, count=12):
    source = replace(SOUND, faults=given, noise_rms=noise_rms).source(7)
    return np.array([source(number) for number in range(count)])


def absorption(shape):
    fid = envelope(shape, 10.0, np.arange(1 << 16) * 1e-3)
    fid[0] /= 2
    return np.fft.fftshift(np.fft.fftfreq(len(fid), 1e-3)), np.fft.fftshift(np.fft.fft(fid)).real * 2e-3


@pytest.mark.parametrize("shape", get_args(LineShape))
def test_every_shape_has_the_stated_width_and_an_area_of_one(shape):
    hz, density = absorption(shape)
    assert np.ptp(hz[density > density[hz == 0] / 2]) == pytest.approx(10, rel=0.01)
    assert np.trapezoid(density, hz) == pytest.approx(1, rel=1e-3)


def test_the_lopsided_line_is_a_gamma_distribution_with_its_top_at_the_frequency():
    hz, density = absorption("lopsided")
    scale_hz = 10 / 2.44639
    x = np.maximum(hz / scale_hz + 1, 0)
    assert_allclose(density, x * np.exp(-x) / scale_hz, atol=1e-3)


def test_fast_drift_moves_each_scan_by_its_own_shift():
    drift = faults.FastDrift(step_hz=10.0)
    first_points = scans(drift, noise_rms=0.0)[:, :2]
    found_hz = np.angle(first_points[:, 1] / first_points[:, 0]) / (2 * np.pi * 1e-3) - 125
    assert found_hz == pytest.approx([drift.shift_hz(7, number) for number in range(12)], abs=1e-3)
    assert found_hz[-1] == pytest.approx(1000 * (1 - np.exp(-0.11)), abs=10)
    assert np.diff(found_hz).std() > 1


def test_faults_of_the_signal_leave_the_noise_alone():
    noise = scans() - SOUND.signal
    turned = scans(faults.UnappliedCycle(), faults.FallingSignal(4)) - noise
    assert_allclose(turned, np.outer((1j * 0.5**0.25) ** np.arange(12), SOUND.signal), atol=1e-5)


def test_a_random_phase_keeps_each_scan_and_cancels_their_mean():
    factors = scans(faults.RandomPhase(), noise_rms=0.0, count=400)[:, 0] / SOUND.signal[0]
    assert_allclose(np.abs(factors), 1, atol=1e-5)
    assert abs(factors.mean()) < 0.15


def test_offset_and_ringing_are_the_same_in_every_scan():
    extra = scans(faults.Offset(0.5j), faults.Ringing(8.0, 2.0)) - scans()
    assert_allclose(extra, np.tile(0.5j + 8 * np.exp(-np.arange(512) / 2), (12, 1)), atol=1e-5)


def test_the_receiver_breaks_at_the_stated_transient():
    sound = scans()
    stepped, dead = scans(faults.GainStep(5, 2.0)), scans(faults.DeadReceiver(5))
    assert_array_equal(stepped, np.vstack([sound[:5], 2 * sound[5:]]))
    assert_array_equal(scans(faults.StuckReceiver(5)), sound[np.minimum(np.arange(12), 4)])
    assert_array_equal(dead[:5], sound[:5])
    assert dead[5:].std() == pytest.approx(0.02, rel=0.05)
