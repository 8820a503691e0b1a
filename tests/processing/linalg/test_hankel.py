"""Hankel products and Lanczos steps, against the matrix itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spinstop.processing.linalg.hankel import Hankel
from spinstop.processing.linalg.lanczos import leading_triplets, singular_values
from support.hankel import matrix, noise, three_lines


@pytest.mark.parametrize(("points", "width"), [(4, None), (31, None), (97, 70), (600, None), (601, 20)])
def test_products_are_those_of_the_matrix(points, width):
    signal = noise(points)
    hankel, dense = Hankel(signal, width), matrix(signal, width)
    right, left = noise((2, hankel.width), 1), noise(hankel.rows, 2)
    assert_allclose(hankel.dense(), dense)
    assert_allclose(hankel.correlate(right), right.conj() @ dense.T, atol=1e-11)
    assert_allclose(hankel.correlate(left), left.conj() @ dense, atol=1e-11)
    assert hankel.energy == pytest.approx(np.linalg.norm(dense) ** 2)


def test_the_means_of_a_hankel_matrix_are_its_signal():
    signal = noise(37)
    hankel = Hankel(signal)
    left, right = hankel.transform(matrix(signal).T), hankel.transform(np.eye(hankel.width))
    assert_allclose(hankel.antidiagonal_means(left, right), signal)


@pytest.mark.parametrize("level", [0, 1e-9, 0.1, 10])
@pytest.mark.parametrize(("points", "width"), [(20, None), (200, None), (201, 150), (460, 60)])
def test_triplets_give_the_best_cut(points, width, level):
    signal = three_lines(points) + level * noise(points)
    left, values, right = leading_triplets(Hankel(signal, width), 5)
    dense = matrix(signal, width)
    exact = np.linalg.svd(dense, compute_uv=False)
    assert_allclose(values, exact[:5], atol=1e-10 * exact[0])
    assert_allclose(right @ right.conj().T, np.eye(5), atol=1e-8)
    dropped = np.linalg.norm(dense - (left.T * values) @ right)
    assert dropped == pytest.approx(np.linalg.norm(exact[5:]), abs=1e-9 * exact[0])


def test_a_repeated_value_is_found_each_time():
    """Undamped lines that are orthogonal along both sides have the values amplitude · side."""
    times = np.arange(199)
    amplitudes = [1, 1, 1, 0.6, 0.3]
    signal = np.exp(2j * np.pi * np.outer(times, [3, 17, 40, 61, 88]) / 100) @ amplitudes
    assert_allclose(leading_triplets(Hankel(signal, 100), 3).values, [100, 100, 100])


def test_a_cut_through_nearly_equal_values_keeps_the_largest():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        signal = np.exp(2j * np.pi * np.outer(np.arange(57), rng.choice(28, 6)) / 28).sum(axis=1)
        signal += 1e-3 * noise(57, seed)
        exact = np.linalg.svd(matrix(signal), compute_uv=False)[:5]
        assert_allclose(leading_triplets(Hankel(signal), 5, 1e-3).values, exact, rtol=1e-6)


@pytest.mark.parametrize(("batch", "points"), [(1, 64), (9, 64), (1, 256), (45, 256)])
def test_quick_values_are_exact_over_the_noise_and_close_within_it(batch, points):
    signals = three_lines(points, (1e4, 30, 4)) + noise((batch, points))
    found = singular_values(signals, 12)
    for row in {0, batch - 1}:
        exact = np.linalg.svd(matrix(signals[row]), compute_uv=False)[:12]
        assert_allclose(found[row, :3], exact[:3], rtol=1e-6)
        assert found[row, 3] == pytest.approx(exact[3], rel=0.01)
        assert_allclose(found[row], exact, rtol=0.2)
