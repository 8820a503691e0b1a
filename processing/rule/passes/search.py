"""The search that carries the error rate: damped exponentials in both times, each judged by its scatter.

Here and in the kinds that use it, time is counted in points, and a line is pole^t with pole = exp(−rate +
iω).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from spinstop.processing.rule.passes.average import PassAverage
from spinstop.processing.types import ComplexArray, RealArray

FrequencyMask = Callable[[RealArray, float], NDArray[np.bool_]]
"""Says which filters along the FID count, from their evenly spaced frequencies ω and their decay rate."""

# Noise alone shows an incoherent line in this share of analyses.
_FALSE_INCOHERENCE_RATE = 1e-5
# The first half of the FIDs must hold this many times the power of the second. Stationary noise rarely does.
_DECAYED = 4.0


@dataclass(frozen=True)
class FilterSet:
    """Filters of unit energy and one decay rate, at `size` frequencies."""

    rate: float
    weights: RealArray
    size: int

    @property
    def omega(self) -> RealArray:
        return 2 * np.pi * fft.fftfreq(self.size)

    def respond(self, signals: ComplexArray) -> ComplexArray:
        return fft.fft(signals[..., : len(self.weights)] * self.weights, self.size)

    def pole(self, cell: int) -> complex:
        return complex(np.exp(-self.rate + 1j * self.omega[cell]))

    def gain(self, rate: float) -> float:
        """The output for a line of unit amplitude and this rate, a quarter of the way to the next filter."""
        exponent = 0.5j * np.pi / self.size - rate
        return float(abs(self.weights @ np.exp(exponent * np.arange(len(self.weights)))))


def filter_sets(points: int) -> list[FilterSet]:
    """The filters for FIDs of this length, at rates a factor 4 apart.

    A line between two rates or two frequencies loses up to 11 % of its power.
    """
    found, rate = [], 1.5 / points
    while rate <= 0.4:
        weights = np.exp(-rate * np.arange(min(points, ceil(3 / rate))))
        size = fft.next_fast_len(ceil(max(1.5 * len(weights), 2.8 / rate)))
        found.append(FilterSet(rate, (weights / np.linalg.norm(weights)).astype(np.float32), size))
        rate *= 4
    return found


class RowFilter(Protocol):
    """How one kind of experiment combines its rows, once they are filtered along t2."""

    halves: int
    """The independent outputs of each filter, whose powers add."""
    searched: slice
    """The outputs that may hold a line. All of them tell of the noise."""
    rows: float
    """How many independent values the mean over all outputs is worth."""

    def respond(self, columns: ComplexArray) -> ComplexArray:
        """From [columns, *rows] to [halves, columns, outputs]."""

    def combine(self, data: ComplexArray, output: int, t2_pole: complex) -> ComplexArray:
        """The FID that one filter makes of the rows, with a line at this pole adding up."""

    def pole(self, output: int) -> complex:
        """The filter's pole along t1."""

    def gain(self, rate: float) -> float:
        """The root of the summed power that a line of unit amplitude and this rate along t1 gives."""


class BestFilter(NamedTuple):
    """The best filter of a search."""

    evidence: float
    power: float
    variance: float
    t2_pole: complex
    row_filter: RowFilter
    output: int


def evidence_of(ratio: RealArray, freedom: RealArray, halves: int) -> RealArray:
    """−ln of the chance that noise gives this Σ|y|² over one or two outputs, in units of their variance.

    With the variance estimated from ν complex values, the chance is (1 + ratio/ν)^−ν for one output, and
    1 + ratio / (1 + ratio/ν) times that for two.
    """
    excess = 1 + ratio / freedom
    single = freedom * np.log(excess)
    return single if halves == 1 else single - np.log(1 + ratio / excess)


def count_filters(points: int, row_filters: list[RowFilter], mask: FrequencyMask) -> int:
    """The number of filters in the mask.

    Each is taken as an independent test, which errs on the safe side.
    """
    outputs = sum(each.searched.stop - each.searched.start for each in row_filters)
    return outputs * sum(int(mask(filters.omega, filters.rate).sum()) for filters in filter_sets(points))


class _Noise(NamedTuple):
    filters: FilterSet
    row_filter: RowFilter
    pooled: RealArray
    """[columns, 1]"""
    variance: RealArray
    """[columns, searched outputs]"""
    freedom: RealArray


