"""FIDs of one receiver channel, from Earth's-field instruments and oscilloscopes."""

import numpy as np
import pytest

from spinstop.service.offline.recordings import analyse_recording
from support.files import prospa_folder, read, refusal

TIME_S = np.arange(4096) / 4096
NOISE = np.random.default_rng(0).normal(size=4096)
SIGNAL = 60 * np.cos(2 * np.pi * 1837 * TIME_S) * np.exp(-2 * TIME_S) + NOISE
TERRANOVA = {"b1Freq": None, "dwellTime": None, "b1freq": 1837, "acqTime": 1, "acqDelay": 25, "TR": 8}


def table(folder, times, values, name="scope.csv"):
    np.savetxt(folder / name, np.c_[times, values], "%.7f", ",", header="time (s),signal", comments="")
    return folder / name


def array(folder):
    np.savez(folder / "a.npz", transients=SIGNAL[None], dwell_s=1 / 4096, spectrometer_mhz=1837e-6)
    return folder / "a.npz"


@pytest.mark.parametrize(
    "save",
    [
        lambda folder: prospa_folder(folder, SIGNAL, 500, **TERRANOVA),
        lambda folder: table(folder, TIME_S, SIGNAL),
        lambda folder: table(folder, TIME_S, np.c_[SIGNAL, 0 * SIGNAL]),
        array,
    ],
    ids=["terranova", "oscilloscope", "column of zeros", "transient file"],
)
def test_a_real_fid_has_its_line_once(tmp_path, save):
    (line,) = analyse_recording("a", read(save(tmp_path)), {}).result.lines
    assert line.frequency_hz == pytest.approx(1837, abs=0.02)
    assert (line.amplitude, line.width_hz) == pytest.approx((60, 2 / np.pi), rel=0.02)


def test_the_terranovas_units(tmp_path):
    acquisition = read(prospa_folder(tmp_path, SIGNAL, 500, **TERRANOVA)).acquisition
    assert (acquisition.dead_time_s, acquisition.repetition_s) == (0.025, 8)
    assert acquisition.ppm(1837) == pytest.approx(0, abs=1e-6)
    train = {**TERRANOVA, "nrEchoes": 30, "echoTime": 100, "dwellTime": 100, "nrPnts": 1024}
    acquisition = read(prospa_folder(tmp_path, 0.9 ** np.arange(30), 500, **train)).acquisition
    assert (acquisition.first_echo_s, acquisition.echo_spacing_s) == (0.2, 0.2)


def test_a_terranovas_images_and_spectra_are_named_as_such(tmp_path):
    assert "image" in refusal(prospa_folder(tmp_path, np.ones((16, 16), complex), **TERRANOVA, Nread=16))
    prospa_folder(tmp_path, SIGNAL, 500, **TERRANOVA)
    assert "spectrum" in refusal(table(tmp_path, np.arange(-2048, 2048), np.abs(NOISE), "saved.txt"))


@pytest.mark.parametrize("offset", [0, 30, 500])
@pytest.mark.parametrize("hz", [1, 3, 12, 1837])
def test_a_sine_wave_is_no_cpmg_decay_whatever_its_offset_and_its_name(tmp_path, hz, offset):
    wave = 60 * np.cos(2 * np.pi * hz * TIME_S) + offset + NOISE
    recording = read(table(tmp_path, TIME_S + 0.01, wave, "echo.csv" if hz > 1 or not offset else "a.csv"))
    assert recording.acquisition.real_samples or "taken for a CPMG decay" in recording.notes[0]
    assert recording.acquisition.real_samples or (hz == 1 and offset)


@pytest.mark.parametrize("t2_s", [0.05, 0.5, 50])
def test_a_noisy_decay_stays_one_and_the_guess_is_said(tmp_path, t2_s):
    recording = read(table(tmp_path, TIME_S, 5 * np.exp(-TIME_S / t2_s) + NOISE))
    assert recording.acquisition.kind == "cpmg"
    assert "--kind fid" in recording.notes[0]


def test_what_an_oscilloscope_saw_before_its_trigger_is_left_out(tmp_path):
    times, values = np.arange(-400, 4096) / 4096, np.r_[NOISE[:400], SIGNAL]
    recording = read(table(tmp_path, times, values))
    np.testing.assert_allclose(recording.transients, [SIGNAL], atol=1e-6)
    assert any("400 rows before time zero" in note for note in recording.notes)
