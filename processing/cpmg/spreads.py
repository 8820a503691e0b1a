"""The spreads of flip angle that the fit may try, as weights on `FLIP_ERRORS`."""

from functools import cache

import numpy as np

from spinstop.processing.cpmg.pattern import FLIP_ERRORS
from spinstop.processing.types import RealArray

SHAPES = UNIFORM, GAUSSIAN, ONE_SIZE = 0, 1, 2
"""Flip errors are spread evenly, follow a normal distribution, or are the same all over the sample."""

# The rms flip errors at which the weights are tabulated.
_RMS = np.arange(31) * 0.005


def flip_errors(shape: int, count: int) -> RealArray:
    """Equally likely sizes of the flip angle's error, where its rms is 1."""
    from scipy.special import ndtri

    share = (np.arange(count) + 0.5) / count
    return (np.sqrt(3) * share, ndtri((1 + share) / 2), np.ones(count))[shape]


@cache
def _weights(shape: int) -> RealArray:
    errors = np.outer(_RMS, flip_errors(shape, 200))
    return np.stack([np.interp(errors, FLIP_ERRORS, row).mean(axis=1) for row in np.eye(len(FLIP_ERRORS))], 1)


def flip_weights(shape: int, variance: float) -> RealArray:
    """[2, FLIP_ERRORS]: the weights at a mean square flip error, and their slope with it."""
    table = _weights(shape)
    below = min(int(variance**0.5 / _RMS[1]), len(table) - 2)
    slope = (table[below + 1] - table[below]) / (_RMS[below + 1] ** 2 - _RMS[below] ** 2)
    return np.array([table[below] + (variance - _RMS[below] ** 2) * slope, slope])