class FilterSearch:
    """The noise of every filter after one block, against which the average or a residual is judged."""

    def __init__(self, average: PassAverage, row_filters: list[RowFilter]) -> None:
        self._noise: list[list[_Noise]] = []
        self._average = average
        for filters in filter_sets(average.mean.shape[-1]):
            scatter: list[RealArray] = [np.zeros(1, np.float32)] * len(row_filters)
            for deviation in average.deviations:
                powers = _powers(deviation, filters, row_filters)
                scatter = [total + power for total, power in zip(scatter, powers, strict=True)]
            self._noise.append([])
            for each, total in zip(row_filters, scatter, strict=True):
                pooled = total.mean(axis=1, keepdims=True) / each.halves
                own = total[:, each.searched] / each.halves
                judged = average.variance(own, pooled, np.full(1, each.rows, np.float32), each.halves)
                self._noise[-1].append(_Noise(filters, each, pooled, *np.broadcast_arrays(*judged, own)[:2]))

    def strongest(self, data: ComplexArray, mask: FrequencyMask | None = None) -> BestFilter:
        """The filter in the mask that has the most evidence in `data`."""
        return max(self._best_of_each(data.astype(np.complex64), mask), key=lambda seen: seen.evidence)

    def limit(self, rate1: float, rate2: float, level: float, mask: FrequencyMask, miss_rate: float) -> float:
        """The amplitude at which a line of these rates falls short of `level` with chance `miss_rate`."""
        # The noise along the signal has 1/√2 of the whole standard deviation, which is itself 12 % uncertain.
        limits, margin = [], -1.12 * special.ndtri(miss_rate) / np.sqrt(2)
        for noise in (noise for row in self._noise for noise in row):
            counted = mask(noise.filters.omega, noise.filters.rate)
            if counted.any():
                freedom = float(noise.freedom.max())
                ratio = freedom * np.expm1(min((level + np.log1p(2 * level)) / freedom, 50))
                gain = noise.filters.gain(rate2) * noise.row_filter.gain(rate1)
                limits.append((np.sqrt(1.1 * ratio) + margin) * np.sqrt(noise.pooled[counted].max()) / gain)
        return float(min(limits))

    def incoherent_line(self, mask: FrequencyMask) -> float | None:
        """The frequency ω of a decaying signal that adds up within each pass, but not from pass to pass.

        Such a signal raises one filter's own scatter far over that of the others in its set. A steady tone
        does so too, but it is as strong in the second half of the FIDs as in the first.
        """
        if not self._average.has_scatter:
            return None
        candidates, tests = [], 0
        for noise in (noise for row in self._noise for noise in row):
            counted = mask(noise.filters.omega, noise.filters.rate)
            usual = np.maximum(np.minimum(noise.pooled, 2 * np.median(noise.pooled)), 1e-24)
            ratios = noise.variance / usual * counted[:, None]
            tests += noise.variance[counted].size
            cell, output = divmod(int(ratios.argmax()), ratios.shape[1])
            candidates.append((float(ratios.max()), noise, cell, output))
        ratio, noise, cell, output = max(candidates, key=lambda each: each[0])
        few = self._average.freedom * noise.row_filter.halves
        if special.gammaincc(few, few * ratio) * tests > _FALSE_INCOHERENCE_RATE:
            return None
        deviations = self._average.deviations
        half = deviations.shape[-1] // 2
        weights = np.conj(noise.filters.pole(cell)) ** np.arange(half)
        early, late = (
            np.sum(
                np.abs(noise.row_filter.respond(part @ weights)[..., noise.row_filter.searched][..., output])
                ** 2
            )
            for part in (deviations[..., :half], deviations[..., -half:])
        )
        return float(noise.filters.omega[cell]) if early > _DECAYED * late else None

    def _best_of_each(self, data: ComplexArray, mask: FrequencyMask | None) -> Iterator[BestFilter]:
        for row in self._noise:
            filters = row[0].filters
            powers = _powers(data, filters, [noise.row_filter for noise in row])
            for noise, power in zip(row, powers, strict=True):
                each = noise.row_filter
                power = power[:, each.searched]
                evidence = evidence_of(power / noise.variance, noise.freedom, each.halves)
                if mask is not None:
                    evidence[~mask(filters.omega, filters.rate)] = 0
                cell = np.unravel_index(np.argmax(evidence), evidence.shape)
                best, best_power, variance = (float(part[cell]) for part in (evidence, power, noise.variance))
                yield BestFilter(best, best_power, variance, filters.pole(int(cell[0])), each, int(cell[1]))


@dataclass(frozen=True)
class SearchResult:
    """The average after one block, its best filter, and the evidence that a line needs."""

    average: PassAverage
    filters: FilterSearch
    best: BestFilter
    threshold: float
    outside_threshold: float
    """The evidence that a line needs outside the windows, where noise has more places to make one."""

    @property
    def detected(self) -> bool:
        return self.best.evidence > self.threshold

    def fid(self, data: ComplexArray, best: BestFilter) -> ComplexArray:
        """The rows as this filter combines them, scaled to noise of variance 1 near its frequency."""
        return best.row_filter.combine(data, best.output, best.t2_pole) / np.sqrt(best.variance)


def _powers(data: ComplexArray, filters: FilterSet, row_filters: list[RowFilter]) -> Iterator[RealArray]:
    columns = np.moveaxis(filters.respond(data), -1, 0)
    for each in row_filters:
        outputs = each.respond(columns)
        yield (outputs.real**2 + outputs.imag**2).sum(axis=0)
