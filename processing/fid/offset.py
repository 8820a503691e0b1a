"""The receiver's offset under a line at the carrier, measured at the end of the record."""

from functools import lru_cache
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from spinstop.processing.types import ComplexArray, RealArray

# An offset is believed from so many of its errors on.
_EVIDENT = 2.5
# The line still shows at the end of the record if the windows differ by so many standard errors.
_STILL_DECAYING = 2.5
# Its tail is extrapolated as if it kept at most this share from one window to the next. A line whose T2 is a
# third of the record keeps 0.69.
_SLOWEST_TAIL = 0.7


class Offset(NamedTuple):
    value: complex
    error: float

    @property
    def is_evident(self) -> bool:
        """It is clearly not zero."""
        return abs(self.value) > _EVIDENT * self.error


def offset_at_the_end(fid: ComplexArray, variance: float) -> Offset:
    """The constant to which an FID decays.

    Where the line has died, this is the mean of the end of the record. Otherwise the line's tail is
    extrapolated from three overlapping stretches (Aitken's method), and counted in the error.

    Args:
        fid: The average.
        variance: That of the noise of one of its points, near the carrier.
    """
    windows = _windows(len(fid))
    first, second, last = means = windows @ fid
    sigma = sqrt(variance * float(windows[0] @ windows[0]))
    if max(abs(last - first), abs(last - second)) < _STILL_DECAYING * sqrt(2) * sigma:
        return Offset(complex(means.mean()), sigma / sqrt(2))
    kept = (last - second) / (second - first + 1e-300)
    kept *= _SLOWEST_TAIL / max(abs(kept), _SLOWEST_TAIL)
    tail = (second - last) * kept / (1 - kept)
    # The tail of a line that is not Lorentzian beats, and then only its swing says how large it is.
    swing = max(abs(last - second), abs(last - first) / 4)
    return Offset(complex(last - tail), hypot(1.5 * sigma, abs(tail) / 2, swing))


@lru_cache(maxsize=4)
def _windows(points: int) -> RealArray:
    """Hann windows of unit sum over three overlapping quarters, which span the second half of a record."""
    hann = np.hanning(max(points // 4, 1) + 2)[1:-1]
    windows = np.zeros((3, points))
    for window, before_the_end in zip(windows, (2 * (points // 8), points // 8, 0), strict=True):
        window[points - before_the_end - len(hann) : points - before_the_end] = hann / hann.sum()
    return windows
