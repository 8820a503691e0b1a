import numpy as np
import pytest
from scipy.optimize import curve_fit

from support.runs import DWELL_S, analyse, frequencies, noise, scans, signal

FIELDS = ("frequency_hz", "width_hz", "amplitude", "phase_deg")


@pytest.mark.parametrize("estimator", ["hsvd", "lpsvd"])
def test_lines_and_error_bars_agree_with_scipys_least_squares(estimator):
    true = [(-300, 12, 0.8, 40), (100, 6, 1.0, -20), (118, 8, 0.5, -20)]

    def model(_, *values):
        fid = signal([(f, w, a * np.exp(1j * np.radians(p))) for f, w, a, p in np.reshape(values, (-1, 4))])
        return np.append(fid.real, fid.imag)

    transients = model(None, *np.ravel(true)).reshape(2, -1).T @ [1, 1j] + noise(0, 400)
    mean = transients.mean(axis=0)
    sigma = np.full(512, (2 * 400) ** -0.5)
    best, covariance = curve_fit(model, None, np.append(mean.real, mean.imag), np.ravel(true), sigma, True)
    errors = np.sqrt(np.diag(covariance))
    lines = analyse(transients, estimator=estimator, line_shape="lorentzian").lines
    values, ses = ([getattr(line, name + end) for line in lines for name in FIELDS] for end in ("", "_se"))
    assert np.all(np.abs(values - best) < 0.5 * errors)
    assert ses == pytest.approx(errors, rel=0.1)


def test_a_clean_signal_comes_out_exactly():
    verdict = analyse(signal([(-123.4, 5, 2j), (250, 20, 0.5)])[None])
    found = [[getattr(line, name) for name in FIELDS] for line in verdict.lines]
    assert np.array(found) == pytest.approx(np.array([[-123.4, 5, 2, 90], [250, 20, 0.5, 0]]), abs=1e-4)
    assert verdict.lines[1].ppm == pytest.approx(2.5)


@pytest.mark.parametrize("size", [3, 30, 3000])
@pytest.mark.parametrize("shape", ["gaussian", "voigt", "skewed"])
def test_a_line_that_is_not_lorentzian_is_still_one_line(shape, size):
    time = np.arange(1024) * DWELL_S
    decay = {
        "gaussian": np.exp(-((time / 0.05) ** 2)),
        "voigt": np.exp(-((time / 0.08) ** 2) - time / 0.08),
        "skewed": np.exp(-time / 0.08) / np.sqrt(1 - 1j * time / 0.05),
    }[shape]
    (line,) = analyse(size * decay * np.exp(2j * np.pi * 200 * time) + noise(0, 32, 1024)).lines
    assert line.frequency_hz == pytest.approx(200, abs=2)
    assert line.amplitude == pytest.approx(size, rel=0.2)


def test_a_weak_line_is_found_beside_one_a_thousand_times_as_strong():
    verdict = analyse(scans([(0, 2, 100), (40, 2, 0.1)], 0, 64, 2048))
    assert frequencies(verdict) == pytest.approx([0, 40], abs=0.5)


def test_a_close_pair_is_unresolved_until_the_noise_allows():
    def pair(apart_hz, size):
        return analyse(scans([(100, 10, size), (100 + apart_hz, 10, size)], 0, 64)).lines

    assert [line.unresolved for line in pair(4, 30)] == [True]
    assert [line.unresolved for line in pair(12, 3)] == [False, False]
    assert [line.unresolved for line in analyse(scans([(100, 10, 30)], 0, 64)).lines] == [False]


def test_error_bars_grow_where_the_noise_is_stronger():
    loud = np.where(np.fft.fftfreq(512) > 0, 5, 1)
    coloured = np.fft.ifft(np.fft.fft(noise(0, 64, 512)) * loud)
    quiet_side, loud_side = analyse(
        signal([(-250, 8, 3), (250, 8, 3)], 512) + coloured, line_shape="lorentzian"
    ).lines
    assert loud_side.amplitude_se / quiet_side.amplitude_se == pytest.approx(5, rel=0.2)


def test_error_bars_see_a_signal_that_wavers():
    gains = 1 + 0.2 * np.random.default_rng(0).normal(size=(170, 1))
    (line,) = analyse(gains * signal([(100, 8, 50)]) + noise(1, 170)).lines
    assert line.amplitude_se == pytest.approx(50 * gains.std() / 170**0.5, rel=0.5)


def test_spoiled_first_points_are_baseline_and_no_line():
    transients = scans([(100, 3, 2)], 0, 32, 1024)
    transients[:, :3] += [-40, 25j, 8]
    assert frequencies(analyse(transients)) == pytest.approx([100], abs=0.2)


def test_one_scan_takes_its_noise_from_the_spectrum_and_says_so():
    verdict = analyse(scans([(100, 3, 1)], 0, 1, 4096))
    assert frequencies(verdict) == pytest.approx([100], abs=1)
    assert "noise is taken from the spectrum" in verdict.warnings[0]


def test_a_very_broad_component_is_named_and_can_be_listed():
    transients = scans([(-90, 1, 0.5), (250, 50, 2)], 0, 32, 2048)
    verdict = analyse(transients)
    assert frequencies(verdict) == pytest.approx([-90], abs=0.2)
    assert "taken for baseline" in verdict.warnings[0]
    assert frequencies(analyse(transients, line_width_hz=50)) == pytest.approx([-90, 250], abs=5)
