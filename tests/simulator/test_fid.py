"""Simulated FIDs, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spinstop.processing import Acquisition, Line, SettingError
from spinstop.simulator.fid import SAMPLES, FidSample, resonance
from spinstop.simulator.presets import preset, preset_names

ACQUISITION = Acquisition(shape=(4096,), dwell_s=1e-3, spectrometer_mhz=100, phase_cycle=4, dead_time_s=1e-3)
HZ = np.fft.fftfreq(4096, 1e-3)
LINE = Line(frequency_hz=125.0, width_hz=5.0, amplitude=2.0, phase_deg=30.0)
QUIET = FidSample(ACQUISITION, (LINE,), noise_rms=0.0)


def test_a_line_is_a_lorentzian_of_its_frequency_width_and_phase():
    fid = QUIET.signal.copy()
    fid[0] /= 2
    absorption = (np.fft.fft(fid) * ACQUISITION.dwell_s * np.exp(-1j * np.radians(30))).real
    assert_allclose(absorption, 2 / (np.pi * 5) / (1 + ((HZ - 125) / 2.5) ** 2), atol=1e-4)


@pytest.mark.parametrize("width_hz", [0.0, 5.0])
def test_a_resonance_has_its_energy_and_the_phase_of_the_dead_time(width_hz):
    line = resonance(ACQUISITION, 125.0, width_hz, energy=3.0, phase_deg=10.0)
    assert np.sum(np.abs(FidSample(ACQUISITION, (line,)).signal) ** 2) == pytest.approx(3)
    assert (line.phase_deg, line.ppm) == pytest.approx((10 + 45, 1.25))


def test_the_phase_cycle_cancels_the_offset_and_the_image():
    flawed = replace(QUIET, noise_rms=1.0, offset=0.5, image=0.1).source(0)
    perfect = replace(QUIET, noise_rms=1.0, offset=0.0, image=0.0).source(0)
    artefacts = np.fft.fft([flawed(n) - perfect(n) for n in range(4)])
    height = np.abs(np.fft.fft(QUIET.signal)).max()
    assert np.abs(artefacts[:, 0]) == pytest.approx(0.5 * 4096, rel=1e-3)
    assert np.abs(artefacts[:, HZ == -125]) == pytest.approx(0.1 * height, rel=1e-3)
    assert np.abs(artefacts.mean(axis=0)).max() < 1e-3


def test_the_magnet_drifts_towards_its_final_shift():
    source = replace(QUIET, image=0.0, drift_hz=-20.0, drift_transients=10.0).source(0)
    found = [np.angle(fid[1] / fid[0]) / (2 * np.pi * 1e-3) for fid in map(source, (0, 10, 1000))]
    assert found == pytest.approx([125, 125 - 20 * (1 - np.exp(-1)), 105], abs=1e-3)


def test_noise_has_the_stated_level():
    sample = replace(QUIET, noise_rms=3.0)
    assert np.std(sample.source(5)(2) - sample.signal) == pytest.approx(3, rel=0.03)


def test_the_fixed_samples():
    assert SAMPLES["noise"].lines == ()
    assert (len(SAMPLES["carbonyl"].lines), SAMPLES["carbonyl"].acquisition.shape) == (1, (16_384,))


def test_strychnine_has_21_carbons_with_one_beside_the_solvent():
    lines = sorted(SAMPLES["strychnine"].lines, key=lambda line: line.amplitude)
    carbons, solvent = lines[:21], lines[21:]
    assert np.diff(sorted(line.frequency_hz for line in solvent)) == pytest.approx([32, 32])
    hidden = min(carbons, key=lambda line: abs(line.ppm - 77.16))
    assert min(abs(hidden.frequency_hz - line.frequency_hz) for line in solvent) < 10
    assert hidden.amplitude < solvent[0].amplitude / 8


def test_inadequate_has_antiphase_doublets():
    lines = SAMPLES["inadequate"].lines
    pairs = list(zip(lines[:3], lines[:3:-1], strict=True))
    assert [high.frequency_hz - low.frequency_hz for low, high in pairs] == pytest.approx([37.7, 32.1, 28.9])
    assert [(high.phase_deg - low.phase_deg) % 360 for low, high in pairs] == pytest.approx([180] * 3, abs=1)


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_is_a_preset_that_gives_usable_transients(name):
    assert name in preset_names()
    assert preset(name).acquisition.fault(preset(name).source(1)(0)) is None


def test_an_unknown_preset_lists_the_known():
    with pytest.raises(SettingError, match=r"sample: .*'carbon'.*carbonyl"):
        preset("carbon")


def test_the_halbach_is_lopsided_drifts_far_and_keeps_its_offset_and_ringing():
    sample = replace(SAMPLES["halbach"], noise_rms=0.0, image=0.0)
    (line,), blank = sample.lines, replace(sample, lines=()).source(0)
    pickup = np.mean([blank(number) for number in range(4)], axis=0)
    assert np.abs(pickup[[0, -1]]) == pytest.approx([6, 0.1], rel=0.02)
    hz = np.fft.fftfreq(1 << 14, sample.acquisition.dwell_s)
    first, last = (np.abs(np.fft.fft(sample.source(0)(n) - pickup, len(hz))) for n in (0, 2000))
    assert hz[last.argmax()] - hz[first.argmax()] > 20 * line.width_hz
    above, below = (first[np.abs(hz - 420 - side * 70) < 35].sum() for side in (1, -1))
    assert above > 1.3 * below
