"""The noise in the average: measured from the scans or, where they are too few, from the spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log, pi, sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from spinstop.processing.fid.artefacts import COARSE_POINTS
from spinstop.processing.fid.average import Average
from spinstop.processing.rule.evidence import evidence
from spinstop.processing.types import ComplexArray, RealArray

FEWEST_SCANS = 8
"""With fewer scans, their scatter alone is too rough a measure."""

# The variance of a point of the spectrum is averaged over so many values, which gives it to a tenth.
_SMOOTH_SAMPLES = 96
# In a fit, no point counts for less than a tenth of its surroundings.
_CONTRAST = 10.0
# Transients are stored in single precision.
_RESOLUTION = 1e-7
_FLOOR_POINTS = 2048


@dataclass(frozen=True)
class Noise:
    """Variances of the mean: complex, so that each part has half."""

    cells: RealArray
    """For each cell of the bank."""
    samples: int
    """`cells` is as well known as the scatter of this many scans would be."""
    rough_bins: RealArray
    smoothing: int
    of_offset: float = 0.0
    """That of an offset which has been subtracted. It lies in the point at the carrier."""

    @cached_property
    def bins(self) -> RealArray:
        """For each point of the spectrum, smoothed no more than is needed."""
        smooth = uniform_filter1d(self.rough_bins, self.smoothing, mode="wrap")
        smooth[0] += self.of_offset * len(smooth) ** 2
        return np.maximum(smooth, 1e-6 * np.median(self.rough_bins))

    @cached_property
    def floor(self) -> RealArray:
        """`bins` without narrow features."""
        return running_median(self.bins)

    @cached_property
    def weighting(self) -> RealArray:
        """`bins` for a fit. A line that wavers is noise to itself, but its top must still count."""
        return np.minimum(self.bins, _CONTRAST * self.floor)

    @cached_property
    def coarse_bins(self) -> RealArray:
        """`bins`, averaged down for the search for ringing."""
        return _averaged_down(self.bins, COARSE_POINTS)

    @cached_property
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


def from_spectrum(average: Average, residual: ComplexArray, has_lines: bool) -> Noise:
    """From the running median of what the lines leave, and no less than the scans' own scatter.

    If the residual still `has_lines`, the ends of the record are tapered to take away their wings.
    """
    points, bank = len(residual), average.bank
    if has_lines:
        taper = _taper(points)
        residual = fft.fft(fft.ifft(residual) * taper) / sqrt(np.mean(taper**2))
    floor = running_median(np.abs(residual) ** 2) / log(2) + _least(average) * points
    # The floor is smooth, so a coarse copy of it is passed through the filters.
    coarse = _averaged_down(floor, min(points, _FLOOR_POINTS))
    size, cells = len(coarse), np.empty(bank.size)
    for row in bank.rows:
        passband = (
            -np.expm1(-2 * row.rate) / np.abs(np.expm1(-row.rate - 2j * pi * np.arange(size) / size)) ** 2
        )
        seen = fft.irfft(fft.rfft(coarse) * fft.rfft(passband / passband.sum()), size)
        places = np.arange(row.size) * (size / row.size)
        cells[row.cells] = np.interp(places, np.arange(size + 1), np.append(seen, seen[0]).clip(coarse.min()))
    samples, cells = max(_median_span(points) // 3, FEWEST_SCANS), cells / points
    if average.count > 1:
        scans = from_scans(average)
        cells, floor = np.maximum(cells, scans.cells), np.maximum(floor, scans.bins)
    return Noise(cells, samples, floor, 1)


def _taper(points: int) -> RealArray:
    """1, but for a rise and a fall that each take a twentieth of the record."""
    return (
        np.sin(pi / 2 * np.minimum(np.minimum(np.arange(points), np.arange(points)[::-1]) * 20 / points, 1))
        ** 2
    )


def _averaged_down(values: RealArray, size: int) -> RealArray:
    """Means about `size` evenly spaced points of a spectrum, the first at zero frequency."""
    points = len(values)
    if points <= size:
        return values[np.arange(size) * points // size]
    edges = np.arange(size + 1) * points // size
    return np.add.reduceat(np.roll(values, points // (2 * size)), edges[:-1]) / np.diff(edges)


def _least(average: Average) -> float:
    """The variance of one point that rounding alone would give."""
    return max(_RESOLUTION**2 * float(np.vdot(average.mean, average.mean).real) / len(average.mean), 1e-150)


def _median_span(points: int) -> int:
    return min(max(points // 16, 96), 1024, points - 1) | 1


def running_median(values: RealArray) -> RealArray:
    """Medians over spans that overlap by three quarters, joined by straight lines."""
    points, span = len(values), _median_span(len(values))
    centres = np.arange(count := ceil(4 * points / span)) * points // count
    padded = np.concatenate([values[-(span // 2) :], values, values[: span // 2]])
    medians = np.partition(sliding_window_view(padded, span)[centres], span // 2)[:, span // 2]
    smooth = (2 * medians + np.roll(medians, 1) + np.roll(medians, -1)) / 4
    return np.interp(np.arange(points), np.append(centres, points), np.append(smooth, smooth[0]))
