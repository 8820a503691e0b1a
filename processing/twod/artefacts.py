"""The receiver's offset and ringing in a hypercomplex pass. They are the same in every FID."""

import numpy as np

from spinstop.processing.linalg.exponentials import decaying, fit_amplitudes, powers
from spinstop.processing.linalg.prediction import lpsvd_fit
from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.twod.lines import LEAST_POWER_RATIO, decay_rates
from spinstop.processing.types import ComplexArray, RealArray

# Ringing has its energy in the first points, and is over within the second number.
_FIRST_POINTS, _RINGING_POINTS = 8, 128
# An artefact differs between the early and the late increments by noise and by under this share of itself.
_STEADY = 0.2


def receiver_artefacts(average: PassAverage, ringing_rate: float) -> ComplexArray:
    """The FID [points] that the receiver adds to every row: a constant, and what decays within a few points.

    A peak turns or decays from one increment to the next, so it differs between the early and the late ones.

    Args:
        average: The passes so far.
        ringing_rate: The least decay rate of ringing, per point.
    """
    increments, _, points = average.mean.shape
    half = increments // 2
    window = np.hanning(half + 2)[1:-1]
    parts = np.array([np.pad(window, pad) for pad in ((0, increments - half), (increments - half, 0))])
    parts /= window.sum()
    fids, scatter = parts @ average.mean.mean(axis=1), parts @ average.deviations.mean(axis=2)
    noise = float(np.sum(np.abs(scatter) ** 2, axis=0).mean())
    ends = fids[:, -2 * (points // 4) :].reshape(4, -1)
    offset = _if_steady(ends.mean(axis=1, keepdims=True), np.full(1, noise / ends.shape[1]))[0]
    starts = fids[:, :_RINGING_POINTS] - offset
    early, late = np.sum(np.abs(starts[:, :_FIRST_POINTS]) ** 2, axis=1)
    after = np.sum(np.abs(starts[1, _FIRST_POINTS : 2 * _FIRST_POINTS]) ** 2)
    if late < max(2 * _FIRST_POINTS * noise, _STEADY**2 * early, 2 * after):
        return np.full(points, offset)
    poles = decaying(lpsvd_fit(starts.mean(axis=0)).poles)
    if not (decay_rates(poles) > ringing_rate).any():
        return np.full(points, offset)
    fit = fit_amplitudes(starts, poles)
    ringing = _if_steady(fit.amplitudes, noise * fit.spread) * (decay_rates(poles) > ringing_rate)
    return offset + ringing @ powers(poles, np.arange(points))


def _if_steady(values: ComplexArray, variance: RealArray) -> ComplexArray:
    """The mean of each column, or 0 where that is only noise or where the rows disagree."""
    mean = values.mean(axis=0)
    is_seen = np.abs(mean) ** 2 * len(values) > LEAST_POWER_RATIO * variance
    spread = np.max(np.abs(values - mean) ** 2, axis=0)
    return mean * (is_seen & (spread < LEAST_POWER_RATIO * variance + np.abs(_STEADY * mean) ** 2))
