"""The lines along t2, which all rows share."""

import numpy as np
from numpy.typing import NDArray

from spinstop.processing.linalg.exponentials import (
    decaying,
    fit_amplitudes,
    overlap,
    rates_of,
    refine_poles,
)
from spinstop.processing.linalg.prediction import gap_rank, lpsvd_fit
from spinstop.processing.rule.passes.search import FrequencyMask, SearchResult
from spinstop.processing.twod.models import MAX_RANK
from spinstop.processing.types import ComplexArray, RealArray

LEAST_POWER_RATIO = 9.0
"""The |amplitude|² over its variance from which a pole stays in a model: three standard errors."""
SAME_LINE = 0.6
"""Poles with more than this squared correlation, under 0.8 widths apart, are taken as one line."""


class CrowdedError(Exception):
    """The spectrum has more lines than a model was allowed."""


def shared_lines(search: SearchResult, rank: int | None, most: int = MAX_RANK) -> ComplexArray:
    """The poles along t2, from LPSVD of one FID.

    Gorcester and Freed take the first increment. Here the rows are combined by the search's best filter,
    which has far less noise. Only if a line is missing from that FID is a further one decomposed.

    Raises CrowdedError once more than `most` lines show.
    """
    mean = search.average.mean
    rows = mean.reshape(-1, mean.shape[-1])
    poles, fids, residual = np.empty(0, complex), [], mean
    seen = search.best
    while seen.evidence > search.threshold and len(poles) < (rank or MAX_RANK):
        fid = search.fid(residual, seen)
        fids.append(search.fid(mean, seen))
        count = max(gap_rank(fid, 1.0), 1)
        if rank is None and len(poles) + count > most:
            raise CrowdedError
        new = propose(fid, min(count, (rank or MAX_RANK) - len(poles)), seen.t2_pole)
        found = refine_and_merge(np.array(fids), np.append(poles, new), merge=rank is None)
        if len(found) <= len(poles):
            break
        poles = found
        residual = fit_amplitudes(rows, poles).residual.reshape(mean.shape)
        seen = search.filters.strongest(residual, _away_from(poles))
    if rank is not None and len(poles) < rank:
        return decaying(lpsvd_fit(search.fid(mean, search.best), rank).poles)
    return poles


def propose(signal: ComplexArray, rank: int, fallback: complex | None = None) -> ComplexArray:
    """The LPSVD poles that stand over noise of variance 1, or else the fallback."""
    fit = lpsvd_fit(signal, rank)
    poles = decaying(fit.poles[np.abs(fit.amplitudes[0]) ** 2 > LEAST_POWER_RATIO * fit.spread])
    return poles if len(poles) or fallback is None else np.array([fallback])


def refine_and_merge(signals: ComplexArray, poles: ComplexArray, merge: bool = True) -> ComplexArray:
    """Least-squares poles of signals [rows, points], which neither grow nor, with `merge`, nearly coincide.

    A line that is not Lorentzian takes several poles with large amplitudes of opposite phase, and zeroing
    those phases would multiply its volume. Such poles become one.
    """
    while len(poles):
        poles = decaying(refine_poles(signals, poles).poles)
        likeness = np.triu(overlap(poles[:, None], poles), 1)
        if not merge or likeness.max() < SAME_LINE:
            break
        pair = np.array(np.unravel_index(np.argmax(likeness), likeness.shape))
        poles = np.append(np.delete(poles, pair), poles[pair].mean())
    return poles


def frequency_distance(first: ComplexArray, second: ComplexArray) -> RealArray:
    """The distance in frequency, in radians a point. The arguments broadcast."""
    return np.abs(np.angle(first * second.conj()))


def decay_rates(poles: ComplexArray) -> RealArray:
    """−ln|pole|, which is π · width · dwell."""
    return -rates_of(poles).real


def in_hz(poles: ComplexArray, dwell_s: float) -> tuple[RealArray, RealArray]:
    """The frequencies of these poles, and their full widths at half height."""
    return np.angle(poles) / (2 * np.pi * dwell_s), np.maximum(decay_rates(poles), 0) / (np.pi * dwell_s)


def dead_time_gain(poles: ComplexArray, dead_points: float) -> RealArray:
    """The factor that takes an amplitude back through the dead time.

    It is 0 for a pole that cannot be a line: one that is gone within two points, or would grow a
    thousandfold.
    """
    exponent = decay_rates(poles) * dead_points
    return np.where((np.abs(poles) > 0.5) & (exponent < 7), np.exp(np.minimum(exponent, 7)), 0.0)


def _away_from(poles: ComplexArray) -> FrequencyMask:
    def mask(omega: RealArray, rate: float) -> NDArray[np.bool_]:
        distance = frequency_distance(np.exp(1j * omega)[:, None], poles)
        return np.asarray((distance > 2 * (rate + decay_rates(poles))).all(axis=1))

    return mask
