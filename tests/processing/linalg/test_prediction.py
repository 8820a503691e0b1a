import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from spinstop.processing import lpsvd
from spinstop.processing.linalg.prediction import joint_prediction_poles, noise_variance
from support.hankel import matrix, noise, three_lines
from support.runs import DWELL_S, signal

LINES = [(-210.0, 4.0, 1.0), (35.0, 6.0, 0.7j), (60.0, 3.0, -0.5)]
BROAD = [(-120.0, 10.0, 1.0), (50.0, 30.0, 0.6), (200.0, 15.0, 0.8j)]
CLOSE = [(40.0, 5.0, 1.0), (46.0, 5.0, 1.0), (200.0, 5.0, 0.5)]


def parameters(lines):
    return np.array(
        [(x.frequency_hz, x.width_hz, x.amplitude * np.exp(1j * np.radians(x.phase_deg))) for x in lines]
    )


def model(values, points):
    return signal([(f, w, re + 1j * im) for f, w, re, im in values.reshape(-1, 4)], points)


def flat(lines):
    return np.array([(f.real, w.real, a.real, a.imag) for f, w, a in np.array(lines, complex)]).ravel()


def cramer_rao_hz(lines, points, rms):
    """From the Fisher matrix of all twelve real parameters, by finite differences."""
    truth = flat(lines)
    slopes = np.array([model(truth + h, points) - model(truth - h, points) for h in 1e-5 * np.eye(12)]) / 2e-5
    return np.sqrt(np.linalg.inv(2 / rms**2 * (slopes.conj() @ slopes.T).real).diagonal()[::4])


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("points", [6, 7, 33, 256, 5000])
def test_noise_free_lines_are_exact(points, refine):
    found = lpsvd(signal(BROAD, points), DWELL_S, 3, refine=refine)
    np.testing.assert_allclose(parameters(found), BROAD, atol=1e-7)


@given(st.integers(16, 200), st.floats(-499, 499), st.floats(0, 100), st.integers(-150, 150))
def test_any_line_at_any_scale_is_exact(points, frequency_hz, width_hz, exponent):
    (line,) = lpsvd(signal([(frequency_hz, width_hz, 10.0**exponent)], points), DWELL_S, 1)
    assert (line.frequency_hz, line.width_hz) == pytest.approx((frequency_hz, width_hz), abs=1e-6)
    assert line.amplitude / 10.0**exponent == pytest.approx(1)


@pytest.mark.parametrize(
    ("lines", "points", "rms"),
    [(LINES, 256, 0.05), (LINES, 256, 0.6), (BROAD, 32, 0.1), (BROAD, 512, 0.2), (CLOSE, 256, 0.1)],
)
def test_frequencies_reach_the_cramer_rao_bound_and_state_their_error(lines, points, rms):
    found = [lpsvd(fid, DWELL_S, 3) for fid in signal(lines, points) + rms * noise((60, points))]
    errors = np.array([parameters(each)[:, 0].real for each in found]) - [line[0] for line in lines]
    bound = cramer_rao_hz(lines, points, rms)
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 1.5 * bound).all()
    stated = np.median([[line.frequency_hz_se for line in each] for each in found], axis=0)
    assert stated == pytest.approx(bound, rel=0.15)


def test_a_line_that_prediction_loses_in_noise_is_still_found():
    fids = signal(LINES) + 0.75 * noise((25, 256))
    refined, plain = (
        sum(any(abs(x.frequency_hz - 35) < 6 for x in lpsvd(fid, DWELL_S, 3, refine=refine)) for fid in fids)
        for refine in (True, False)
    )
    assert plain < 23 <= refined


