"""T2 of trains with no J-modulation, and the J-spectrum's picture."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from spinstop.processing import Acquisition, Options, StopRule
from spinstop.processing.cpmg.average import echo_tops
from spinstop.processing.cpmg.spectrum import central_peak, j_spectrum
from support.bottle import Bottle, acquisition, ideal

PLAIN = acquisition(echoes=1000, points=1, spacing=68e-6, first=68e-6, mhz=4.0)
TIMES = 68e-6 * np.arange(1, 1001)


def analyse(train):
    return StopRule(PLAIN, Options()).analyse([train.astype(complex)[None, :, None]])


def noisy(train, seed=0):
    return train + np.random.default_rng(seed).normal(0, 0.01, len(train))


def test_one_exponential_agrees_with_scipy():
    train = noisy(2 * np.exp(-TIMES / 0.015))
    values, covariance = curve_fit(lambda t, a, t2: a * np.exp(-t / t2), TIMES, train, (1, 0.01))
    verdict = analyse(-train)
    assert len(verdict.decays) == 1 and verdict.goal_met
    assert (verdict.singlet_amplitude, verdict.t2_s) == pytest.approx(values, rel=1e-4)
    assert verdict.t2_s_se == pytest.approx(covariance[1, 1] ** 0.5, rel=0.03)


def test_the_error_of_one_train_allows_for_noise_that_is_correlated_between_echoes():
    noises = lfilter([0.006], [1, -0.5], np.random.default_rng(0).standard_normal((30, 1000)))
    verdicts = [analyse(np.exp(-TIMES / 0.015) + noise) for noise in noises]
    assert 0.65 < np.sqrt(np.mean([((v.t2_s - 0.015) / v.t2_s_se) ** 2 for v in verdicts])) < 1.35


def test_two_exponentials():
    verdict = analyse(noisy(2 * np.exp(-TIMES / 0.002) + np.exp(-TIMES / 0.02)))
    for decay, t2_s in zip(verdict.decays, (0.002, 0.02), strict=True):
        assert decay.t2_s == pytest.approx(t2_s, abs=3.5 * decay.t2_s_se)
    assert verdict.t2_s == pytest.approx(0.002 ** (2 / 3) * 0.02 ** (1 / 3), rel=0.02)


def test_a_run_stops_on_the_precision_of_t2():
    rng, rule = np.random.default_rng(0), StopRule(PLAIN, Options(precision=0.002))
    signal = np.exp(2j - TIMES / 0.01)[:, None]
    verdicts = [rule.update(signal + rng.normal(0, 0.05, (8, 1000, 2)).view(complex)) for _ in range(6)]
    assert not verdicts[0].stop and verdicts[-1].stop
    assert verdicts[-1].t2_s == pytest.approx(0.01, rel=0.007)


def test_a_measured_decay_agrees_with_scipy_once_its_low_first_echo_is_left_out(data):
    train = np.loadtxt(data / "prospa-cpmg-text" / "data.csv", delimiter=",")[:, 1]

    def three(t, *values):
        return np.exp(-t[:, None] / values[3:6]) @ values[:3] + values[6]

    values = curve_fit(three, TIMES[1:], train[1:], (1, 1, 1, 3e-4, 3e-3, 3e-2, 0))[0]
    verdict = analyse(train)
    assert sorted(decay.t2_s for decay in verdict.decays) == pytest.approx(values[3:6], rel=0.03)
    assert f"level of {values[6]:.2f}" in verdict.warnings[2]
    assert "first echo" in verdict.warnings[0] and "broad distribution" in verdict.warnings[1]


def test_a_cosine_gives_two_absorption_lines_and_hsvd_removes_the_centre():
    times = 0.016 + 0.05 * np.arange(256)
    side = 0.02 * np.cos(2 * np.pi * 2.5 * times) * np.exp(-times)
    tops = side + np.exp(-times / 2)
    assert tops - central_peak(tops) == pytest.approx(side, abs=1e-8)
    hz, spectrum = j_spectrum(side, times)
    lorentzians = sum(0.01 / 0.05 / (1 + (2 * np.pi * (hz - f)) ** 2) for f in (-2.5, 2.5))
    assert len(hz) == 512 and spectrum.real == pytest.approx(lorentzians, abs=0.004)


def test_the_view_shows_the_side_peaks_and_their_noise():
    acq = acquisition()
    sample, rule = Bottle({"ethanol": 0.1633}, acq, 0, 0.04), StopRule(acq, Options())
    rule.analyse([sample.block(32)])
    view = rule.view()
    times = view["time_s"]
    ethanol = 5 * 0.1633 / (2 + 4 * 0.1633) * ideal("ethanol", acq)[:, 32].real
    ethanol *= np.exp(-times / sample.t2_s["ethanol"])
    side_peaks = j_spectrum(ethanol - central_peak(ethanol), times)[1].real
    assert view["notched_fit"].real == pytest.approx(side_peaks, abs=0.1 * side_peaks.max())
    assert view["notched_fit"].real.min() > 0
    assert np.std((view["average"] - view["fit"]).real) == pytest.approx(view["noise"][0], rel=0.25)
    assert np.abs(view["denoised"] - view["fit"]).mean() < np.abs(view["average"] - view["fit"]).mean()


def test_a_reference_of_another_gain_cancels_the_central_peak():
    acq = acquisition()
    sample = Bottle({}, acq, 0, 0.01)
    reference = echo_tops(7j * sample.block(16), acq)
    rule = StopRule(acq, Options(reference_train=reference.tolist()))
    rule.analyse([sample.block(16)])
    view = rule.view()
    assert np.abs(view["notched"]).max() < 0.003 * view["average"].real.max()
    assert np.std(view["notched"].real) > 1.2 * view["noise"][0]


def uneven(times, echoes=None):
    shape = (echoes or len(times), 1)
    return Acquisition(kind="cpmg", shape=shape, dwell_s=1e-5, spectrometer_mhz=20, echo_times_s=times)


def test_unevenly_spaced_echoes_give_t2():
    times = np.cumsum(6e-5 * 1.021 ** np.arange(256))
    rule = StopRule(uneven(times), Options())
    verdict = rule.analyse([noisy(np.exp(-times / 0.02)).astype(complex)[None, :, None]])
    assert verdict.t2_s == pytest.approx(0.02, abs=3 * verdict.t2_s_se) and verdict.t2_s_se < 2e-4
    assert rule.view()["time_s"] == pytest.approx(times)
    with pytest.raises(ValueError, match="evenly spaced"):
        StopRule(uneven(times), Options(compounds=["ethanol"]))


@pytest.mark.parametrize("times", [[0.1, 0.3, 0.2, 0.4], [-1, 1, 2, 3], [1, 2, 3], [1, 2, 3, np.nan], "soon"])
def test_bad_echo_times_are_refused(times):
    with pytest.raises(ValueError, match="echo_times_s"):
        uneven(times, echoes=4)


def test_an_even_train_is_described_as_before():
    assert "echo_times_s" not in PLAIN.model_dump_json()
