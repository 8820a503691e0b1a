"""HSVD, against published components and closed forms."""

from math import pi

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spinstop.processing import hsvd
from spinstop.processing.linalg.inversion import lines_from_poles
from support.hankel import matrix, noise

DWELL_S = 1e-3
FIELDS = ("frequency_hz", "width_hz", "amplitude", "phase_deg")
LINES = [(-499.0, 4.0, 0.5, -170.0), (20.0, 3.0, 2.0, 30.0), (20.5, 9.0, 1.0, 90.0), (310.0, 0.0, 0.01, 0.0)]


def fid_of(lines, points):
    time_s = np.arange(points) * DWELL_S
    return sum(a * np.exp(1j * np.radians(p) + (2j * pi * f - pi * w) * time_s) for f, w, a, p in lines)


def table(lines, suffix=""):
    return np.array([[getattr(line, name + suffix) for name in FIELDS] for line in lines])


def test_gives_the_published_components(data):
    known = np.load(data / "hsvd-reference" / "reference.npz")
    found = table(hsvd(known["fid_complex128"], dwell_s=float(known["dwell_s"]), rank=20))
    order = np.argsort(known["freq_hz"])
    assert_allclose(found[:, 0], known["freq_hz"][order], atol=1e-4)
    assert_allclose(found[:, 1], 1 / (pi * known["t2_s"][order]), rtol=1e-4)
    assert_allclose(found[:, 2], known["amplitude"][order], rtol=1e-4)
    assert_allclose((found[:, 3] - known["phase_deg"][order] + 180) % 360, 180, atol=0.01)


@pytest.mark.parametrize("rank", [4, 10])
@pytest.mark.parametrize("points", [40, 301, 1024])
def test_gives_exactly_the_lines_of_a_clean_signal(points, rank):
    assert_allclose(table(hsvd(fid_of(LINES, points), DWELL_S, rank)), LINES, atol=1e-5)


@pytest.mark.parametrize("points", [120, 121])
def test_noise_poles_too_are_those_of_a_full_svd(points):
    """The matrix is hlsvdpropy's, and the dwell time is an array, as a transient file gives it."""
    fid = fid_of(LINES, points) + 0.3 * noise(points)
    left = np.linalg.svd(matrix(fid, points // 2 + 1))[0][:, :8]
    poles = np.linalg.eigvals(np.linalg.lstsq(left[:-1], left[1:])[0])
    found = table(hsvd(fid, np.array(DWELL_S), 8))
    assert_allclose(found[:, 0], np.sort(np.angle(poles)) / (2 * pi * DWELL_S), atol=1e-3)


def test_a_growing_line_has_a_negative_width():
    lines = [(-100.0, -5.0, 0.01, 45.0), (100.0, 5.0, 1.0, 0.0)]
    assert_allclose(table(hsvd(fid_of(lines, 200), DWELL_S, 2)), lines, atol=1e-7)


def test_errors_of_an_undamped_line_are_the_cramer_rao_bound():
    points, rms = 2000, 0.1
    (line,) = hsvd(fid_of([(50.0, 0.0, 1.0, 0.0)], points) + rms * noise(points), DWELL_S, 1)
    assert line.frequency_hz_se == pytest.approx(rms * (6 / points**3) ** 0.5 / (2 * pi * DWELL_S), rel=0.05)
    assert line.amplitude_se == pytest.approx(rms * (2 / points) ** 0.5, rel=0.05)


def test_errors_match_the_scatter():
    truth = [(-120.0, 8.0, 1.0, 20.0), (40.0, 12.0, 0.7, -60.0)]
    runs = [hsvd(fid_of(truth, 128) + 0.05 * noise(128, seed), DWELL_S, 2) for seed in range(150)]
    scores = np.array([(table(lines) - truth) / table(lines, "_se") for lines in runs])
    assert_allclose(np.sqrt(np.mean(scores**2, axis=0)), 1, atol=0.25)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    found = table(hsvd(unit * fid_of(LINES, 200), DWELL_S, 4))
    assert_allclose(found / [1, 1, unit, 1], LINES, atol=1e-5)


def test_signals_that_are_no_sum_of_lines():
    assert hsvd(np.zeros(64), DWELL_S, 3) == []
    (spike,) = hsvd(np.eye(64)[0], DWELL_S, 3)
    assert spike.amplitude == pytest.approx(1)
    assert np.isfinite(table(hsvd(np.eye(64)[-1], DWELL_S, 3))).all()
    assert [line.amplitude_se for line in hsvd(noise(8), DWELL_S, 4)] == [None] * 4


def test_a_doubled_pole_shares_its_amplitude():
    pole = np.exp((2j * pi * 20 - pi * 3) * DWELL_S)
    lines = lines_from_poles(fid_of([(20.0, 3.0, 2.0, 0.0)], 100), DWELL_S, [pole, pole])
    assert [line.amplitude for line in lines] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("fid", "dwell_s", "rank", "cause"),
    [
        (np.full(20, np.nan), 1e-3, 2, "NaN"),
        (np.ones(20), 1e-3, 11, "rank"),
        *(
            (np.ones(20), dwell_s, 2, "dwell_s")
            for dwell_s in (0, -1, np.nan, np.inf, None, "1e-3", np.ones(2))
        ),
    ],
)
def test_bad_input_names_its_cause(fid, dwell_s, rank, cause):
    with pytest.raises(ValueError, match=cause):
        hsvd(fid, dwell_s, rank)
