"""T2 of trains with no J-modulation, and the J-spectrum's picture."""

import re

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import find_peaks, lfilter
from scipy.special import ndtri
from scipy.stats import rice

from spinstop.processing import Acquisition, Options, StopRule
from spinstop.processing.cpmg.average import echo_tops
from spinstop.processing.cpmg.fit import rice_mean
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


def distribution(rule):
    view = rule.view()
    return view["t2_grid_s"], view["t2_distribution"]


def test_the_distribution_parts_two_t2s_and_keeps_their_amplitudes():
    rule, train = StopRule(PLAIN, Options()), noisy(2 * np.exp(-TIMES / 0.002) + np.exp(-TIMES / 0.02))
    verdict = rule.analyse([train.astype(complex)[None, :, None]])
    t2_s, amplitudes = distribution(rule)
    assert [amplitudes[t2_s < 0.006].sum(), amplitudes[t2_s >= 0.006].sum()] == pytest.approx(
        [2, 1], rel=0.04
    )
    assert verdict.t2_log_mean_s == pytest.approx(0.002 ** (2 / 3) * 0.02 ** (1 / 3), rel=0.04)


def test_the_logarithmic_mean_of_a_broad_distribution_has_an_honest_error():
    t2_s = 0.005 * np.exp(0.9 * ndtri((np.arange(99) + 0.5) / 99))
    verdicts = [analyse(noisy(3 * np.exp(-TIMES[:, None] / t2_s).mean(axis=1), seed)) for seed in range(10)]
    assert all(abs(v.t2_log_mean_s - 0.005) < 3 * v.t2_log_mean_s_se < 0.002 for v in verdicts)
    assert not any(v.failed_checks for v in verdicts)


@pytest.mark.parametrize(("trains", "offset"), [(1, 0.0), (16, 0.0), (5, -0.1)])
def test_the_noise_floor_of_magnitudes_is_no_slow_decay(trains, offset):
    noise = np.random.default_rng(0).normal(0, 0.04, (trains, 1000, 2)).view(complex)
    scans = np.abs(np.exp(-TIMES / 0.008)[:, None] + offset + noise) + 0j
    verdict = StopRule(PLAIN, Options()).analyse([scans])
    assert len(verdict.decays) == 1 and verdict.t2_s == pytest.approx(0.008, abs=3 * verdict.t2_s_se)
    assert any("noise floor of 0.0" in warning for warning in verdict.warnings)
    assert ("receiver_offset" in verdict.failed_checks) == bool(offset)


def test_the_mean_magnitude_agrees_with_scipy():
    signal = np.array([0.0, 0.3, 1.0, 6.0])
    assert rice_mean(signal, 0.5)[0] == pytest.approx(rice.mean(signal / 0.5, scale=0.5))


def test_alternating_first_echoes_are_left_out_of_t2():
    gain = 1 - 0.15 * (-0.75) ** np.arange(1000)
    verdict = analyse(noisy(3 * gain * np.exp(-TIMES / 0.003)))
    assert verdict.t2_s == pytest.approx(0.003, abs=3 * verdict.t2_s_se) and verdict.t2_s_se < 1.5e-5
    assert not verdict.failed_checks and any("alternate" in warning for warning in verdict.warnings)


def test_t2_can_be_the_goal_where_compounds_could_be_seen():
    acq = acquisition()
    sample = Bottle({}, acq, 0, 0.02)
    verdict = StopRule(acq, Options(precision=0.02, t2_only=True)).update(sample.block())
    assert verdict.stop and verdict.t2_s == pytest.approx(sample.t2_s["water"], rel=0.01)


def test_a_run_stops_on_the_precision_of_t2():
    """One block gives 0.41 %, so 0.2 % takes five. Noise that looks like an offset delays a few runs."""
    signal, blocks = np.exp(2j - TIMES / 0.01)[:, None], []
    for seed in range(12):
        rng, rule = np.random.default_rng(seed), StopRule(PLAIN, Options(precision=0.002))
        verdicts = (rule.update(signal + rng.normal(0, 0.05, (8, 1000, 2)).view(complex)) for _ in range(12))
        verdict = next(verdict for verdict in verdicts if verdict.stop)
        assert verdict.t2_s == pytest.approx(0.01, rel=0.007)
        blocks.append(verdict.block)
    assert min(blocks) == np.median(blocks) == 5 and np.mean(blocks) < 6


def test_a_measured_decay_agrees_with_scipy_once_its_first_two_echoes_are_left_out(data):
    train = np.loadtxt(data / "prospa-cpmg-text" / "data.csv", delimiter=",")[:, 1]

    def three(t, *values):
        return np.exp(-t[:, None] / values[3:6]) @ values[:3] + values[6]

    values = curve_fit(three, TIMES[2:], train[2:], (1, 1, 1, 3e-4, 3e-3, 3e-2, 0))[0]
    verdict = analyse(train)
    assert sorted(decay.t2_s for decay in verdict.decays) == pytest.approx(values[3:6], rel=0.03)
    level = float(re.search(r"level of (\d\.\d+)", verdict.warnings[0])[1])
    assert level == pytest.approx(values[6], abs=0.005)
    assert "first echo" in verdict.warnings[1] and "broad distribution" in " ".join(verdict.warnings)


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


def test_the_listed_lines_are_the_peaks_of_the_plot():
    acq = acquisition()
    rule = StopRule(acq, Options())
    lines, view = rule.analyse([Bottle({"ethanol": 0.1633}, acq, 0, 0.04).block(32)]).lines, rule.view()
    hz, heights, noise = view["frequency_hz"], view["notched"].real, view["noise"][0]
    listed = np.array([line.frequency_hz for line in lines])
    clear, any_size = (hz[find_peaks(heights, k * noise, prominence=k * noise)[0]] for k in (8, 4))
    assert all(np.abs(listed - peak).min() <= hz[1] - hz[0] + 1e-9 for peak in clear[clear > 0.2])
    assert all(np.abs(any_size - each).min() <= hz[1] - hz[0] + 1e-9 for each in listed)
    assert len(lines) >= 4 and all(line.amplitude > 3 * line.amplitude_se for line in lines)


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
