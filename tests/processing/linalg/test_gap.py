"""The gap in the singular values."""

import numpy as np
import pytest

from spinstop.processing.linalg.gap import measure_gaps, noise_threshold
from spinstop.processing.linalg.lanczos import singular_values
from support.hankel import noise, three_lines


@pytest.mark.parametrize("points", [8, 32, 256])
def test_noise_passes_the_threshold_in_four_looks_of_a_hundred(points):
    largest = singular_values(noise((1000, points)), 1 if points < 256 else 2)[:, 0]
    assert np.mean(largest > noise_threshold(points)) == pytest.approx(0.04, abs=0.02)


def test_noise_opens_the_gap_at_some_length_in_a_tenth_of_looks():
    assert np.mean([gap.rank > 0 for gap in measure_gaps(noise((600, 64)))]) == pytest.approx(0.1, abs=0.04)


def test_the_value_of_a_line_has_its_closed_form():
    pole, points = np.exp(0.7j - 0.002), 256
    (gap,) = measure_gaps(5 * pole ** np.arange(points)[None])
    rows, columns = (np.sum(np.abs(pole) ** (2 * np.arange(side))) for side in (129, 128))
    assert (gap.rank, gap.length) == (1, points)
    assert gap.singular_values[0] == pytest.approx(5 * (rows * columns) ** 0.5)
    assert gap.ratio == pytest.approx(gap.singular_values[0] / noise_threshold(points))


def test_the_rank_counts_the_lines_over_the_noise():
    strengths = [(0, 0, 0), (5, 0, 0), (1e5, 5, 0), (5, 5, 5), (1e12, 0, 0)]
    signals = np.array([three_lines(256, each) for each in strengths]) + 0.7 * noise((5, 256))
    assert [gap.rank for gap in measure_gaps(signals)] == [0, 1, 2, 3, 1]


def test_a_broad_line_opens_the_gap_at_quarter_length():
    signal = 3 * np.exp((1j - 0.1) * np.arange(256))[None]
    (gap,) = measure_gaps(signal)
    assert (gap.rank, gap.length) == (1, 64)
    assert measure_gaps(signal, shorten=False)[0].rank == 0


def test_empty_and_bad_input():
    assert measure_gaps(np.empty((0, 64), complex)) == []
    assert measure_gaps(np.zeros((1, 256), complex))[0].rank == 0
    with pytest.raises(ValueError, match="NaN"):
        measure_gaps(np.full((1, 64), np.nan))
