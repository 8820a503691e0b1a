"""Cadzow's method, against nmrglue and a full SVD."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmrglue.process.proc_lp import cadzow as nmrglue_cadzow

from spinstop.processing import cadzow
from spinstop.processing.linalg.denoise import cadzow_batch
from support.hankel import difference, exact_cadzow, noise, three_lines

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")


@pytest.mark.parametrize(
    ("points", "level", "rank"),
    [(300, 0.1, 3), (301, 0.5, 3), (460, 0.3, 3), (128, 3, 3), (128, 0.1, 2), (128, 0.1, 8), (16, 0.1, 3)],
)
def test_agrees_with_nmrglue_whatever_the_gap(points, level, rank):
    fid = three_lines(points) + level * noise(points)
    assert difference(cadzow(fid, rank=rank, iterations=5), nmrglue_cadzow(fid, points // 2, rank, 5)) < 1e-3


def test_agrees_with_nmrglue_on_a_real_fid(data):
    fid = np.load(data / "hsvd-reference" / "reference.npz")["fid_complex128"][:300]
    assert difference(cadzow(fid, rank=6, iterations=5), nmrglue_cadzow(fid, 150, 6, 5)) < 1e-3


@given(
    points=st.integers(50, 100),
    rank=st.integers(1, 5),
    amplitudes=st.tuples(*[st.sampled_from([0, 1e-6, 0.01, 0.5, 1])] * 3),
    level=st.sampled_from([1e-9, 1e-4, 0.03, 1]),
    seed=st.integers(0, 1000),
)
def test_agrees_with_a_full_svd(points, rank, amplitudes, level, seed):
    fid = three_lines(points, amplitudes) + level * noise(points, seed)
    assert difference(cadzow(fid, rank), exact_cadzow(fid, rank)) < 1e-3


@pytest.mark.parametrize("rank", [3, 4, 9])
@pytest.mark.parametrize("level", [0, 1e-9])
@pytest.mark.parametrize("points", [135, 1024])
def test_leaves_clean_lines_alone_even_at_too_high_a_rank(points, level, rank):
    clean = three_lines(points)
    assert difference(cadzow(clean + level * noise(points), rank), clean) < 1e-8


def test_keeps_a_weak_line_beside_one_a_million_times_stronger():
    solvent, weak = three_lines(256, (1e6, 0, 0)), three_lines(256, (0, 1, 0))
    assert difference(cadzow(solvent + weak + 0.01 * noise(256), 2) - solvent, weak) < 0.02


def test_leaves_the_noise_of_two_parameters_a_line():
    """No unbiased method leaves less than that: each line has a complex amplitude and a complex pole."""
    clean = three_lines(512)
    left = [np.sum(np.abs(cadzow(clean + 0.1 * noise(512, seed), 3) - clean) ** 2) for seed in range(30)]
    assert 0.8 < np.mean(left) / (6 * 0.1**2) < 2


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    fid = three_lines(100) + 0.1 * noise(100)
    assert difference(cadzow(fid * unit, 3) / unit, cadzow(fid, 3)) < 1e-9


def test_takes_lists_and_real_signals_and_changes_no_input():
    counts = np.rint(1000 * three_lines(120).real).astype(np.int16)
    counts.flags.writeable = False
    denoised = cadzow(counts, 6)
    assert denoised.dtype == np.float64
    assert difference(denoised, counts) < 1e-3
    assert np.array_equal(cadzow(counts.tolist(), 6), denoised)


def test_nothing_to_do():
    assert not cadzow(np.zeros(100, complex), 3).any()
    assert difference(cadzow(noise(50), 3, iterations=0), noise(50)) < 1e-15
    assert difference(cadzow(noise(50), 25), noise(50)) < 1e-9


def test_a_real_signal_stays_real_where_the_rank_splits_a_conjugate_pair():
    fid = three_lines(120, (1, 0, 0)).real + 0.1 * noise(120).real
    for given_as in fid, fid + 0j:
        assert difference(cadzow(given_as, 1, iterations=30), exact_cadzow(fid, 1, 30)) < 1e-3


@pytest.mark.parametrize("levels", [(0.2,) * 5, (0, 1e-9, 0.2, 1, 30)])
def test_each_signal_of_a_batch_has_its_own_rank_gap_and_units(levels):
    signals = three_lines(101) + np.tile(levels, 3)[:, None] * noise((15, 101))
    signals[0], signals[1], signals[2] = 0, 1e150 * signals[1], signals[2].real
    ranks = [3] * 6 + [1] * 4 + [0, 2, 4, 4, 4]
    for found, signal, rank in zip(cadzow_batch(signals, ranks), signals, ranks, strict=True):
        assert np.abs(found - exact_cadzow(signal, rank)).max() <= 1e-3 * np.abs(found).max()


@pytest.mark.parametrize(
    ("fid", "rank", "iterations", "cause"),
    [
        ([1, 2, np.nan, 4], 1, 5, "NaN"),
        ([1, 2, np.inf, 4], 1, 5, "infinity"),
        ([], 1, 5, "0 points are too few"),
        (np.ones((2, 20)), 1, 5, r"not of shape \[2, 20\]"),
        (list("abcd"), 1, 5, "must hold numbers"),
        (np.ones(20), 0, 5, "rank must be from 1 to 10"),
        (np.ones(20), 11, 5, "rank must be from 1 to 10"),
        (np.ones(20), 2.5, 5, "rank must be a whole number"),
        (np.ones(20), 2, -1, "iterations must not be negative"),
    ],
)
def test_bad_input_names_its_cause(fid, rank, iterations, cause):
    with pytest.raises(ValueError, match=cause):
        cadzow(fid, rank, iterations)