def test_unrefined_poles_are_the_papers_with_a_full_svd_and_all_roots():
    fid = signal(LINES, 128) + 0.1 * noise(128)
    left, values, right = np.linalg.svd(matrix(fid[1:], 96), full_matrices=False)
    clean = values[:3] - np.sqrt(np.mean(values[3:] ** 2))
    coefficients = -right[:3].conj().T @ (left[:, :3].conj().T @ fid[:32] / clean)
    roots = np.roots([1, *coefficients])
    outside = roots[np.argsort(-np.abs(roots))[:3]]
    rates = sorted(np.log(1 / outside) / DWELL_S, key=np.imag)
    expected = [(rate.imag / (2 * np.pi), -rate.real / np.pi) for rate in rates]
    np.testing.assert_allclose(parameters(lpsvd(fid, DWELL_S, 3, refine=False))[:, :2], expected, atol=1e-3)


def test_refined_lines_are_scipys_least_squares():
    fid = signal(CLOSE) + 0.2 * noise(256)
    best = least_squares(lambda values: (model(values, 256) - fid).view(float), flat(CLOSE), xtol=1e-12).x
    np.testing.assert_allclose(flat(parameters(lpsvd(fid, DWELL_S, 3))), best, atol=0.01)


@pytest.mark.parametrize("rms", [0, 1e-4, 0.1])
@pytest.mark.parametrize("points", [32, 256, 2048])
def test_the_gap_gives_the_rank(points, rms):
    assert len(lpsvd(three_lines(points) + rms * noise(points), DWELL_S)) == 3


def test_noise_seldom_opens_the_gap():
    assert sum(bool(lpsvd(fid, DWELL_S)) for fid in noise((100, 128))) <= 5


def test_a_rank_too_high_leaves_the_real_lines_alone():
    assert len(lpsvd(signal(LINES), DWELL_S, 8)) == 3
    found = lpsvd(signal(LINES) + 0.02 * noise(256), DWELL_S, 8)
    assert len(found) == 8
    np.testing.assert_allclose(parameters(x for x in found if x.amplitude > 0.2), LINES, atol=0.2)


def test_zeros_have_no_lines_and_a_cosine_has_two():
    assert lpsvd(np.zeros(64), DWELL_S, 3) == []
    found = lpsvd(signal([(100, 5, 2.0)]).real.tolist(), DWELL_S, 2)
    np.testing.assert_allclose(parameters(found), [(-100, 5, 1), (100, 5, 1)], atol=1e-8)


@pytest.mark.parametrize("place", [0, 1, 31, 63])
def test_a_lone_spike_gives_finite_lines(place):
    found = lpsvd(np.eye(64)[place], DWELL_S, 3)
    assert 1 <= len(found) <= 3
    assert np.isfinite(parameters(found)).all()


def test_signals_that_share_poles_give_them_together():
    first, second = signal(LINES[:2], 40), signal(LINES[1:], 40)
    poles = joint_prediction_poles(np.array([first, second]), None, 1e-3)
    assert np.sort(np.angle(poles)) / (2 * np.pi * DWELL_S) == pytest.approx([-210, 35, 60], abs=1e-4)


def test_the_noise_is_measured_under_tall_lines():
    assert noise_variance(100 * three_lines(1024) + 3 * noise((20, 1024))).mean() == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize(
    ("fid", "dwell_s", "rank", "message"),
    [
        (np.ones(3), 1e-3, 1, "3 points are too few"),
        (np.ones(16), 1e-3, 9, "rank must be from 1 to 8 for 16 points"),
        (np.ones(16), 1e-3, 0, "rank must be from 1 to 8"),
        (np.ones(16), 1e-3, 2.5, "rank must be a whole number"),
        (np.ones(16), 0, 1, "dwell_s must be a positive"),
        (np.ones((2, 16)), 1e-3, 1, r"must be \[points\]"),
        (np.full(16, np.nan), 1e-3, None, "NaN"),
    ],
)
def test_bad_input_is_named(fid, dwell_s, rank, message):
    with pytest.raises(ValueError, match=message):
        lpsvd(fid, dwell_s, rank)
