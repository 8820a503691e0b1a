import numpy as np
import pytest
from scipy import signal

from spinstop.processing.fid.peaks import find_peaks


@pytest.mark.parametrize("seed", range(5))
def test_peaks_are_those_of_scipy(seed):
    curve = np.convolve(np.random.default_rng(seed).normal(size=300), np.hanning(9), "valid")
    tops, expected = signal.find_peaks(curve, 0.5, prominence=0, width=0)
    columns = tops, expected["prominences"], expected["left_ips"], expected["right_ips"]
    assert len(tops) > 10
    np.testing.assert_allclose(find_peaks(curve, 0.5), np.transpose(columns))


def test_a_slope_has_no_peak():
    assert find_peaks(np.arange(5.0), 0) == []
