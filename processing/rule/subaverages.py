"""The running average, kept as interleaved sub-averages whose scatter gives the error of any result."""

from itertools import count
from math import gcd, prod

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from spinstop.processing.rule.acquisition import BaseAcquisition
from spinstop.processing.types import ComplexArray, RealArray

# The sub-averages of a large transient are made fewer, to stay within about 60 MB.
_MOST_VALUES = 7 << 19
_FEWEST_GROUPS = 5
# Noise alone makes the scatter overrule a noise model in this share of results.
_OVERRULING_CHANCE = 0.01


def fewest_transients(acquisition: BaseAcquisition) -> int:
    """The transients from whose scatter the noise can be measured. No live run stops on fewer.

    Eight FIDs give each frequency seven degrees of freedom. A transient of many rows (echoes, increments or
    delays) shows its noise in every row, so four of those are enough.
    """
    return 8 if len(acquisition.shape) == 1 else 4


class SubAverages:
    """Deals the scans out in turn to a fixed number of groups, so that memory does not grow with the run.

    Args:
        acquisition: Gives the shape of a scan and the phase cycle.
        groups: How many are wanted. More give a surer error bar, and cost more to analyse. The number is
            raised until it is odd and shares no factor with the phase cycle, so that every group runs
            through all steps of the cycle.
    """

    def __init__(self, acquisition: BaseAcquisition, groups: int) -> None:
        least = min(groups, max(_MOST_VALUES // prod(acquisition.shape), _FEWEST_GROUPS))
        groups = next(n for n in count(least) if gcd(n, 2 * acquisition.phase_cycle) == 1)
        self.count = 0
        self._sums: ComplexArray = np.zeros((groups, *acquisition.shape), complex)
        self._total: ComplexArray = np.zeros(acquisition.shape, complex)
        self._weights = np.zeros((groups, *acquisition.shape[:-1], 1))

    @property
    def groups(self) -> int:
        """The groups that hold a scan."""
        return min(self.count, len(self._sums))

    def add(self, scans: ComplexArray, weights: RealArray | None = None) -> None:
        """Takes in scans [n, *shape]. `weights` gives one for each row of each scan, and is 1 by default."""
        for index, scan in enumerate(scans):
            group, weight = (
                self.count % len(self._sums),
                1.0 if weights is None else weights[index][..., None],
            )
            weighted = scan if weights is None else scan * weight
            self._sums[group] += weighted
            self._total += weighted
            self._weights[group] += weight
            self.count += 1

    def row_weights(self) -> RealArray:
        """The summed weight of each row."""
        return np.maximum(self._weights.sum(axis=0)[..., 0], 1e-300)

    def mean(self) -> ComplexArray:
        """The weighted mean of all scans."""
        return np.divide(self._total, self.row_weights()[..., None])

    def deviations(self, row_filter: ComplexArray | None = None) -> ComplexArray:
        """Each sub-average less the mean: [groups, *shape].

        They are scaled so that, for any linear measure L, Σ|L(deviation)|² is an unbiased estimate of the
        variance of L(mean). With `row_filter`, each row is first reduced to row @ row_filter, and the last
        axis has length 1. The filter may differ from row to row.
        """
        sums, mean = self._sums[: self.groups], self.mean()
        if row_filter is not None:
            sums, mean = (np.vecdot(row_filter.conj(), each)[..., None] for each in (sums, mean))
        weights = np.maximum(self._weights[: self.groups], 1e-300)
        distances: ComplexArray = np.multiply(sums, 1 / weights)
        distances -= mean
        distances *= np.sqrt(weights / (self.row_weights()[..., None] * max(self.groups - 1, 1)))
        return distances


def widened(expected: ArrayLike, scatter: ArrayLike, freedom: float) -> RealArray:
    """The variance to quote for a result.

    `expected` follows from a model of the noise. It is precise, but takes the noise to be stationary and the
    signal to be steady. `scatter` is the variance among the sub-averages, with `freedom` real degrees of
    freedom. It assumes neither, and replaces `expected` where a χ² test finds it larger.
    """
    limit = chdtri(freedom, _OVERRULING_CHANCE) / freedom
    return np.where(np.asarray(scatter) > limit * np.asarray(expected), scatter, expected)
