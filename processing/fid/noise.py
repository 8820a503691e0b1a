"""The noise in the average: measured from the scans or, where they are too few, from the spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log, pi, sqrt

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from spinstop.processing.fid.average import Average
from spinstop.processing.rule.evidence import evidence
from spinstop.processing.types import ComplexArray, RealArray

FEWEST_SCANS = 8
"""With fewer scans, their scatter alone is too rough a measure."""

_SMOOTH_SAMPLES = 96
_CONTRAST = 10.0
_RESOLUTION = 1e-7


@dataclass(frozen=True)
class Noise:
    """Variances of the mean: complex, so that each part has half."""

    cells: RealArray
    """For each cell of the bank."""
    samples: int
    """`cells` is as well known as the scatter of this many scans would be."""
    rough_bins: RealArray
    smoothing: int

    @cached_property
    def bins(self) -> RealArray:
        """For each point of the spectrum, smoothed no more than is needed."""
        smooth = uniform_filter1d(self.rough_bins, self.smoothing, mode="wrap")
        return np.maximum(smooth, 1e-6 * np.median(self.rough_bins))

    @cached_property
    def floor(self) -> RealArray:
        """`bins` without narrow features."""
        return _running_median(self.bins)

    @cached_property
    def weighting(self) -> RealArray:
        """`bins` for a fit. A line that wavers is noise to itself, but its top must still count."""
        return np.minimum(self.bins, _CONTRAST * self.floor)

    @property
    def typical(self) -> float:
        """The median of `bins`."""
        return float(np.median(self.bins))

    def scaled(self, factor: float) -> "Noise":
        if factor == 1:
            return self
        return replace(self, cells=self.cells * factor, rough_bins=self.rough_bins * factor)

    def evidence(self, power: RealArray, cells: slice | np.ndarray = slice(None)) -> RealArray:
        """The unit exponential variable, from the power in these cells."""
        return evidence(power, self.cells[cells] * self.samples * (self.samples - 1), self.samples)


def measured(average: Average) -> bool:
    """Whether the scans can show their own noise. Copies of one scan cannot."""
    return average.count >= FEWEST_SCANS and bool(
        average.cell_scatter.max() > _least(average) * average.count**2
    )


def from_scans(average: Average) -> Noise:
    samples, least = average.samples, _least(average)
    pairs = max(average.count * (samples - 1), 1)
    smoothing = min(ceil(_SMOOTH_SAMPLES / max(samples - 1, 1)) | 1, len(average.mean))
    bins = average.bin_scatter / pairs + least * len(average.mean)
    return Noise(average.cell_scatter / pairs + least, samples, bins, smoothing)


def shared(noise: Noise, residual: ComplexArray) -> float:
    """The noise at the end of the record over what the scatter shows, or 1 if that is within chance.

    Scans that share noise, such as running sums or copies of one record, hide it from their scatter.
    Lines hardly move the lower quartile of the spectrum of the second half of the record.
    """
    points = len(residual)
    window = np.hanning(points // 2 + 2)[1:-1]
    power = np.abs(fft.fft(fft.ifft(residual)[-len(window) :] * window)) ** 2 * points / (window @ window)
    expected = noise.floor[np.arange(len(window)) * points // len(window)]
    quartile = len(window) // 4
    ratio = float(np.partition(power / expected, quartile)[quartile]) / log(4 / 3)
    return ratio if ratio > 1.1 + 14 / sqrt(len(window)) else 1.0


def from_spectrum(average: Average, residual: ComplexArray) -> Noise:
    """From the running median of what the lines leave, and no less than the scans' own scatter."""
    points, scans = len(residual), from_scans(average)
    floor = _running_median(np.abs(residual) ** 2) / log(2) + _least(average) * points
    cells = np.empty(average.bank.size)
    for row in average.bank.rows:
        passband = np.abs(fft.fft(row.weights, points)) ** 2 / points**2
        seen = fft.irfft(fft.rfft(floor) * fft.rfft(passband), points)
        seen = np.maximum(seen, floor.min() / points)
        omega = average.bank.omega[row.cells]
        cells[row.cells] = np.interp(omega, np.arange(points) * 2 * pi / points, seen, period=2 * pi)
    samples = max(_median_span(points) // 3, FEWEST_SCANS)
    return Noise(np.maximum(cells, scans.cells), samples, np.maximum(floor, scans.bins), 1)


def _least(average: Average) -> float:
    """The variance of one point that rounding alone would give."""
    return max(_RESOLUTION**2 * float(np.vdot(average.mean, average.mean).real) / len(average.mean), 1e-150)


def _median_span(points: int) -> int:
    return min(max(points // 16, 96), 1024, points - 1) | 1


def _running_median(values: RealArray) -> RealArray:
    span = _median_span(len(values))
    return uniform_filter1d(median_filter(values, span, mode="wrap"), span // 2, mode="wrap").clip(
        values.min()
    )
